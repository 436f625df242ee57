"""Times our solvers and pymanopt's from the same start to the same goal."""

import functools
import time
import warnings

import numpy as np
import pymanopt

import torchriemann as tr

THEIRS = {
    "TrustRegions": pymanopt.optimizers.TrustRegions,
    "ConjugateGradient": pymanopt.optimizers.ConjugateGradient,
    "SteepestDescent": pymanopt.optimizers.SteepestDescent,
}


class Reached(Exception):
    pass


def ours(cost, x0, method, reached, limit, tol=0, **options):
    """Seconds until ``reached(result)``, or infinity if ``limit`` seconds do not suffice."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        result = tr.minimize(
            cost,
            x0,
            method,
            tol,
            10**6,
            lambda r: reached(r) or time.perf_counter() - start > limit,
            **options,
        )
    return time.perf_counter() - start if reached(result) else np.inf


def theirs(manifold, cost, gradient, hessian, x0, solver, goal, limit, riemannian=False, tol=0):
    """Seconds until pymanopt first sees a cost of ``goal``, or ends at a gradient of ``tol``."""
    wrap = pymanopt.function.numpy(manifold)

    @functools.wraps(cost)
    def watched(*x):
        value = cost(*x)
        if value <= goal:
            raise Reached
        return value

    kind = "riemannian" if riemannian else "euclidean"
    derivatives = {
        f"{kind}_gradient": wrap(gradient),
        f"{kind}_hessian": hessian and wrap(hessian),
    }
    problem = pymanopt.Problem(manifold, wrap(watched), **derivatives)
    optimizer = THEIRS[solver](
        max_time=limit,
        max_iterations=10**6,
        min_gradient_norm=tol,
        min_step_size=0,
        max_cost_evaluations=10**9,
        verbosity=0,
    )
    start = time.perf_counter()
    try:
        has_arrived = optimizer.run(problem, initial_point=x0).gradient_norm <= tol
    except Reached:
        has_arrived = True
    return time.perf_counter() - start if has_arrived else np.inf


def in_turns(contenders, rounds, limit):
    """Each contender's best time. They take turns, so that drift in the machine's speed falls on all."""
    times = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, function in contenders.items():
            time.sleep(0.15)  # until another library's idle threads have stopped spinning
            times[name] = min(times[name], function(limit))
            if times[name] < 0.1:  # so short a run begins with cold caches
                times[name] = min(times[name], function(limit))
    return times


def medians_in_turns(contenders, rounds, limit):
    """Each contender's median time, for two of ours that differ by a few percent. Best times would
    tell only which of them had met the machine's fastest moment."""
    times = [{name: function(limit) for name, function in contenders.items()} for _ in range(rounds)]
    return {name: float(np.median([turn[name] for turn in times])) for name in contenders}


def fastest(contenders, rounds, limit):
    """Each contender's best time. One that falls behind twice the best so far is cut off."""
    times = {}
    for name, function in contenders.items():
        time.sleep(0.2)
        times[name] = function(limit)
        limit = min(limit, 2 * times[name] + 0.05)
    for name in sorted(times, key=times.get)[:2]:
        if times[name] < 1.5 * min(times.values()):
            times[name] = min([times[name], *(contenders[name](limit) for _ in range(rounds - 1))])
    return times
