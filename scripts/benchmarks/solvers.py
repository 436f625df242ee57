"""Time to the same accuracy: our default method against pymanopt's best solver."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import problems
import pymanopt.manifolds
import scipy.sparse
import torch

import torchriemann as tr

from . import races
from .harness import row, seconds, table

DEFAULT, OTHERS = "trust-region", ("cg", "lbfgs", "gd")
# Counts of iterations vary by chance, so each time is the mean over the problems from these seeds.
SEEDS = (0, 1, 2)


class Peer(NamedTuple):
    """A problem as pymanopt takes it, with NumPy derivatives written by hand."""

    manifold: Any
    cost: Callable
    gradient: Callable
    hessian: Callable | None
    x0: Any
    riemannian: bool = False


class Work(NamedTuple):
    """``by_hand`` holds our cost and derivatives for a run without autograd."""

    title: str
    cost: Callable
    x0: Any
    by_hand: dict
    peers: list[Peer]  # each way in which pymanopt can be given the problem
    goal: float = -np.inf  # of the cost
    tol: float = 0.0  # of the gradient's norm
    rounds: int = 20

    def is_reached(self, result):
        return result.value <= self.goal or result.grad_norm <= self.tol


def on_arrays(function):
    """On a small problem a careful user keeps to NumPy, whose calls cost less."""
    return lambda *tensors: function(*(tensor.numpy() for tensor in tensors))


def shared_with(peer):
    return {"cost": on_arrays(peer.cost), "grad": on_arrays(peer.gradient), "hess": on_arrays(peer.hessian)}


def within(gap, cost, x0):
    best = tr.minimize(cost, x0).value
    return best + gap * abs(best)


def rivals_of(work):
    """pymanopt's solvers, but for those that a first run shows to be far behind."""
    rivals = {}
    for manifold, cost, gradient, hessian, x0, riemannian in work.peers:
        theirs = partial(
            races.theirs, manifold, cost, gradient, hessian, x0, riemannian=riemannian, tol=work.tol
        )
        for name in races.THEIRS:
            if name != "TrustRegions" or hessian:
                rivals[name, type(manifold).__name__] = partial(theirs, name, work.goal)
    times = races.fastest(rivals, 1, 60)
    return {name: rivals[name] for name in rivals if times[name] < 1.5 * min(times.values())}


def race(work):
    """The times of our default and of our best other method, each way, and of pymanopt's best solver."""

    def ours(method, cost, **derivatives):
        return partial(races.ours, cost, work.x0, method, work.is_reached, tol=work.tol, **derivatives)

    rivals, mine = rivals_of(work), {}
    for way, arguments in (("by hand", work.by_hand), ("autograd", {"cost": work.cost})):
        screened = races.fastest({method: ours(method, **arguments) for method in OTHERS}, 1, 60)
        mine[way, "default"] = ours(DEFAULT, **arguments)
        mine[way, "other"] = ours(min(screened, key=screened.get), **arguments)
    times = races.in_turns(mine | rivals, work.rounds, 60)
    winner = min(rivals, key=times.get)
    return {name: times[name] for name in mine} | {"theirs": times[winner]}, winner[0]


def max_cut(folder):
    first, second = np.load(folder / "maxcut_g1.npz")["edges"].astype(int).T
    links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), shape=(800, 800))
    links = (links + links.T).tocsr()
    C = (links - scipy.sparse.diags_array(links.sum(1))).tocsr() / 4
    twice, sparse = 2 * C, problems.torch_csr(C)
    x0 = tr.ManifoldParameter(tr.Sphere().random(800, 20, dtype=torch.float64))
    start = x0.detach().numpy()
    by_rows = Peer(
        pymanopt.manifolds.Elliptope(800, 20),
        lambda Y: (Y * (C @ Y)).sum(),
        lambda Y: twice @ Y,
        lambda Y, U: twice @ U,
        start,
    )
    by_columns = Peer(
        pymanopt.manifolds.Oblique(20, 800),
        lambda Y: by_rows.cost(Y.T),
        lambda Y: (twice @ Y.T).T,
        lambda Y, U: (twice @ U.T).T,
        start.T,
    )
    title = "Max-Cut on G1, rank 20, gradient 1e-4"
    return Work(
        title,
        lambda Y: (Y * (sparse @ Y)).sum(),
        x0,
        shared_with(by_rows),
        [by_rows, by_columns],
        tol=1e-4,
        rounds=3,
    )


def eigenspace():
    cost, x0, best = problems.eigenspace(20_000, 20)
    D = -2 * cost.diagonal
    d = D.numpy()
    peer = Peer(
        pymanopt.manifolds.Grassmann(20_000, 20),
        lambda x: np.vdot(x, d * x) / 2,
        lambda x: d * x,
        lambda x, u: d * u,
        x0.detach().numpy(),
    )
    by_hand = {"cost": cost, "grad": lambda x: D * x, "hess": lambda x, u: D * u}
    title = "top-20 eigenspace of a 20,000 diagonal, gap 1e-5"
    return Work(title, cost, x0, by_hand, [peer], best + 1e-5 * abs(best), rounds=2)


def spd_mean():
    """pymanopt gets the Riemannian gradient, which spares it a conversion. Neither side has a Hessian."""
    cost, x0, points = problems.spd_mean()
    stack = points.numpy()

    def whitened(x):
        factor = np.linalg.cholesky(x)
        inverse = np.linalg.inv(factor)
        return factor, inverse, inverse @ stack @ inverse.T

    def value(x):
        return (np.log(np.linalg.eigvalsh(whitened(x)[2])) ** 2).sum()

    def gradient(x, is_riemannian=True):
        factor, inverse, matrices = whitened(x)
        values, vectors = np.linalg.eigh(matrices)
        side = factor if is_riemannian else inverse.T
        return -2 * side @ (vectors * np.log(values)[:, None] @ vectors.transpose(0, 2, 1)).sum(0) @ side.T

    manifold = pymanopt.manifolds.SymmetricPositiveDefinite(10)
    peer = Peer(manifold, value, gradient, None, x0.detach().numpy(), riemannian=True)
    by_hand = {"cost": on_arrays(value), "grad": on_arrays(partial(gradient, is_riemannian=False))}
    return Work("mean of 20 SPD 10 x 10, gap 1e-10", cost, x0, by_hand, [peer], within(1e-10, cost, x0))


def procrustes():
    cost, x0, A, B = problems.procrustes()
    a, b = A.numpy(), B.numpy()
    curvature, pull = 2 * a.T @ a, 2 * a.T @ b
    peer = Peer(
        pymanopt.manifolds.Stiefel(30, 10),
        lambda x: ((a @ x - b) ** 2).sum(),
        lambda x: curvature @ x - pull,
        lambda x, u: curvature @ u,
        x0.detach().numpy(),
    )
    title = "Procrustes on St(30, 10), gap 1e-10"
    return Work(title, cost, x0, shared_with(peer), [peer], within(1e-10, cost, x0))


def completion():
    """pymanopt's manifold has no Hessian, and holds a point as its SVD."""
    cost, x0, observed, weights = problems.completion()
    (m, n), r = observed.shape, x0.shape[1]
    u, s, vt = np.linalg.svd(observed.numpy() / 0.4, full_matrices=False)
    known, w = observed.numpy(), weights.numpy()

    def their_gradient(u, s, vt):
        residual = 2 * (w * (u * s @ vt) - known)
        right = residual @ vt.T
        return right * s, (u * right).sum(0), s[:, None] * (u.T @ residual)

    def residual(x):
        return w * (x[:m] @ x[m:].T) - known

    def pulled(matrix, x):
        return 2 * np.concatenate([matrix @ x[m:], matrix.T @ x[:m]])

    def hessian(x, v):
        return pulled(w * (v[:m] @ x[m:].T + x[:m] @ v[m:].T), x) + pulled(residual(x), v)

    peer = Peer(
        pymanopt.manifolds.FixedRankEmbedded(m, n, r),
        lambda u, s, vt: ((w * (u * s @ vt) - known) ** 2).sum(),
        their_gradient,
        None,
        (u[:, :r], s[:r], vt[:r]),
    )
    by_hand = {
        "cost": lambda x: (residual(x) ** 2).sum(),
        "grad": lambda x: pulled(residual(x), x),
        "hess": hessian,
    }
    by_hand = {name: on_arrays(function) for name, function in by_hand.items()}
    title = "completion of 100 x 80, rank 4, to 1e-12 of the first cost"
    return Work(title, cost, x0, by_hand, [peer], 1e-12 * float(cost(x0.detach())))


def run(arguments):
    table("Time to the same accuracy, against pymanopt's best solver")
    for problem in (spd_mean, procrustes, completion, partial(max_cut, arguments.data), eigenspace):
        found, winners = [], set()
        for seed in SEEDS:
            torch.manual_seed(seed)
            work = problem()
            times, winner = race(work)
            found.append(times)
            winners.add(winner)
        mean = {name: np.mean([times[name] for times in found]) for name in found[0]}
        theirs = f"{' or '.join(sorted(winners))}: {seconds(mean['theirs'])}"
        for way in ("by hand", "autograd"):
            ours = f"{seconds(mean[way, 'default'])}; best other method {seconds(mean[way, 'other'])}"
            row(f"{work.title}, {way}", ours, theirs, f"{mean['theirs'] / mean[way, 'default']:.2f}x")
