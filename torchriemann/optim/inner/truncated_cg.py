"""The Steihaug-Toint solver of the trust-region subproblem."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._caching import cached_property
from ...tangent.evaluation import Evaluation
from ...tangent.lanczos import require_finite_curvature
from ...tangent.space import length, numbers

# The first radius is this many Cauchy steps, which leaves room for the softer directions.
CAUCHY_STEPS = 8
# A single Cauchy step is trusted up to this many times the point's size. Beyond, the cost is about linear.
LONGEST_CAUCHY_STEP = 100
# After a poor step, the radius is this share of its length.
SHRINKAGE = 1 / 4
# A solve may end for want of gain only after this many products.
LONG_SOLVE = 16
# Its last product must then gain this share of their mean gain (Nash and Sofer). Where the residual's goal is
# below that share of the gradient, the share falls with the goal's square, to keep convergence quadratic.
LEAST_GAIN, LOOSE_GOAL = 0.5, 0.2


class ModelStep(NamedTuple):
    """A step that lowers the quadratic model, and how it was found."""

    step: Tensor
    decrease: float  # what the model promises
    length: float  # in the preconditioner's norm
    radius: float  # the bound on that length
    on_boundary: bool  # whether the solve ended at that bound
    products: int  # with the Hessian
    reduction: float = 1.0  # the last residual's norm, as a share of the gradient's
    shorter: "ModelStep | None" = None  # on the boundary: the result for the radius that follows a poor step


class _Residual:
    """The model's gradient, and what an iteration needs of it. Each is computed at its first use."""

    def __init__(
        self, at: Evaluation, vector: Tensor, precondition: Callable[[Tensor], Tensor] | None
    ) -> None:
        self.at, self.vector, self.precondition = at, vector, precondition

    @cached_property
    def square(self) -> float:
        return self.at.inner(self.vector, self.vector)

    @cached_property
    def solved(self) -> Tensor:
        return self.vector if self.precondition is None else self.precondition(self.vector)

    @cached_property
    def energy(self) -> float:
        return self.square if self.precondition is None else self.at.inner(self.vector, self.solved)

    def curvature_and_next(self, direction: Tensor, image: Tensor) -> "tuple[float, _Residual | None]":
        """The curvature along ``direction``. On a GPU the same wait gives the next residual."""
        at = self.at
        curvature = at.unread_inner(direction, image)
        if not isinstance(curvature, Tensor):
            return curvature, None
        moved = self.vector - (self.energy / curvature).to(image.dtype) * image
        # Without a finite step the solve ends here, but the preconditioner must not see NaN.
        following = _Residual(at, moved.nan_to_num_(0, 0, 0), self.precondition)
        scalars = [curvature, at.unread_inner(moved, moved)]
        if self.precondition is not None:
            scalars.append(at.unread_inner(moved, following.solved))
        found = numbers(scalars)
        following.square, following.energy = found[1], found[-1]
        return found[0], following


def most_products(dim: int) -> int:
    """Exact arithmetic would end a solve after ``dim`` products. Rounding delays that."""
    return 2 * dim + 10


def truncated_cg(
    at: Evaluation,
    radius: float | None,
    goal: float,
    limit: int,
    precondition: Callable[[Tensor], Tensor] | None = None,
    max_radius: float = math.inf,
    gradient: Tensor | None = None,
    needs_gain: bool = False,
) -> ModelStep:
    """Minimise the quadratic model until its gradient's norm is ``goal``, or the boundary is reached.

    Without a ``radius``, a few times the first step's length is taken, which needs no units.
    ``gradient`` replaces the cost's own in the model. If it ``needs_gain``, a long solve also ends once the
    model has nearly stopped falling: on an ill-conditioned problem, the residual lags far behind that.
    """
    # The gradient comes out of a cancellation; projecting again removes the normal part that is left.
    vector = at.product.proju(at.x, at.grad if gradient is None else gradient).clone()
    # The direction points uphill, as the residual does, which lets one operation update it.
    step, direction = torch.zeros_like(vector), torch.zeros_like(vector)
    residual = _Residual(at, vector, precondition)
    # <step, step>, <step, direction> and <direction, direction> in the preconditioner's norm. They follow
    # recurrences, since that norm would need the preconditioner's inverse.
    step_square = overlap = direction_square = 0.0
    energy = 0.0  # <residual, precondition(residual)>
    decrease = 0.0
    products = 0
    shorter = None
    least_gain = LEAST_GAIN * min(goal / (LOOSE_GOAL * at.grad_norm), 1.0) ** 2 if needs_gain else 0.0
    largest = torch.finfo(vector.dtype).max

    def to_boundary(bound: float) -> ModelStep:
        """The model falls all the way there, so the step ends where the direction meets it."""
        room = max(bound * bound - step_square, 0.0)
        along = overlap / direction_square  # dividing first keeps fourth powers of lengths out of this
        alpha = math.hypot(along, math.sqrt(room) / math.sqrt(direction_square)) - along
        _require_in_range(alpha, largest)
        in_all = decrease + alpha * (energy - alpha * curvature / 2)
        return ModelStep(step.sub(direction, alpha=alpha), in_all, bound, bound, True, products)

    while products < limit:
        is_first = products == 0
        residual_square = residual.square
        if not is_first and residual_square <= goal * goal:
            break
        previous_energy, energy = energy, residual.energy
        if not energy > 0:
            if precondition is not None and residual_square > 0 and is_first:
                raise ValueError("preconditioner must be positive definite, but <r, P(r)> is not above 0.")
            break  # the residual is zero, or lost in rounding

        beta = 0.0 if is_first else energy / previous_energy
        torch.add(residual.solved, direction, alpha=beta, out=direction)
        overlap = beta * overlap
        direction_square = energy + beta * beta * direction_square
        image = at.hessian(direction)
        curvature, following = residual.curvature_and_next(direction, image)
        products += 1
        require_finite_curvature(curvature)
        if radius is None:
            radius = _first_radius(at, direction, energy, curvature)
        radius = min(radius, max_radius)

        alpha = energy / curvature if curvature > 0 else math.inf
        next_square = step_square + alpha * (2 * overlap + alpha * direction_square)
        if shorter is None and (curvature <= 0 or next_square >= SHRINKAGE**2 * radius * radius):
            shorter = to_boundary(SHRINKAGE * radius)
        if curvature <= 0 or next_square >= radius * radius:
            return to_boundary(radius)._replace(shorter=shorter)

        _require_in_range(alpha, largest)
        step.sub_(direction, alpha=alpha)
        residual = following or _Residual(at, residual.vector.sub_(image, alpha=alpha), precondition)
        step_square = next_square
        overlap += alpha * direction_square
        gain = alpha * energy / 2
        decrease += gain
        if products >= LONG_SOLVE and products * gain < least_gain * decrease:
            residual_square = residual.square
            break
    reduction = math.sqrt(max(residual_square, 0)) / (at.grad_norm or 1.0)
    return ModelStep(
        step,
        decrease,
        length=math.sqrt(step_square),
        radius=radius or 0.0,
        on_boundary=False,
        products=products,
        reduction=reduction,
    )


def _require_in_range(alpha: float, largest: float) -> None:
    if not alpha < largest:  # the curvature has underflowed
        require_finite_curvature(math.inf)


def _first_radius(at: Evaluation, direction: Tensor, energy: float, curvature: float) -> float:
    """A few Cauchy steps, but no move larger than the point itself where curvature says little."""
    # Lengths are multiples of the direction, until they are multiplied by its norm.
    norm = math.sqrt(energy)
    by_size = (at.extent or 1.0) / length(direction)
    if curvature <= 0:
        return by_size * norm / 2
    cauchy = energy / curvature
    multiple = CAUCHY_STEPS * cauchy
    if at.extent:  # the origin has no size to bound a step by
        trusted = max(by_size, min(cauchy, LONGEST_CAUCHY_STEP * by_size))
        multiple = min(multiple, trusted)
    return multiple * norm
