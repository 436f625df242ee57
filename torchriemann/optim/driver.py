"""``minimize``: one loop that drives every closure-based optimizer."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice, check_int, check_real, warn_unconverged
from .._progress import progress_bar
from ..manifolds.parameter import unchecked
from ..tangent.objective import Evaluation, FunctionObjective
from ..tangent.space import as_parameters
from .conjugate_gradient import ConjugateGradient
from .cubic_newton import CubicNewton
from .gradient_descent import GradientDescent
from .lbfgs import LBFGS
from .nystrom_cubic import NystromCubicNewton
from .result import Result, Status
from .solver import Solver
from .subspace_descent import SubspaceDescent
from .trust_region import TrustRegion

METHODS: dict[str, Callable[..., Solver]] = {
    "gd": GradientDescent,
    "cg": ConjugateGradient,
    "lbfgs": LBFGS,
    "trust-region": TrustRegion,
    "cubic": CubicNewton,
    "nystrom-cubic": NystromCubicNewton,
    "subspace": SubspaceDescent,
}
PATIENCE = 10


def minimize(
    cost: Callable[..., Tensor],
    x0: Tensor | Sequence[Tensor],
    method: str = "trust-region",
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """Minimise ``cost`` from ``x0``, which is left unchanged.

    Args:
        cost: Takes one tensor for each entry of ``x0``, and returns a scalar tensor.
        x0: A ``ManifoldParameter`` or a list of them. Plain tensors are Euclidean.
        method: The name of an optimizer.
        tol: The bound on the Riemannian gradient's norm. By default, ``sqrt(eps)`` times the first
            norm, or the gradient's rounding error if that is larger.
        max_iter: By default 1,000 for second-order methods, and 10,000 for the others.
        callback: Called with the result so far after each iteration; returning True stops the run.
        verbose: Show a progress bar.
        options: Passed to the optimizer.

    A run that ends above the tolerance warns with ``ConvergenceWarning``, unless the callback ended it.
    """
    result = run(cost, x0, method, tol, max_iter, callback, verbose, **options)
    if result.status in (Status.MAX_ITER, Status.STALLED):
        remedy = "Raise max_iter or tol" if result.status is Status.MAX_ITER else "Raise tol, or use float64"
        warn_unconverged(
            f"minimize did not converge: {result.status.value}, and the gradient's norm is "
            f"{result.grad_norm:.3g}. {remedy}."
        )
    return result


@torch.no_grad()
def run(
    cost: Callable[..., Tensor],
    x0: Tensor | Sequence[Tensor],
    method: str,
    tol: float | None,
    max_iter: int | None,
    callback: Callable[[Result], Any] | None,
    verbose: bool,
    **options: Any,
) -> Result:
    """:func:`minimize` without its warning."""
    check_choice("method", method, METHODS)
    parameters = as_parameters("x0", x0)
    solver = METHODS[method]([p.detach().requires_grad_() for p in parameters], **options)
    limit = (
        check_int("max_iter", max_iter, 0) if max_iter is not None else 1000 if solver.second_order else 10000
    )
    tol = None if tol is None else check_real("tol", tol)
    objective = FunctionObjective(cost, parameters)
    began = time.perf_counter()
    solver.prepare(objective)
    current = objective.evaluate(objective.product.point(parameters), solver.second_order)
    current.require_finite()
    stopping = _Stopping(current, tol)
    sign = -1 if objective.maximize else 1
    history: list[dict[str, float]] = []

    def result(status: Status) -> Result:
        points = [x.to(p.dtype, copy=True) for x, p in zip(current.x, parameters, strict=True)]
        x = [
            unchecked(x, p.manifold) if hasattr(p, "manifold") else x
            for x, p in zip(points, parameters, strict=True)
        ]
        counts = len(history) - 1, objective.n_evaluations, objective.n_hvp
        return Result(
            x[0] if isinstance(x0, Tensor) else x,
            sign * current.value,
            current.grad_norm,
            status,
            *counts,
            history,
        )

    with progress_bar(verbose, method) as report:
        while True:
            status, lower = stopping.judge(current, solver.stalled), None
            if status is not Status.RUNNING and (solver.leaves_saddles or not history):
                lower = solver.leave_saddle(current)
                status = status if lower is None else Status.RUNNING
            row = {"iteration": len(history), "value": sign * current.value, "grad_norm": current.grad_norm}
            row |= {"n_evaluations": objective.n_evaluations, "n_hvp": objective.n_hvp}
            history.append(row | {"time": time.perf_counter() - began})
            if len(history) > 1:
                report(value=sign * current.value, grad_norm=current.grad_norm)
                if callback is not None and callback(result(status)) and status is not Status.CONVERGED:
                    status = Status.STOPPED
            if status is Status.RUNNING and len(history) > limit:
                status = Status.MAX_ITER
            if status is not Status.RUNNING:
                return result(status)
            if lower is not None:
                stopping = _Stopping(lower, tol)
            current = lower or solver.advance(current, stopping.tol)


class _Stopping:
    """Tells convergence from a gradient that rounding keeps above the tolerance."""

    def __init__(self, start: Evaluation, tol: float | None) -> None:
        self.automatic = tol is None
        self.tol = (
            max(start.product.eps**0.5 * start.grad_norm, start.gradient_noise()) if tol is None else tol
        )
        self.best, self.waited = math.inf, 0

    def judge(self, current: Evaluation, stalled: bool) -> Status:
        if current.grad_norm <= self.tol:
            return Status.CONVERGED
        self.waited = 0 if current.grad_norm < self.best / 2 else self.waited + 1
        self.best = self.best if self.waited else current.grad_norm
        # The rounding error costs an evaluation, so it is measured ever more rarely as progress lags.
        due = (
            self.waited >= PATIENCE
            and (self.waited // PATIENCE).bit_count() == 1
            and not self.waited % PATIENCE
        )
        if (stalled or due) and current.grad_norm <= (
            10 if stalled else 1
        ) * current.gradient_noise() + current.gradient_error():
            return Status.CONVERGED if self.automatic else Status.STALLED
        return Status.STALLED if stalled else Status.RUNNING
