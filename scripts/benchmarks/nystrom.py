"""Nyström methods on ill-conditioned regressions, and on problems where a sketch cannot help."""

import math
import time
from functools import partial

import numpy as np
import problems
import pymanopt
import real_data
import torch
from scipy.special import expit

import torchriemann as tr

from . import races, solvers
from .harness import row, seconds, speedup, table

GRADIENT_NORM, BATCH, SECONDS = 1e-7, 256, 3.0
# NystromSGD's loss is noted at these times, to see when it reaches a rival's last one.
MARKS = [SECONDS * tenths / 10 for tenths in range(1, 31)]
# NystromSGD anneals its own steps, so its rivals get schedules too.
SCHEDULES = {
    "constant": lambda used: 1.0,
    "linear decay": lambda used: 1 - used,
    "cosine decay": lambda used: (1 + math.cos(math.pi * used)) / 2,
}
RIVALS = {
    "`RiemannianAdam`": (tr.optim.RiemannianAdam, (0.03, 0.1, 0.3, 1.0, 3.0)),
    "`RiemannianSGD`, momentum 0.9": (
        partial(tr.optim.RiemannianSGD, momentum=0.9),
        (1e-3, 3e-3, 0.01, 0.03, 0.1),
    ),
}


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


def losses_at(marks, problem, make, schedule=None, seed=0):
    """The full cost after so many seconds of steps. ``schedule`` maps the time used to the rate's share."""
    w, generator = problem.start(), torch.Generator().manual_seed(seed)
    optimizer, start = make([w]), time.perf_counter()
    (group,) = optimizer.param_groups
    peak_rate, points = group["lr"], []
    for mark in marks:
        while (used := time.perf_counter() - start) < mark:
            batch = torch.randint(len(problem.signed), (BATCH,), generator=generator)
            if schedule is None:
                optimizer.step(partial(problem.cost, w, batch))
                continue
            group["lr"] = peak_rate * schedule(used / marks[-1])
            optimizer.zero_grad()
            problem.cost(w, batch).backward()
            optimizer.step()
        points.append(w.detach().clone())
    return [float(problem.cost(point)) for point in points]


def minibatches(problem, best):
    """Each rival's rate and schedule are chosen on one seed. Figures are medians over five others,
    on which the two sides take turns."""
    for name, (optimizer, rates) in RIVALS.items():
        settings = {
            f"lr {rate}, {shape}": (partial(optimizer, lr=rate), schedule)
            for rate in rates
            for shape, schedule in SCHEDULES.items()
        }
        chosen = min(settings, key=lambda label: losses_at([SECONDS], problem, *settings[label]))
        our_losses, their_losses = [], []
        for seed in range(1, 6):
            our_losses.append(losses_at(MARKS, problem, tr.optim.NystromSGD, seed=seed))
            their_losses += losses_at([SECONDS], problem, *settings[chosen], seed=seed)
        ours = dict(zip(MARKS, np.median(our_losses, 0) - best, strict=True))
        theirs = np.median(their_losses) - best
        reached = min((mark for mark in MARKS if ours[mark] <= theirs), default=None)
        work, rival = (
            f"`NystromSGD`, to a loss {theirs:.1e} above the optimum",
            f"{name}, {chosen}: {seconds(SECONDS)}",
        )
        if reached is None:
            row(
                work,
                f"{ours[MARKS[-1]]:.1e} after {seconds(MARKS[-1])}",
                rival,
                f"under {SECONDS / MARKS[-1]:.2f}x",
            )
        else:
            row(work, seconds(reached), rival, f"{SECONDS / reached:.2f}x")


def with_and_without(cost, x0, reached, tol, rounds, race=races.in_turns):
    """The trust region's times with the Nyström preconditioner, and without one."""
    run = partial(races.ours, cost, x0, "trust-region", reached, tol=tol)
    contenders = {"ours": partial(run, preconditioner="nystrom"), "our plain trust region": run}
    return race(contenders, rounds, 300)


def forest_cover(X, y):
    """Multinomial regression on standardised columns and a constant. Each class's weights have length 4."""
    X, y = torch.from_numpy(X).double(), torch.from_numpy(np.unique(y, return_inverse=True)[1])
    X = torch.cat([(X - X.mean(0)) / X.std(0), torch.ones(len(X), 1).double()], dim=1)
    means = torch.stack([X[y == label].mean(0) for label in y.unique()])
    start = tr.ManifoldParameter(tr.Sphere().projx(means), tr.Sphere())
    return lambda W: torch.nn.functional.cross_entropy(X @ (4 * W).T, y), start


def other_problems(folder):
    table("The Nyström trust region on other problems")
    plain = ["our plain trust region"]
    times = with_and_without(
        *forest_cover(*real_data.covtype(folder)), lambda r: r.converged, GRADIENT_NORM, 1
    )
    speedup("multinomial regression, covtype, gradient 1e-7", times, plain)
    for problem in (
        solvers.procrustes,
        solvers.completion,
        partial(solvers.max_cut, folder),
        solvers.eigenspace,
    ):
        torch.manual_seed(0)
        work = problem()
        rounds = 10 * work.rounds
        times = with_and_without(
            work.cost, work.x0, work.is_reached, work.tol, rounds, races.medians_in_turns
        )
        speedup(work.title, times, plain)


def cubic_methods():
    table("The cubic methods on Gr(20000, 20), to a gap of 1e-4")
    times = dict.fromkeys(("cubic", "nystrom-cubic", "cg"), 0.0)
    for seed in solvers.SEEDS:
        torch.manual_seed(seed)
        cost, x0, best = problems.eigenspace(20_000, 20)

        def reached(result, best=best):
            return result.value <= best + 1e-4 * abs(best)

        found = races.in_turns({name: partial(races.ours, cost, x0, name, reached) for name in times}, 2, 60)
        times = {name: times[name] + found[name] / len(solvers.SEEDS) for name in times}
    for name in ("cubic", "nystrom-cubic"):
        ratio = f"{times[name] / times['cg']:.2f}x the time"
        row(f"`{name}`", seconds(times[name]), f"our `cg`: {seconds(times['cg'])}", ratio)


def logistic(X, y, radius, ridge):
    """Shirts against the rest. A larger sphere constrains less, and so is worse conditioned."""
    table(f"Logistic regression on a sphere of radius {radius:g}, ridge {ridge:g}, Fashion-MNIST")
    problem = problems.Logistic(torch.from_numpy(X), torch.from_numpy(2.0 * (y == 6) - 1), radius, ridge)
    best = tr.minimize(problem.cost, problem.start(), tol=GRADIENT_NORM, preconditioner="nystrom").value
    times = with_and_without(problem.cost, problem.start(), lambda r: r.converged, GRADIENT_NORM, 2)
    times["pymanopt TrustRegions"] = pymanopt_seconds(problem)
    speedup("Nyström trust region, to a gradient of 1e-7", times, ["our plain trust region"])
    speedup("the same", times, ["pymanopt TrustRegions"])
    minibatches(problem, best)


def run(arguments):
    data = real_data.fashion_mnist(arguments.fashion)
    logistic(*data, 5.0, 1e-4)
    logistic(*data, 8.0, 1e-5)
    other_problems(arguments.data)
    cubic_methods()
