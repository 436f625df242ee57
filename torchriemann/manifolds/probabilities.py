"""Positive entries with fixed sums, under Fisher's metric: what the simplex and its matrix kin share.

Minima often lie on the boundary, where entries vanish. In the entries' square roots the metric is the ambient
one, and such a minimum is an ordinary one. So steps and transport are built to behave well in those roots.
"""

import abc
from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import check_finite
from .._dtypes import widened
from .base import HessianMap, Manifold
from .verdicts import Verdict, verdict


def divisible(x: Tensor) -> Tensor:
    """``x`` without the zeros that a narrow dtype or a finite difference may have left in it."""
    return x.clamp_min(torch.finfo(x.dtype).tiny)


def _floored(y: Tensor, floor: Tensor) -> Tensor:
    """An entry that has only been rounded to just under its floor is left alone, and keeps its derivative."""
    return torch.where(y < floor / 2, floor, y)


class Probabilities(Manifold):
    """A subclass says which sums are fixed, by ``_sums``, ``_multipliers`` and ``_balanced``."""

    @abc.abstractmethod
    def _sums(self, x: Tensor) -> Tensor:
        """The sums that must be 1, along the last dimension."""

    @abc.abstractmethod
    def _multipliers(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from ``u`` to the ``m``, constant along each sum, for which ``u - x * m`` is tangent."""

    @abc.abstractmethod
    def _balanced(self, y: Tensor) -> Tensor:
        """Positive ``y``, times the factors that make its sums 1."""

    def _working(self, x: Tensor) -> Tensor:
        """``x`` in the dtype that the geometry is computed in."""
        return widened(x)

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        x = divisible(x)
        return lambda u: u / x

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        x, wide = self._working(x), self._working(u)
        return (wide - x * self._multipliers(x)(wide)).to(u.dtype)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        x, egrad = self._working(x), self._working(u)
        return (x * (egrad - self._multipliers(x)(x * egrad))).to(u.dtype)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        x, egrad = self._working(x), self._working(egrad)
        multipliers = self._multipliers(x)
        half_reduced_gradient = (egrad - multipliers(x * egrad)) / 2

        def apply(ehess: Tensor, u: Tensor) -> Tensor:
            image = x * ehess + u * half_reduced_gradient
            return (image - x * multipliers(image)).to(u.dtype)

        return apply

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        return self.proju(x, divisible(x).sqrt() * noise)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        # A plain projection would lengthen v without bound wherever an entry has shrunk.
        return self.proju(y, v * (divisible(y).sqrt() / divisible(x).sqrt()))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        # A root r that is to move by d goes to d + hypot(r, d). That is positive, and never much farther than
        # the step is long, where the usual x * exp(u / x) would overflow for a small entry.
        start = divisible(self._working(x))
        root = start.sqrt()
        move = self._working(u) / (2 * root)
        length = torch.hypot(root, move)
        is_falling = move < 0
        grown = length + torch.where(is_falling, -move, move)
        moved = torch.where(is_falling, start / grown, grown)  # the same number, without cancellation
        # An entry takes as long to come back as it took to fall, so none is sent below the roots' rounding.
        floor = start.detach().clamp_max(torch.finfo(widened(x).dtype).eps ** 2 / 2)
        y = moved.square()
        return divisible(_floored(self._balanced(_floored(y, floor)), floor).to(x.dtype))

    def _unresolved(self, x: Tensor) -> Tensor:
        return x < torch.finfo(widened(x).dtype).eps

    def projx(self, x: Tensor) -> Tensor:
        self.assert_check_point(x)
        check_finite("x", x)
        largest = x.detach().amax(tuple(range(-self.ndim, 0)), keepdim=True)
        if not (largest > 0).all():
            raise ValueError("x must have a positive entry in each point. Use x.exp() or manifold.random.")
        return self._clipped(widened(x) / largest).to(x.dtype)

    def _clipped(self, y: Tensor) -> Tensor:
        """The point for entries of at most about 1, of which some may not be positive. Nothing is checked."""
        positive = torch.where(y <= 0, torch.finfo(y.dtype).eps, y)
        return divisible(self._balanced(self._working(positive)).to(y.dtype))

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        return self._clipped((noise / 2).exp())  # well clear of the boundary, as a start should be

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        if not (x > 0).all():
            return False, "it has an entry that is not positive"
        return verdict(self._sums(x) - 1, atol + rtol, "its entries do not sum to 1")
