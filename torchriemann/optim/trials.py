"""Trying a step, and judging it where rounding blurs the cost."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..manifolds.product import Point
from ..tangent.objective import Evaluation


def try_step(current: Evaluation, step: Tensor, second_order: bool = False) -> Evaluation | None:
    """The cost after ``step``, or None where the point or the cost is not finite."""
    try:
        y: Point = current.product.try_retr(current.x, step)
        if not all(math.isfinite(part.sum()) for part in y):
            return None
        trial = current.objective.evaluate(y, second_order)
    except torch.linalg.LinAlgError:  # a long step can leave the domain of a factorization
        return None
    return trial if trial.finite else None


def change_in_cost(
    current: Evaluation, trial: Evaluation, peak: float, by_slopes: Callable[[], float]
) -> float:
    """``trial.value - current.value``, or ``by_slopes()`` where that difference is only rounding.

    Values stop telling points apart when the gradient is near ``sqrt(eps)``; slopes go on to ``eps``.
    A cost that cancels to zero keeps the rounding of its terms, for which ``peak`` stands in.
    """
    change, eps = trial.value - current.value, current.product.eps
    noise = 4 * eps**0.85  # 5e-6 in float32, 2e-13 in float64
    if abs(change) <= noise * abs(current.value) + current.cost_error:
        return by_slopes()
    if abs(change) > max(noise * peak, eps**0.5 * abs(current.value)):
        return change
    if (trial.flat - current.flat).norm() <= 4 * noise**0.5 * current.flat.norm():
        return by_slopes()
    return by_slopes() if abs(change) <= noise * float((current.egrad * current.flat).abs().sum()) else change


def is_negligible(current: Evaluation, step: Tensor) -> bool:
    """Whether ``step`` is below the rounding of every parameter."""
    pairs = zip(current.product.split(step), current.x, strict=True)
    return all(u.norm() <= current.product.eps / 4 * x.norm() for u, x in pairs)


def achieved_ratio(
    current: Evaluation, step: Tensor, promised: float, peak: float
) -> tuple[Evaluation, float]:
    """Where ``step`` ends, and the share of the ``promised`` decrease that it brings."""
    trial = try_step(current, step, second_order=True)
    if trial is None or not promised > 0:
        return current, -math.inf
    product = current.product

    def by_slopes() -> float:
        moved = product.transp(current.x, trial.x, step)
        return (current.inner(current.grad, step) + trial.inner(trial.grad, moved)) / 2

    return trial, -change_in_cost(current, trial, peak, by_slopes) / promised
