"""Many small problems at once, against a loop over pymanopt's best solver, and one over our own."""

from functools import partial

import numpy as np
import pymanopt
import torch

import torchriemann as tr

from . import races
from .harness import best_times, speedup, table

TOL = 1e-6
# A loop is timed on so many of the problems, and its time is scaled to all.
LOOPED = 100


def eigenvectors(count, n=20):
    A = tr.SPD().random(count, n, n, dtype=torch.float64).detach()

    def numpy_parts(a):
        return lambda x: x @ a @ x, lambda x: 2 * (a @ x), lambda x, u: 2 * (a @ u)

    def cost(x, A):
        return (x * (A @ x[..., None])[..., 0]).sum(-1)

    def by_hand():
        def twice(u):
            return 2 * (u[:, None] @ A)[:, 0]

        return {"grad": twice, "hess": lambda x, u: twice(u)}

    x0, manifold = tr.Sphere().random(count, n, dtype=A.dtype), pymanopt.manifolds.Sphere(n)
    return f"least eigenvectors of {n} x {n}", cost, [A], x0, manifold, numpy_parts, by_hand


def procrustes(count, n=10, p=3):
    A, B = torch.randn(count, 30, n).double(), torch.randn(count, 30, p).double()

    def numpy_parts(a, b):
        gram, pull = 2 * a.T @ a, 2 * a.T @ b
        return lambda x: ((a @ x - b) ** 2).sum(), lambda x: gram @ x - pull, lambda x, u: gram @ u

    def cost(x, A, B):
        return (A @ x - B).square().sum((-2, -1))

    def by_hand():
        gram, pull = 2 * A.mT @ A, 2 * A.mT @ B
        return {"grad": lambda x: gram @ x - pull, "hess": lambda x, u: gram @ u}

    x0 = tr.Stiefel().random(count, n, p, dtype=A.dtype)
    return (
        f"Procrustes problems on St({n}, {p})",
        cost,
        [A, B],
        x0,
        pymanopt.manifolds.Stiefel(n, p),
        numpy_parts,
        by_hand,
    )


def pymanopts_loop(solver, manifold, numpy_parts, data, x0):
    wrap = pymanopt.function.numpy(manifold)
    optimizer = races.THEIRS[solver](min_gradient_norm=TOL, verbosity=0)
    for *own, start in zip(*(part[:LOOPED].detach().numpy() for part in (*data, x0)), strict=True):
        cost, gradient, hessian = map(wrap, numpy_parts(*own))
        problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian)
        with np.errstate(all="ignore"):
            optimizer.run(problem, initial_point=start)


def our_loop(cost, data, x0):
    for i in range(min(LOOPED, len(x0))):
        tr.minimize(lambda x, i=i: cost(x, *(part[i] for part in data)), x0[i], tol=TOL)


def race(count, work, cost, data, x0, manifold, numpy_parts, by_hand):
    def batch(tol, **derivatives):
        assert tr.minimize(lambda x: cost(x, *data), x0, tol=tol, batched=True, **derivatives).converged.all()

    loops = {
        f"pymanopt's loop, {solver}": partial(pymanopts_loop, solver, manifold, numpy_parts, data, x0)
        for solver in ("TrustRegions", "ConjugateGradient")
    }
    others = {"ours": partial(batch, TOL)}
    if count == 1000:
        loops["our loop"] = partial(our_loop, cost, data, x0)
        others["by hand"] = lambda: batch(TOL, **by_hand())
        others["default"] = partial(batch, None)
        others["our run on the summed cost"] = lambda: tr.minimize(
            lambda x: cost(x, *data).sum(), x0, tol=TOL
        )
    times, _ = best_times(others | loops, rounds=2)
    times |= {name: times[name] * max(count / LOOPED, 1) for name in loops}
    theirs = [name for name in loops if "pymanopt" in name]
    speedup(f"{count:,} {work}", times, theirs)
    if count == 1000:
        speedup("the same, by hand", times, theirs, "by hand")
        speedup("the same, without a `tol`", times, theirs, "default")
        speedup("the same", times, ["our loop"])
        speedup("the same", times, ["our run on the summed cost"])


def run(arguments):
    table("Many problems at once, to a gradient of 1e-6")
    for problem in (eigenvectors, procrustes):
        for count in (10, 100, 1000, 10_000):
            race(count, *problem(count))
