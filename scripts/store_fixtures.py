"""Writes what a user of this release may have stored, as tests/stored/VERSION.*."""

import argparse
import pickle
from pathlib import Path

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


def step(optimizer, x):
    def closure():
        optimizer.zero_grad()
        loss = (x * torch.arange(x.numel()).view_as(x)).sin().sum()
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


def tensors():
    Z = torch.randn(60, 4).double()
    manifolds = [tr.Stiefel(), tr.Grassmann(), tr.SpecialOrthogonal(), tr.SPD(), tr.Euclidean(), tr.Sphere()]
    manifolds += [tr.Ellipsoid(Z.T @ Z), tr.GeneralizedStiefel.from_data(Z, sketch_size=20)]
    points = [m.random(4, 4, dtype=Z.dtype) for m in manifolds] + [
        tr.FixedRank(3, 3).random(6, 2, dtype=Z.dtype)
    ]
    points.append(tr.SampledManifold(tr.Sphere().projx(Z[:, :2]), 1).random(2))
    stored = {"gradients": [(tr.ManifoldParameter(x), x.manifold.egrad2rgrad(x, x.cos())) for x in points]}
    network = model()
    stored["model"] = network.state_dict(), network(Z[:4]).detach(), Z[:4].clone()
    kinds = "CountSketch", "SparseSign", "SRHT", "Gaussian", "KhatriRao", "TensorSketch"
    stored["sketches"] = [(S := getattr(tr.sketch, kind)(3, 8), S.to_dense()) for kind in kinds]
    stored["optimizers"] = {}
    for name, options in OPTIMIZERS.items():
        x = tr.ManifoldParameter(tr.Stiefel().random(4, 2, dtype=Z.dtype))
        optimizer = getattr(tr.optim, name)([x], **options)
        for _ in range(4):
            step(optimizer, x)
        saved = pickle.loads(pickle.dumps((x, optimizer.state_dict())))
        step(optimizer, x)
        stored["optimizers"][name] = *saved, x.detach()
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version", type=int)
    path = FOLDER / str(parser.parse_args().version)
    torch.manual_seed(0)
    with path.with_suffix(".pt").open("xb") as safe, path.with_suffix(".pickle").open("xb") as pickled:
        torch.save(tensors(), safe)
        pickle.dump(estimators(), pickled)
