"""The ellipsoid ``x'Bx = 1`` under the metric ``<u, v> = u'Mv``."""

from collections.abc import Callable

import torch
from torch import Tensor

from .arithmetic import dot, nan_if_infinite, safe_sqrt
from .base import HessianMap
from .membership import LEAST_SLACK, can_be_read, measurable, points_are_trusted, refuse_off
from .quadric import Quadric
from .round import Round, direction_of
from .verdicts import Verdict, verdict


def _apply(function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """An operator's ``function`` of matrices, applied to vectors as single columns."""
    return function(v[..., None])[..., 0]


class Ellipsoid(Quadric, Round):
    r"""Vectors with ``x'Bx = 1``, under a metric that serves as a preconditioner.

    The nearer the metric is to ``B``, the better a cost such as a Rayleigh quotient is conditioned. Only
    the metric is ever solved with, so choose one that is near ``B`` and cheap to invert.

    Set:
        :math:`\{x \in \mathbb{R}^n : x^\top B x = 1\}`. A point has the shape ``(n,)``.

    Metric:
        :math:`\langle u, v \rangle = u^\top M v`. The retraction rescales :math:`x + u`, and transport is
        its derivative. Only for ``metric=None`` is the retraction of second order, and are there
        ``expmap``, ``logmap``, distances and means.

    Cost:
        A projection, step, gradient or Hessian product takes at most two products with :math:`B` and two
        solves with :math:`M`, plus :math:`O(n)`. An inner product takes one product with :math:`M`.

    Source:
        Shustin and Avron, *Randomized Riemannian Preconditioning for Quadratically Constrained Problems*,
        section 3.

    Args:
        B: A positive definite ``(n, n)`` matrix or :class:`~torchriemann.linalg.Operator`.
        metric: :math:`M`, a matrix or operator like ``B``; by default ``B`` itself.

    Attributes:
        B: The constraint's matrix, as an operator.

    See Also:
        :class:`~torchriemann.GeneralizedStiefel`, :class:`~torchriemann.Sphere`

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> ellipse = tr.Ellipsoid(torch.diag(torch.tensor([4.0, 25.0])))
        >>> ellipse.projx(torch.eye(2))  # its two half axes
        tensor([[0.5000, 0.0000],
                [0.0000, 0.2000]])
    """

    name = "Ellipsoid"
    ndim = 1
    _requirement = "x'Bx must be 1"

    def tangent_dim(self, x: Tensor) -> int:
        return self.B.size - 1

    def _normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """``B x``, and the normal ``M^-1 B x`` scaled to make their product 1."""
        bx = _apply(self.B.matmul, x)
        normal = x if self.M is None else _apply(self.M.solve, bx)
        return bx, normal / dot(bx, normal)

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda u: _apply(self.metric.matmul, u)

    def projx(self, x: Tensor) -> Tensor:
        return self._normalised(direction_of(x))

    def _normalised(self, y: Tensor) -> Tensor:
        by = _apply(self.B.matmul, y)
        factor = nan_if_infinite(dot(y, by)).rsqrt()
        x = y * factor
        self.B.remember(x[..., None], (by * factor)[..., None])  # which saves the next method its product
        return x

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        bx, normal = self._normal(x)
        return u - normal * dot(bx, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._riesz(*self._normal(x), u)

    def _riesz(self, bx: Tensor, normal: Tensor, covector: Tensor) -> Tensor:
        """The tangent vector whose inner products with others are their plain products with ``covector``."""
        # Removing the multiplier's share first keeps the solve's error relative to the result.
        u = _apply(self.metric.solve, covector - bx * dot(normal, covector))
        return u - normal * dot(bx, u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        bx, normal = self._normal(x)
        multiplier = dot(normal, egrad)  # equals x'egrad - <x, grad>, as in the paper's equation (8)
        return lambda ehess, u: self._riesz(bx, normal, ehess - multiplier * _apply(self.B.matmul, u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        # Of second order only where M = B.
        return self._normalised(x + u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        # The derivative of the retraction that leads from x to y.
        by = _apply(self.B.matmul, y)
        return dot(by, x) * (v - y * dot(by, v))

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        return self.proju(x, _apply(self.metric.inverse_root, noise))

    def _is_off(self, x: Tensor) -> Tensor:
        return self._is_off_given(x, _apply(self.B.matmul, measurable(x)))

    def _is_off_given(self, x: Tensor, bx: Tensor) -> Tensor:
        """``_is_off``, given the product ``bx`` of ``x`` with ``B``."""
        error = (torch.linalg.vecdot(measurable(x).to(bx.dtype), bx) - 1).abs()
        if can_be_read(error) and (error <= LEAST_SLACK).all():  # the usual case needs no finer measure
            return error > LEAST_SLACK
        return self._violates_constraint(x[..., None], bx[..., None])

    def _squared_chords(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The chords' products with ``B`` give those of the points, so testing them takes no further one."""
        apart, opposite = x - y, x + y
        b_apart, b_opposite = _apply(self.B.matmul, apart), _apply(self.B.matmul, opposite)
        square = dot(apart, b_apart)[..., 0]
        if not points_are_trusted():
            bx = measurable(b_opposite).lerp(measurable(b_apart), 0.5)
            x_is_off = self._is_off_given(x, bx)
            if can_be_read(x_is_off) and x_is_off.any():
                self._both_admitted(x, y)  # a NaN or a huge y spoils bx too: name the one at fault
            square = refuse_off(square, x_is_off, "x", self)
            by = measurable(b_opposite) - bx
            square = refuse_off(square, self._is_off_given(y, by), "y", self)
        return square, dot(opposite, b_opposite)[..., 0]

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        return verdict(dot(x, _apply(self.B.matmul, x)) - 1, atol + rtol, "x'Bx is not 1")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        bu = _apply(self.B.matmul, u)
        return verdict(dot(x, bu), atol + rtol * safe_sqrt(dot(u, bu)), "x'Bu is not 0")
