"""Nyström methods on ill-conditioned logistic regression, and PGA at the shape of HDM05."""

import time

import numpy as np
import problems
import pymanopt
import real_data
import torch
from pyriemann.tangentspace import TangentSpace
from scipy.special import expit
from sklearn.decomposition import PCA

import torchriemann as tr

from . import races
from .harness import best_times, relative_error, row, speedup, table

GRADIENT_NORM, BATCH, SECONDS = 1e-7, 256, 3.0


def pymanopt_seconds(problem):
    """Its trust region, with hand-written derivatives that share the margins at a point."""
    signed, radius, ridge, kept = (
        problem.signed.numpy(),
        problem.radius,
        problem.ridge * problem.radius**2,
        {},
    )
    manifold = pymanopt.manifolds.Sphere(signed.shape[1])

    def margins(w):
        if not np.array_equal(kept.get("w"), w):
            kept.update(w=w.copy(), margins=signed @ (radius * w), gradient=None)
        return kept["margins"]

    def cost(w):
        return np.logaddexp(0, -margins(w)).mean() + ridge / 2 * w @ w

    def gradient(w):
        found = margins(w)
        if kept["gradient"] is None:
            kept["weights"] = expit(found) * expit(-found) * radius**2 / len(signed)
            kept["gradient"] = ridge * w - radius * (expit(-found) @ signed) / len(signed)
        return kept["gradient"]

    def hessian(w, u):
        gradient(w)
        return (kept["weights"] * (signed @ u)) @ signed + ridge * u

    cost, slope, curve = map(pymanopt.function.numpy(manifold), (cost, gradient, hessian))
    optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=GRADIENT_NORM, verbosity=0)
    start = time.perf_counter()
    result = optimizer.run(
        pymanopt.Problem(manifold, cost, euclidean_gradient=slope, euclidean_hessian=curve),
        initial_point=problem.start().detach().numpy(),
    )
    assert result.gradient_norm <= GRADIENT_NORM
    return time.perf_counter() - start


def loss_after(problem, make):
    w, generator = problem.start(), torch.Generator().manual_seed(0)
    optimizer, end = make([w]), time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        batch = torch.randint(len(problem.signed), (BATCH,), generator=generator)
        if isinstance(optimizer, tr.optim.NystromSGD):
            optimizer.step(lambda batch=batch: problem.cost(w, batch))
        else:
            optimizer.zero_grad()
            problem.cost(w, batch).backward()
            optimizer.step()
    return float(problem.cost(w.detach()))


def logistic(X, y, radius, ridge):
    """Shirts against the rest. A larger sphere constrains less, and so is worse conditioned."""
    table(f"Logistic regression on a sphere of radius {radius:g}, ridge {ridge:g}, Fashion-MNIST")
    problem = problems.Logistic(torch.from_numpy(X), torch.from_numpy(2.0 * (y == 6) - 1), radius, ridge)
    best = tr.minimize(problem.cost, problem.start(), tol=GRADIENT_NORM, preconditioner="nystrom").value
    times = {
        name: races.ours(
            problem.cost,
            problem.start(),
            "trust-region",
            lambda r: r.converged,
            300,
            tol=GRADIENT_NORM,
            **options,
        )
        for name, options in (("ours", {"preconditioner": "nystrom"}), ("our plain trust region", {}))
    }
    times["pymanopt TrustRegions"] = pymanopt_seconds(problem)
    speedup("Nyström trust region, to a gradient of 1e-7", times, ["our plain trust region"], 2)
    speedup("the same", times, ["pymanopt TrustRegions"], 3)
    ours = loss_after(problem, tr.optim.NystromSGD) - best
    adam = {
        lr: loss_after(problem, lambda p, lr=lr: tr.optim.RiemannianAdam(p, lr)) - best
        for lr in (1e-3, 3e-3, 1e-2, 3e-2, 0.1)
    }
    lr = min(adam, key=adam.get)
    against = f"`RiemannianAdam`, lr {lr}: {adam[lr]:.1e}"
    row(
        "`NystromSGD`, loss above the optimum after 3 s",
        f"{ours:.1e}",
        against,
        f"{adam[lr] / ours:.1f}x lower",
        "lower",
        ours < adam[lr],
    )


def pga():
    table("PGA of 2,086 SPD matrices of 93 x 93, 20 components")
    X, manifold = problems.motion_covariances()[0].numpy(), tr.SPD("log-euclidean")
    peers = {
        f"pyriemann and `PCA`, {solver}": lambda s=solver: PCA(20, svd_solver=s).fit(
            TangentSpace(metric="logeuclid").fit_transform(X)
        )
        for solver in ("randomized", "arpack")
    }
    times, results = best_times({"ours": lambda: tr.PGA(20, manifold).fit(X)} | peers, rounds=2)
    error = relative_error(
        results["ours"].explained_variance_, tr.PGA(20, manifold, solver="exact").fit(X).explained_variance_
    )
    speedup("default fit", times, peers, 2, note=f", error {error:.0e}")


def run(arguments):
    data = real_data.fashion_mnist(arguments.fashion)
    logistic(*data, 5.0, 1e-4)
    logistic(*data, 8.0, 1e-5)
    pga()
