"""Numerical checks of a cost's derivatives, against how its value really changes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from .._precision import in_full_float32
from .cost_curve import CostCurve
from .evaluation import Evaluation
from .functions import FunctionObjective
from .report import AGREEMENT_POWER, Check, Report
from .second_derivatives import Differences
from .space import length

# Above this share of the point's size, the slope of a model's error is left to the differences to judge.
LONG_STEP = 0.015


def _direction(at: Evaluation, generator: Generator | None) -> Tensor:
    """A random tangent vector as long as the point, or as the manifold allows."""
    return _stretched(at, at.random(1, generator)[0])


def _stretched(at: Evaluation, u: Tensor) -> Tensor:
    return u * at.reach(u) if u.any() else u


def _directions_in_own_units(at: Evaluation, u: Tensor) -> list[Tensor]:
    """``u`` with each piece as long as that piece of the point, so that small variables are tested too."""
    pieces = at.product.pieces
    shares = (pieces.lengths(at.flat) / pieces.lengths(u)).nan_to_num(0, 0)
    scaled = (u * pieces.spread(shares)).to(u.dtype)
    return [_stretched(at, scaled)] if len(pieces) > 1 and scaled.any() else []


@torch.no_grad()
@in_full_float32
def check_gradient(
    cost: Callable[..., Any],
    x: Tensor | Sequence[Tensor],
    generator: Generator | None = None,
    *,
    grad: Callable[[Any], Any] | None = None,
) -> Check:
    """Check that the Riemannian gradient at ``x`` is tangent, and predicts the cost to first order.

    Use it on a gradient or a backward pass that you wrote yourself, or when a run stalls. It compares the
    gradient with how the cost's value changes along a few directions, and is sharpest in float64.

    Args:
        cost: Takes one tensor for each entry of ``x``, and returns a scalar.
        x: A :class:`~torchriemann.ManifoldParameter` or a list of them. Plain tensors are Euclidean.
        generator: Source of the random directions; by default torch's.
        grad: A Euclidean gradient to check instead of autograd's, as for :func:`~torchriemann.minimize`.

    Returns:
        A :class:`~torchriemann.tangent.Check`. It does not pass, and says why, if rounding hides the cost's
        slope.

    Raises:
        ValueError: If ``x`` is not on its manifold, or the cost or its gradient is not finite there.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x = torch.tensor([1.0, 2.0], dtype=torch.float64)
        >>> tr.check_gradient(lambda x: x @ x, x, grad=lambda x: 2 * x).passed
        True
        >>> tr.check_gradient(lambda x: x @ x, x, grad=lambda x: x).passed
        False

    Source:
        Boumal, *An Introduction to Optimization on Smooth Manifolds*, 2023, section 4.8.

    See Also:
        :func:`~torchriemann.check_hessian`, :func:`~torchriemann.check_manifold`
    """
    at = FunctionObjective(cost, x, grad).start(second_order=False)
    report = Report(at.product.eps, at.unit)
    u = _direction(at, generator)

    projected = at.product.proju(at.x, at.grad)
    # Near a critical point the gradient is all noise. This scale makes the report allow for that.
    scale = length(at.grad) + at.gradient_noise() / at.product.eps**AGREEMENT_POWER
    report.small("gradient is tangent", length(projected - at.grad), scale)

    curve = CostCurve(at, u)
    report.order("first-order model", 2, curve.model_error(at.inner(at.grad, u)), LONG_STEP)
    # In many dimensions a random direction has hardly any slope. The gradient's own has the most.
    steepest = _stretched(at, projected)
    directions = [steepest, *_directions_in_own_units(at, u), *_directions_in_own_units(at, steepest)]
    curves = [curve, *(CostCurve(at, direction) for direction in directions if direction.any())]
    for curve in curves:
        if curve.u.any() and report.check.passed:  # one failure is enough
            curve.confirm(report, "first-order model", order=1, claimed=at.inner(at.grad, curve.u))
    return report.check


@torch.no_grad()
@in_full_float32
def check_hessian(
    cost: Callable[..., Any],
    x: Tensor | Sequence[Tensor],
    generator: Generator | None = None,
    *,
    grad: Callable[[Any], Any] | None = None,
    hess: Callable[[Any, Any], Any] | None = None,
) -> Check:
    """Check that the Riemannian Hessian at ``x`` is tangent, self-adjoint, and right to second order.

    The point need not be critical, nor the retraction of second order. Check the gradient first, since a
    wrong one fails this check too.

    Args:
        cost: Takes one tensor for each entry of ``x``, and returns a scalar.
        x: A :class:`~torchriemann.ManifoldParameter` or a list of them. Plain tensors are Euclidean.
        generator: Source of the random directions; by default torch's.
        grad: A Euclidean gradient to use instead of autograd's, as for :func:`~torchriemann.minimize`.
        hess: A Euclidean Hessian product ``hess(x, u)`` to check instead of autograd's, likewise.

    Returns:
        A :class:`~torchriemann.tangent.Check`. It does not pass, and says why, if rounding hides the cost's
        curvature.

    Raises:
        ValueError: If ``x`` is not on its manifold, or the cost or its gradient is not finite there.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x = torch.tensor([1.0, 2.0], dtype=torch.float64)
        >>> tr.check_hessian(lambda x: x @ x, x, hess=lambda x, u: 2 * u).passed
        True
        >>> tr.check_hessian(lambda x: x @ x, x, hess=lambda x, u: u).passed
        False

    Source:
        Boumal, *An Introduction to Optimization on Smooth Manifolds*, 2023, section 6.8.

    See Also:
        :func:`~torchriemann.check_gradient`, :func:`~torchriemann.tangent.hessian`
    """
    objective = FunctionObjective(cost, x, grad, hess)
    objective.differences = Differences(central=True)
    at = objective.start(second_order=True)
    report = Report(at.product.eps, at.unit)

    u, v = _direction(at, generator), _direction(at, generator)
    Hu, Hv = at.hessian(u), at.hessian(v)
    report.small("Hessian is tangent", length(at.product.proju(at.x, Hu) - Hu), length(Hu))
    asymmetry = abs(at.inner(Hu, v) - at.inner(u, Hv))
    report.small("Hessian is self-adjoint", asymmetry, at.norm(Hu) * at.norm(v))

    for w in [u, *_directions_in_own_units(at, u)]:
        curve = CostCurve(at, w)
        from_acceleration, noise = curve.bend_from_acceleration()
        Hw = Hu if w is u else at.hessian(w)
        bend = at.inner(Hw, w) + from_acceleration  # the cost's second derivative along the curve
        if w is u:
            report.order(
                "second-order model", 3, curve.model_error(at.inner(at.grad, u), bend, noise), LONG_STEP
            )
        if w.any() and report.check.passed:  # one failure is enough
            curve.confirm(report, "second-order model", order=2, claimed=bend, claim_noise=noise)
    return report.check
