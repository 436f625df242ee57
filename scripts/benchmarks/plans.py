"""``solver="auto"`` against the best choice that a user can force, over a grid of problems."""

import warnings
from itertools import product

import numpy as np

import torchriemann as tr

from . import planted
from .harness import best_times, row, seconds, table

SHAPES = [(2000, 200), (5000, 1000), (20_000, 600), (100_000, 100), (80_000, 500), (15_000, 1400)]
CONDITIONS = {np.float64: (1e2, 1e9), np.float32: (1e2, 1e6)}
COMPONENTS = {tr.CCA: (1, 10, 40), tr.LDA: (1, 9)}
FORCED = {
    "direct": {"solver": "direct"},
    "sketch": {"solver": "lobpcg", "preconditioner": "sketch"},
    "exact": {"solver": "lobpcg", "preconditioner": "exact"},
}
# A forced sketch that has not converged by now is far behind.
MAX_ITER = 20


def race(kind, data, k):
    """The times of "auto" and of the best forced choice, and that one's name."""
    contenders = {"auto": lambda: kind(k).fit(*data)}
    for name, options in FORCED.items():
        contenders[name] = lambda options=options: kind(k, max_iter=MAX_ITER, **options).fit(*data)
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        times, fits = best_times(contenders, rounds=1, pause=0, least=0.1)
        best = min((name for name in FORCED if fits[name].converged_), key=times.get)
        if times["auto"] > 1.15 * times[best]:  # one round is too noisy to tell a loss
            times, _ = best_times({name: contenders[name] for name in ("auto", best)}, pause=0)
    assert fits["auto"].converged_
    return times["auto"], times[best], best


def run(arguments):
    table('`"auto"` against the best forced choice')
    for (rows, width), kind in product(SHAPES, COMPONENTS):
        found = []
        for dtype, conditions in CONDITIONS.items():
            for condition in conditions:
                make, columns = (
                    (planted.two_views, width // 2) if kind is tr.CCA else (planted.ten_classes, width)
                )
                data = planted.in_dtype(make(rows, columns, condition), dtype)
                for k in COMPONENTS[kind]:
                    auto, forced, name = race(kind, data, k)
                    found.append(
                        (auto / forced, f"{k}, {dtype.__name__}, {condition:.0e}", auto, forced, name)
                    )
        (least, *_), (most, case, auto, forced, name) = min(found), max(found)
        work, ratios = f"{kind.__name__}, {rows:,} x {width:,}", f"{least:.2f}x to {most:.2f}x the time"
        row(work, f"at worst ({case}): {seconds(auto)}", f"{name}: {seconds(forced)}", ratios)
