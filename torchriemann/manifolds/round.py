"""Great circles: the geodesics of the sphere, and of an ellipsoid in its own metric."""

import torch
from torch import Tensor

from .arithmetic import keep_dims, safe_sqrt
from .base import Manifold

# Series stand in for functions of an angle whose square is below this power of eps. They leave out the
# square's square at most, which is then below eps.
SERIES_POWER = 1 / 2
# Beyond this angle, in radians, y + x is the shorter chord, and projecting it loses fewer digits.
WIDE_ANGLE = 2
# A tangent part no longer than this many roundings has no direction.
DIRECTIONLESS_ROUNDINGS = 4


def _smooth_root(square: Tensor) -> tuple[Tensor, Tensor]:
    """Where a short series in ``square`` is exact, and a root that is safe to differentiate elsewhere."""
    small = square < torch.finfo(square.dtype).eps ** SERIES_POWER
    return small, torch.where(small, 1, square).sqrt()


class Round(Manifold):
    """Formulas that use only ``inner`` and ``proju``, with right derivatives at zero distance."""

    def _require_geodesics(self, what: str) -> None:
        """Raise where the metric is not the round one."""

    def _in_radii(self, value: Tensor, power: int) -> Tensor:
        """A ``value`` that is this ``power`` of a length, over that power of the radius."""
        return value

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        self._require_geodesics("expmap")
        x = self._admitted("x", x)
        square = self._in_radii(self.inner(x, u, keepdim=True), 2)
        small, angle = _smooth_root(square)
        cos = torch.where(small, 1 - square / 2 + square * square / 24, angle.cos())
        sin_over_angle = torch.where(small, 1 - square / 6, angle.sin() / angle)
        return x * cos + u * sin_over_angle

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        self._require_geodesics("The distance")
        # Chords give the angle, since an arccosine of x'y would lose half the digits between close points.
        square, opposite_square = (self._in_radii(chord, 2) for chord in self._squared_chords(x, y))
        small, chord = _smooth_root(square)
        angle = 2 * torch.atan2(chord, safe_sqrt(opposite_square))
        squared_angle = torch.where(small, square + square * square / 12, angle * angle)
        return keep_dims(self._in_radii(squared_angle, -2), 1, keepdim)

    def _squared_chords(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The squared lengths of ``x - y`` and ``x + y``, for points that are on the manifold."""
        x, y = self._both_admitted(x, y)
        return self.inner(x, x - y), self.inner(x, x + y)

    def _share_to_cut_locus(self, x: Tensor, u: Tensor) -> Tensor:
        return self._in_radii(self.norm(x, u), 1) / torch.pi

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        square = self._in_radii(self.dist2(x, y, keepdim=True), 2)
        small, angle = _smooth_root(square)
        across = self.proju(x, torch.where(angle < WIDE_ANGLE, y - x, y + x))  # as long as the angle's sine

        # Between opposite points every direction is shortest. Take the axis on which x is smallest, or
        # turn the phase of a complex point, which may have only one entry.
        rounding = DIRECTIONLESS_ROUNDINGS * torch.finfo(x.dtype).eps
        is_opposite = ~small & (self._in_radii(self.inner(x, across, keepdim=True), 2) <= rounding**2)
        axis = (
            1j * x if x.is_complex() else torch.zeros_like(x).scatter(-1, x.abs().argmin(-1, keepdim=True), 1)
        )
        across = torch.where(is_opposite, self.proju(x, axis), across)

        length = self._in_radii(safe_sqrt(self.inner(x, across, keepdim=True)), 1)
        nonzero_length = torch.where(length == 0, 1, length)
        return across * torch.where(small, 1 + square / 6, angle / nonzero_length)


def direction_of(x: Tensor) -> Tensor:
    """``x`` scaled so that squaring it can neither overflow nor underflow."""
    size = x.detach().abs().amax(-1, keepdim=True)
    if not x.is_meta and not ((size > 0) & size.isfinite()).all():
        raise ValueError("x must be finite and non-zero to have a direction. Use manifold.random instead.")
    return x / size
