"""Redraws section 5.2 of "Manifold Free Riemannian Optimization", beside the exact manifolds."""

import argparse
import itertools
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sampled_problems import PROBLEMS

import torchriemann as tr

TOL = 1e-4  # on the gradient's norm; the paper stops at 5e-3


def errors(problem, cost, x0, method, embed=lambda x: x, **options):
    found = [float(problem.error(embed(x0.detach())))]
    tr.minimize(
        cost,
        x0,
        method,
        TOL,
        300,
        lambda r: found.append(float(problem.error(embed(r.x.detach())))),
        **options,
    )
    return found


def reproduce(name, problem, ax):
    curves, (x0, embed) = {}, problem.exact(problem.start)
    for method in ("gd", "cg"):
        curves["exact", "", method] = errors(problem, lambda x: problem.cost(embed(x)), x0, method, embed)
    for noise in ("clean", "noisy"):
        manifold = problem.sampled(noise == "noisy")
        start = tr.ManifoldParameter(manifold.projx(problem.start), manifold)
        for (label, cost), method in itertools.product(
            (("known", problem.cost), ("sampled", manifold.cost)), ("gd", "cg")
        ):
            curves[label, noise, method] = errors(problem, cost, start, method)
    for (label, noise, method), curve in curves.items():
        style = {"exact": "C3", "known": "C0", "sampled": "C2"}[label] + {"gd": "-", "cg": "--"}[method]
        ax.plot(curve, style, alpha=0.4 if noise == "noisy" else 1, label=f"{label} {noise} {method}")
    ax.set(title=f"({name})", xlabel="iteration", ylabel="cost" if name == "5.1" else "relative error")
    ax.set_yscale("linear" if name == "5.1" else "log")
    ends = [f"{curve[-1]:.3f}" if name == "5.1" else f"{curve[-1]:.0e}" for curve in curves.values()]
    print(f"| ({name}) | {' | '.join(' / '.join(ends[i : i + 2]) for i in range(0, 10, 2))} |", flush=True)


def iterations(problem):
    """On (5.2). Gradient descent runs with its Barzilai-Borwein steps, and with a fixed one."""
    manifold = problem.sampled(False)
    starts = [tr.ManifoldParameter(x, manifold) for x in manifold.projx(problem.points[:10])]
    for label, method, options in [
        ("trust region", "trust-region", {}),
        ("gd", "gd", {}),
        ("gd, lr=0.1", "gd", {"lr": 0.1}),
    ]:
        counts = [tr.minimize(manifold.cost, x0, method, **options).iterations for x0 in starts]
        print(f"(5.2), {label}: {sum(counts) / 10} iterations to the default tolerance, over ten starts")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/sampled.png"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tr.ConvergenceWarning)  # some runs stall at the samples' own accuracy
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    print(
        "Final error, gd / cg\n\n"
        "| problem | exact | known cost | sampled cost | known, noisy | sampled, noisy |"
    )
    print("|---|---|---|---|---|---|")
    for ax, (name, make) in zip(figure.subplots(2, 3).flat, PROBLEMS.items(), strict=True):
        torch.manual_seed(0)
        reproduce(name, make(), ax)
    figure.axes[0].legend(fontsize=7)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out, dpi=80)
    iterations(PROBLEMS["5.2"]())
