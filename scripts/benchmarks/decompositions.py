"""CP decompositions to the same error, against tensorly's alternating least squares."""

import math
import time
import warnings
from functools import partial

import tensorly
import torch
from tensorly import datasets
from tensorly.decomposition import parafac

import torchriemann as tr

from . import races
from .harness import row, seconds, speedup, table

# Both sides must come within this share of the squared error at which the worse of them settles.
GAP = 1e-4
LIMIT = 8
# tensorly can extrapolate between sweeps, and can multiply without forming the Khatri-Rao product.
THEIRS = {
    "`parafac`": ("core", False),
    "`parafac` with line search": ("core", True),
    "`parafac` with line search and `einsum`": ("einsum", True),
}


def collinear(length, rank, cosine, noise=0.01):
    """A cube whose factors' columns all meet at this ``cosine``."""
    root = torch.linalg.cholesky(cosine + (1 - cosine) * torch.eye(rank, dtype=torch.float64))
    factors = tr.Stiefel().random(3, length, rank, dtype=root.dtype).detach() @ root.T
    clean = torch.einsum("ir,jr,kr->ijk", *factors)
    return clean + noise * clean.square().mean().sqrt() * torch.randn_like(clean)


def problems():
    for name, load, ranks in (
        ("COVID-19 serology", datasets.load_covid19_serology, (2, 6)),
        ("kinetic fluorescence", datasets.load_kinetic, (4,)),
        ("Indian Pines", datasets.load_indian_pines, (5, 20)),
    ):
        for rank in ranks:
            yield name, torch.tensor(load().tensor, dtype=torch.float64).contiguous(), rank
    for length, rank, cosine in ((30, 5, 0.9), (100, 5, 0.5), (100, 5, 0.9), (100, 10, 0.99)):
        yield f"cosines of {cosine}", collinear(length, rank, cosine), rank


def ours(tensor, start, reached, limit):
    began = time.perf_counter()
    cost = start.manifold.least_squares(tensor)
    return time.perf_counter() - began + races.ours(cost, start, "trust-region", reached, limit)


def theirs(tensor, start, backend, linesearch, goal, limit):
    """The seconds until the squared error is ``goal``, or infinity, and the least that it has been."""
    factors = [factor.detach().numpy().copy() for factor in start.manifold.factors(start)]
    size, least, began = float(tensor.square().sum()), math.inf, time.perf_counter()

    def is_done(_, relative_error):
        nonlocal least
        least = min(least, size * relative_error**2)
        return bool(least <= goal or time.perf_counter() - began > limit)

    tensorly.tenalg.set_backend(backend)
    options = {"tol": 1e-13, "linesearch": linesearch, "callback": is_done}
    parafac(tensor.numpy(), start.shape[1], 10**6, tensorly.cp_tensor.CPTensor((None, factors)), **options)
    return time.perf_counter() - began if least <= goal else math.inf, least


def race(name, tensor, rank):
    manifold = tr.CP(tensor.shape)
    start = tr.ManifoldParameter(manifold.from_tensor(tensor, rank), manifold)
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        our_end = tr.minimize(manifold.least_squares(tensor), start, "lbfgs", max_time=LIMIT / 4).value
    goal = (1 + GAP) * max(our_end, theirs(tensor, start, "core", True, our_end, LIMIT / 2)[1])
    rivals = {
        label: lambda limit, setting=setting: theirs(tensor, start, *setting, goal, limit)[0]
        for label, setting in reversed(THEIRS.items())
    }
    trials = races.fastest(rivals, 1, LIMIT)
    best = min(trials, key=trials.get)
    contenders = {"ours": partial(ours, tensor, start, lambda r: r.value <= goal), best: rivals[best]}
    times = races.in_turns(contenders, 10 if trials[best] < 1 else 3, LIMIT)
    work = f"{name}, {' x '.join(map(str, tensor.shape))}, rank {rank}"
    if math.isfinite(times[best]):
        speedup(work, times, [best])
    else:
        row(work, seconds(times["ours"]), f"none within {LIMIT} s")


def run(arguments):
    table("CP decompositions to the same error, against tensorly")
    for problem in problems():
        race(*problem)
