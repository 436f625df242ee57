"""What the default test of convergence costs on well-scaled problems, beside a bound on the gradient."""

import warnings

import problems
import real_data
import torch

import torchriemann as tr

from .harness import row, table

METHODS = ("trust-region", "cg", "lbfgs")


def compare(work, cost, x0, methods):
    """The rival is the rule of release 0.1.0: ``sqrt(eps)`` times the first gradient's norm, and one
    evaluation to measure that gradient's rounding."""
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        first = tr.minimize(cost, x0, tol=0, max_iter=0).grad_norm
    bound = torch.finfo(x0.dtype).eps ** 0.5 * first
    ours, plain = ([tr.minimize(cost, x0, method, tol) for method in methods] for tol in (None, bound))
    assert all(result.converged for result in ours + plain)
    counts = [
        [result.n_evaluations + result.n_hvp + extra for result in results]
        for results, extra in ((ours, 0), (plain, 1))
    ]
    worst = max(a / b for a, b in zip(*counts, strict=True))
    row(work, *(" / ".join(map(str, own)) for own in counts), f"{worst:.2f}x at most")
    return ours, plain


def eigenspace():
    """Its answer is known, so both rules' errors can be told too."""
    torch.manual_seed(0)
    cost, x0, _ = problems.eigenspace(20_000, 20)
    outside = cost.diagonal[:, 0].argsort()[:-20]

    def errors(results):
        points = [result.x.detach() for result in results]
        return " / ".join(f"{x[outside].norm() / x.norm():.0e}" for x in points)

    row(
        "its share outside that space",
        *map(errors, compare("top-20 eigenspace of 20,000", cost, x0, METHODS)),
        "",
    )


def run(arguments):
    table("Evaluations and Hessian products to converge: trust-region / cg / lbfgs / gd")
    for work, make in [
        ("mean of 20 SPD 10 x 10", problems.spd_mean),
        ("Procrustes on St(30, 10)", problems.procrustes),
        ("completion of 100 x 80", problems.completion),
    ]:
        torch.manual_seed(0)
        compare(work, *make()[:2], (*METHODS, "gd"))
    eigenspace()
    X, y = real_data.fashion_mnist(arguments.fashion)
    for radius, ridge in ((5.0, 1e-4), (8.0, 1e-5)):
        problem = problems.Logistic(torch.from_numpy(X), torch.from_numpy(2.0 * (y == 6) - 1), radius, ridge)
        compare(f"logistic regression, radius {radius:g}", problem.cost, problem.start(), METHODS)
