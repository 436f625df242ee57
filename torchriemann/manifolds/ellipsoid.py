"""The ellipsoid ``x'Bx = 1`` under the metric ``<u, v> = u'Mv``.

Shustin and Avron, "Randomized Riemannian Preconditioning for Quadratically Constrained Problems",
section 3. The metric is the preconditioner: the nearer M is to B, the better a cost is conditioned.
Each method costs at most two products with B and two solves with M.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .base import HessianMap, Verdict, safe_sqrt, verdict
from .quadric import Quadric


def _apply(function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    return function(v[..., None])[..., 0]


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1, keepdim=True)


class Ellipsoid(Quadric):
    """Vectors with ``x'Bx = 1``. ``B`` and ``metric`` are matrices or operators; None means ``M = B``."""

    name = "Ellipsoid"
    ndim = 1

    def tangent_dim(self, x: Tensor) -> int:
        return self.B.size - 1

    def _normal(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """``B x``, and the normal ``M^-1 B x`` scaled to make their product 1."""
        bx = _apply(self.B.matmul, x)
        normal = x if self.M is None else _apply(self.M.solve, bx)
        return bx, normal / _dot(bx, normal)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        value = _dot(u if v is None else v, _apply(self.metric.matmul, u))
        value = value.expand(torch.broadcast_shapes(value.shape, (*x.shape[:-1], 1)))
        return value if keepdim else value[..., 0]

    def projx(self, x: Tensor) -> Tensor:
        size = x.detach().abs().amax(-1, keepdim=True)
        if not ((size > 0) & size.isfinite()).all():
            raise ValueError(
                "x must be finite and non-zero to have a direction. Use manifold.random instead."
            )
        return self._normalised(x / size)

    def _normalised(self, y: Tensor) -> Tensor:
        by = _apply(self.B.matmul, y)
        factor = _dot(y, by).rsqrt()
        x = y * factor
        self.B.remember(x[..., None], (by * factor)[..., None])
        return x

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        bx, normal = self._normal(x)
        return u - normal * _dot(bx, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._riesz(*self._normal(x), u)

    def _riesz(self, bx: Tensor, normal: Tensor, covector: Tensor) -> Tensor:
        # Removing the multiplier's share first keeps the solve's error relative to the result.
        u = _apply(self.metric.solve, covector - bx * _dot(normal, covector))
        return u - normal * _dot(bx, u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        bx, normal = self._normal(x)
        multiplier = _dot(normal, egrad)  # equals x'egrad - <x, grad>, as in the paper's equation (8)
        return lambda ehess, u: self._riesz(bx, normal, ehess - multiplier * _apply(self.B.matmul, u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Normalises ``x + u``; of second order only where ``M = B``."""
        return self._normalised(x + u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """The derivative of the retraction that leads from ``x`` to ``y``."""
        by = _apply(self.B.matmul, y)
        return _dot(by, x) * (v - y * _dot(by, v))

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        return self.proju(x, _apply(self.metric.inverse_root, noise))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        self._require_natural_metric("expmap")
        angle = self.norm(x, u, keepdim=True)
        return x * angle.cos() + u * torch.sinc(angle / torch.pi)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.proju(x, y - x) / torch.sinc(self.dist(x, y, keepdim=True) / torch.pi)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        self._require_natural_metric("The distance")
        return 2 * torch.atan2(self.norm(x, x - y, keepdim=keepdim), self.norm(x, x + y, keepdim=keepdim))

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        return verdict(_dot(x, _apply(self.B.matmul, x)) - 1, atol + rtol, "x'Bx is not 1")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        bu = _apply(self.B.matmul, u)
        return verdict(_dot(x, bu), atol + rtol * safe_sqrt(_dot(u, bu)), "x'Bu is not 0")
