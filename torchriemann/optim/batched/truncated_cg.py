"""The solver of ``inner/truncated_cg.py``, with a radius and an end for each problem."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..inner.truncated_cg import CAUCHY_STEPS, LEAST_GAIN, LONG_SOLVE, LONGEST_CAUCHY_STEP, LOOSE_GOAL
from .iterates import Iterates
from .product import scaled

# The method's solves pause once no more than this share of them is still going. The others then take their
# steps and begin new solves, beside which the slow ones go on.
PAUSING_SHARE = 0.25


class Solves(NamedTuple):
    """All that the iteration carries from one product to the next, for a gradient of unit length."""

    residual: Tensor
    step: Tensor
    direction: Tensor
    radius: Tensor
    step_square: Tensor
    overlap: Tensor
    direction_square: Tensor
    decrease: Tensor
    energy: Tensor
    products: Tensor


class ModelSteps(NamedTuple):
    """Steps that lower the quadratic models. Lengths are in the preconditioner's norm."""

    step: Tensor
    decrease: Tensor
    length: Tensor
    radius: Tensor
    on_boundary: Tensor
    is_solved: Tensor  # whether the residual has reached its goal
    has_curvature: Tensor  # False if a Hessian product was not finite, and then the step is zero
    is_paused: Tensor  # then the step is not yet found
    solves: Solves


def truncated_cg(
    at: Iterates,
    radius: Tensor,
    goal: Tensor,
    limit: int,
    mask: Tensor,
    precondition: Callable[[Tensor], Tensor] | None = None,
    max_radius: float = torch.inf,
    *,
    for_method: bool = False,
    earlier: ModelSteps | None = None,
) -> ModelSteps:
    """Minimise the model of each problem in ``mask``, until its gradient's norm is ``goal``.

    A ``radius`` of zero is replaced by a few times the first step's length. Solves ``for_method`` also end
    for want of gain, and may pause. Those that were paused in the ``earlier`` result go on from there.
    """
    going = mask & (at.grad_norm > 0)
    # Each model is solved for a gradient of unit length, so that its products stay within range.
    size = torch.where(going, at.grad_norm, 1)
    residual = at.product.proju(at.x, torch.where(going, at.grad / size.to(at.grad.dtype), 0))
    no_step, zero = torch.zeros_like(residual), torch.zeros_like(size)
    solves = Solves(residual, no_step, no_step, radius / size, zero, zero, zero, zero, zero, zero)
    if earlier is not None:
        resumes = going & earlier.is_paused
        solves = Solves(*(torch.where(resumes, *pair) for pair in zip(earlier.solves, solves, strict=True)))
    residual, step, direction, radius, step_square, overlap, direction_square, decrease, energy, products = (
        solves
    )
    goal_square = (goal / size).square()
    least_gain = LEAST_GAIN * (goal_square / LOOSE_GOAL**2).clamp_max(1)
    on_boundary, has_curvature = torch.zeros_like(going), torch.ones_like(going)
    square = at.inner(residual, residual)
    few = 0
    for turn in range(limit):
        solved = residual if precondition is None else precondition(residual)
        new_energy = square if precondition is None else at.inner(residual, solved)
        may_be_indefinite = turn == 0 and precondition is not None
        if may_be_indefinite and (going & (products == 0) & (square > 0) & (new_energy <= 0)).any():
            raise ValueError("preconditioner must be positive definite, but <r, P(r)> is not above 0.")
        going = going & (new_energy > 0)
        if (count := int(going.sum())) <= few:
            break
        if turn == 0 and for_method:
            few = int(PAUSING_SHARE * count)

        beta = torch.where(going & (energy > 0), new_energy / energy, 0)
        energy, products = new_energy, products + going
        direction = torch.where(going, scaled(direction, beta) - solved, 0)
        overlap, direction_square = beta * overlap, energy + beta * beta * direction_square
        image = at.hessian(direction)
        curvature = at.inner(direction, image)
        has_curvature = has_curvature & (curvature.isfinite() | ~going)
        going = going & has_curvature
        if turn == 0:
            first = _first_radius(at, direction, energy, curvature, size)
            radius = torch.minimum(torch.where(radius > 0, radius, first), max_radius / size)

        alpha = energy / curvature
        next_square = step_square + alpha * (2 * overlap + alpha * direction_square)
        leaves = going & ~((curvature > 0) & (next_square < radius * radius))
        room = (radius * radius - step_square).clamp_min(0)
        to_boundary = ((overlap * overlap + direction_square * room).sqrt() - overlap) / direction_square
        alpha = torch.where(going, torch.where(leaves, to_boundary, alpha), 0)
        step = torch.addcmul(step, direction, alpha.to(step.dtype))
        gain = torch.where(going, alpha * (energy - alpha * curvature / 2), 0)
        decrease = decrease + gain
        on_boundary, going = on_boundary | leaves, going & ~leaves
        step_square = torch.where(going, next_square, step_square)
        overlap = overlap + alpha * direction_square
        residual = torch.where(going, torch.addcmul(residual, image, alpha.to(image.dtype)), residual)
        square = at.inner(residual, residual)
        going = going & (square > goal_square)
        if for_method:
            is_gaining = (products < LONG_SOLVE) | (products * gain >= least_gain * decrease)
            going = going & is_gaining & (products < limit)
    return ModelSteps(
        step=torch.where(has_curvature, scaled(step, size), 0),
        decrease=decrease * size * size,
        length=size * torch.where(on_boundary, radius, step_square.sqrt()),
        radius=size * radius,
        on_boundary=on_boundary,
        is_solved=square <= goal_square,
        has_curvature=has_curvature,
        is_paused=going & for_method,
        solves=Solves(
            residual,
            step,
            direction,
            radius,
            step_square,
            overlap,
            direction_square,
            decrease,
            energy,
            products,
        ),
    )


def _first_radius(at: Iterates, direction: Tensor, energy: Tensor, curvature: Tensor, size: Tensor) -> Tensor:
    """A few Cauchy steps, but no move larger than the point itself where curvature says little."""
    by_size, cauchy = at.reach(direction) / size, energy / curvature
    trusted = torch.maximum(by_size, torch.minimum(cauchy, LONGEST_CAUCHY_STEP * by_size))
    multiple = torch.where(
        at.extent > 0, torch.minimum(CAUCHY_STEPS * cauchy, trusted), CAUCHY_STEPS * cauchy
    )
    return energy.sqrt() * torch.where(curvature > 0, multiple, by_size / 2)
