"""Writes what a user of this release may have stored, as tests/stored/VERSION.*."""

import argparse
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchriemann as tr

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "stored"
OPTIMIZERS = {
    "RiemannianSGD": {"momentum": 0.5},
    "RiemannianAdam": {"amsgrad": True},
    "NystromSGD": {"sketch_size": 2},
    "GradientDescent": {},
    "ConjugateGradient": {},
    "LBFGS": {},
    "SubspaceDescent": {"sketch_size": 2, "refresh": 3},
    "TrustRegion": {"preconditioner": "nystrom", "sketch_size": 2},
    "CubicNewton": {},
    "NystromCubicNewton": {"sketch_size": 2, "refresh": 3},
}


# The solvers count a cost this large in a unit of their own, and store that unit.
HUGE = 1e200
RESCALING = ("GradientDescent", "ConjugateGradient", "LBFGS", "TrustRegion", "CubicNewton")


def step(optimizer, x, scale=1.0):
    def closure():
        optimizer.zero_grad()
        loss = scale * (x * torch.arange(x.numel()).view_as(x)).sin().real.sum()
        if type(optimizer).__name__.startswith("Riemannian"):
            loss.backward()
        return loss

    optimizer.step(closure)


def model():
    layers = (
        tr.nn.OrthogonalLinear(4, 4),
        tr.nn.LowRankLinear.wrap(torch.nn.Linear(4, 4), 2),
        tr.nn.BiMap(4, 2),
    )
    return torch.nn.Sequential(*layers).double()


def checkpoint(name, scale=1.0, rows=4, dtype=torch.float64):
    """A parameter and its optimizer's state after four steps, and the parameter after a fifth."""
    x = tr.ManifoldParameter(tr.Stiefel().random(rows, 2, dtype=dtype))
    optimizer = getattr(tr.optim, name)([x], **OPTIMIZERS[name])
    for _ in range(4):
        step(optimizer, x, scale)
    saved = pickle.loads(pickle.dumps((x, optimizer.state_dict())))
    step(optimizer, x, scale)
    return *saved, x.detach()


def constrained_model():
    layers = tr.nn.Covariance(0.1), tr.nn.SPDBatchNorm(4), torch.nn.Linear(4, 3), torch.nn.Linear(3, 5)
    network = tr.constrain(torch.nn.Sequential(*layers).double(), "2.weight", tr.Stiefel())
    return tr.constrain(network, "3.weight", tr.Sphere(2.0), dim=1)


def train(network, optimizers):
    """One step, and all parameters after it."""
    network.zero_grad()
    network(torch.arange(96.0).double().square().sin().view(3, 4, 8)).sin().sum().backward()
    for optimizer in optimizers:
        optimizer.step()
    return torch.cat([p.detach().flatten() for p in network.parameters()])


def optimizers_for(network):
    adam = torch.optim.AdamW([*network[1].parameters(), *network[3].parameters()], 0.01)
    return [tr.optim.constrained(adam, network), tr.optim.RiemannianMuon(network[2].parameters())]


def constrained():
    """A model and its optimizers, whole and as state dicts, and the parameters after one more step."""
    optimizers = optimizers_for(network := constrained_model())
    for _ in range(3):
        train(network, optimizers)
    saved = pickle.dumps(((network, optimizers), [part.state_dict() for part in (network, *optimizers)]))
    return *pickle.loads(saved), train(network, optimizers), model()


def tensors():
    Z = torch.randn(60, 4).double()
    manifolds = [tr.Stiefel(), tr.Grassmann(), tr.SpecialOrthogonal(), tr.SPD(), tr.Euclidean(), tr.Sphere()]
    manifolds += [tr.Ellipsoid(Z.T @ Z), tr.GeneralizedStiefel.from_data(Z, sketch_size=20)]
    points = [m.random(4, 4, dtype=Z.dtype) for m in manifolds] + [
        tr.FixedRank(3, 3).random(6, 2, dtype=Z.dtype)
    ]
    points += [
        m.random(4, 4, dtype=Z.dtype) for m in (tr.FixedRankPSD(), tr.Simplex(), tr.DoublyStochastic())
    ]
    points += [m.random(4, 4, dtype=torch.complex128) for m in manifolds[:6] if m.allows_complex]
    points.append(tr.CP((3, 2, 4)).random(9, 2, dtype=Z.dtype))
    points.append(tr.SampledManifold(tr.Sphere().projx(Z[:, :2]), 1).random(2))
    stored = {"gradients": [(tr.ManifoldParameter(x), x.manifold.egrad2rgrad(x, x.cos())) for x in points]}
    network = model()
    stored["model"] = network.state_dict(), network(Z[:4]).detach(), Z[:4].clone()
    kinds = "CountSketch", "SparseSign", "SRHT", "Gaussian", "KhatriRao", "TensorSketch"
    stored["sketches"] = [(S := getattr(tr.sketch, kind)(3, 8), S.to_dense()) for kind in kinds]
    stored["sketch states"] = [(kind, getattr(tr.sketch, kind)(3, 8).state_dict()) for kind in kinds]
    stored["optimizers"] = {name: checkpoint(name) for name in OPTIMIZERS}
    stored["rescaled optimizers"] = {name: checkpoint(name, HUGE) for name in RESCALING}
    stored["complex optimizers"] = {name: checkpoint(name, dtype=torch.complex128) for name in OPTIMIZERS}
    stored["resting sketch"] = {"NystromCubicNewton": checkpoint("NystromCubicNewton", rows=400)}
    assert "rests_until" in stored["resting sketch"]["NystromCubicNewton"][1]["state"]["solver"]
    stored["random points"] = [(x, type(x.manifold).__name__) for x in points]
    return stored


def estimators():
    X, y = torch.randn(30, 4).double().numpy(), (torch.arange(30) % 3).numpy()
    fitted = [
        tr.CCA(2).fit(X, X**3),
        tr.LDA().fit(X, y),
        tr.LDA().partial_fit(X, y),
        tr.PGA(2, tr.Euclidean(1)).fit(X),
    ]
    return X, y, [(estimator, estimator.transform(X)) for estimator in fitted]


def tables():
    """Estimators that keep labels, an unfinished update, and the rounding of float32 results."""
    X = pd.DataFrame(torch.randn(30, 4).numpy(), columns=list("abcd"))
    Y, y = (X**3).add_suffix("3"), (torch.arange(30) % 3).numpy()
    factors = torch.randn(12, 3, 5)
    matrices = (factors @ factors.mT).numpy()
    far, pga = tr.LDA(reg=1e-10).fit(X.assign(e=(y == 0).astype("f4")), y), tr.PGA(2, tr.SPD(), floor=1e-6)
    return {
        "data": (X.to_dict("list"), Y.to_dict("list"), y),
        "named": tr.CCA().partial_fit(X, Y),
        "waiting": tr.LDA().partial_fit(X[y < 2], y[y < 2], classes=[0, 1, 2]),
        "far": (far, far.predict_proba(X.assign(e=(y == 0).astype("f4")))),
        "floored": (pga, matrices, pga.fit_transform(matrices)),
        "derived": derived(X.to_numpy("f8"), Y.to_numpy("f8"), y),
    }


def derived(X, Y, y):
    """Estimators that keep more than their directions, each with a call that needs it, and its result."""
    weights = y + 0.5 * (X[:, 0] > 0)
    calls = [
        (tr.CCA(2, shrinkage=(0.2, "auto")).fit(X, Y), "predict", [X]),
        (tr.CCA(None).partial_fit(X, Y, weights), "wilks_test", []),
        (
            tr.LDA(1, shrinkage=0.2).partial_fit(X, y, sample_weight=weights),
            "explained_variance_ratio_",
            None,
        ),
        (tr.CCACV(2, regs=3, cv=2).fit(X, Y), "predict", [X]),
        (tr.LDACV(regs=3, cv=2).fit(X, y), "predict_proba", [X]),
        (tr.PGA(0.9, tr.Euclidean(1), base_point=X[0]).fit(X), "transform", [X]),
    ]
    return weights, [(*call, result_of(*call)) for call in calls]


def result_of(estimator, name, arguments):
    found = getattr(estimator, name)
    return np.array(found if arguments is None else found(*arguments))


def results():
    """What ``minimize`` returned, by the name of its status."""
    x0, weights = tr.Sphere().random(4, dtype=torch.float64), torch.arange(4.0).double()
    limits = {"CONVERGED": {}, "MAX_ITER": {"max_iter": 1}, "MAX_TIME": {"max_time": 1e-9}}
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        return {name: tr.minimize(lambda x: weights @ x**2, x0, **limit) for name, limit in limits.items()}


def batch_result():
    """Three problems, of which the second cannot start."""
    scales, x0 = torch.tensor([1, torch.nan, 2]).double(), tr.Sphere().random(3, 4, dtype=torch.float64)
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        return tr.minimize(lambda x: scales * (x**2 @ torch.arange(1.0, 5.0).double()), x0, batched=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version", type=int)
    path = FOLDER / str(parser.parse_args().version)
    torch.manual_seed(0)
    with path.with_suffix(".pt").open("xb") as safe, path.with_suffix(".pickle").open("xb") as pickled:
        torch.save(tensors(), safe)
        pickle.dump(estimators(), pickled)
    with path.with_suffix(".results").open("xb") as pickled:
        pickle.dump(results(), pickled)
    with path.with_suffix(".tables").open("xb") as pickled:
        pickle.dump(tables(), pickled)
    with path.with_suffix(".constrained").open("xb") as pickled:
        pickle.dump(constrained(), pickled)
    with path.with_suffix(".batch").open("xb") as pickled:
        pickle.dump(batch_result(), pickled)
