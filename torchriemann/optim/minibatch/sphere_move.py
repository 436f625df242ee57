"""A step of a large parameter on spheres, which is planned from a few numbers a point and taken in place."""

import torch
from torch import Tensor

from ...kernels import dispatch
from ...kernels.spheres import SphereArrays, SphereRule
from ...kernels.transforms import are_plain_memory
from ...manifolds import Sphere
from ...manifolds.arithmetic import nan_if_infinite
from .stack import LARGEST_STACKED, Stack


def arrays_in_place(stack: Stack, x: Tensor, *others: Tensor | None) -> SphereArrays | None:
    """The points, their gradient and any moments as matrices, if they can move where they lie."""
    is_large_sphere = (
        type(stack.manifold) is Sphere and x.numel() > LARGEST_STACKED and len(stack.params) == 1
    )
    given = [part for part in (x, *others) if part is not None]
    if not (is_large_sphere and are_plain_memory(*given) and stack.is_own_memory(x)):
        return None
    if x.ndim != 2 and not all(part.is_contiguous() for part in given):
        return None
    arrays = SphereArrays(*(part if x.ndim == 2 else part.view(-1, x.shape[-1]) for part in given))
    return arrays if arrays.are_alike() else None


class SphereMove:
    """Measures at once. ``aim`` completes the plan, unless the move is Adam's, and ``take`` carries it out.

    Attributes:
        energy: For each point, the square of its tangent gradient.
    """

    def __init__(self, arrays: SphereArrays, rule: SphereRule, radius: float) -> None:
        self.arrays, self.rule, self.radius = arrays, rule, radius
        is_adams = arrays.square is not None  # then the gradient alone tells whether the step is sound
        self._figures = dispatch.sphere_figures(arrays._replace(mean=None) if is_adams else arrays, rule)
        self.energy = self._figures[2]
        if is_adams:
            self._coefficients = self._figures.new_full((4, len(arrays.x)), radius)
            self._coefficients[0] = self._figures[1]

    def aim(self, multiple: Tensor | float) -> "SphereMove":
        """Retract from each point plus a ``multiple`` of its new mean, and transport the mean there."""
        length, overlap, _, square, outward = self._figures
        ahead = outward + multiple * square
        scale = self.radius * nan_if_infinite(length + multiple * (outward + ahead)).rsqrt()
        self._coefficients = torch.stack([overlap, scale, scale * multiple, scale * ahead / self.radius**2])
        return self

    def total(self) -> Tensor:
        """A sum that is finite if the plan is."""
        return self._coefficients.sum() + self.energy.amax()

    def take(self) -> None:
        dispatch.sphere_move(self.arrays, self.rule, self._coefficients)
