"""The ellipsoid ``x'Bx = 1`` under the metric ``<u, v> = u'Mv``.

Shustin and Avron, "Randomized Riemannian Preconditioning for Quadratically Constrained Problems",
section 3. The metric is the preconditioner: the nearer M is to B, the better a cost is conditioned.
Each method costs at most two products with B and two solves with M.
"""

from collections.abc import Callable

from torch import Tensor

from .base import HessianMap, Verdict, dot, safe_sqrt, verdict
from .quadric import Quadric
from .round import Round, direction_of


def _apply(function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    return function(v[..., None])[..., 0]


class Ellipsoid(Quadric, Round):
    """Vectors with ``x'Bx = 1``. ``B`` and ``metric`` are matrices or operators; None means ``M = B``."""

    name = "Ellipsoid"
    ndim = 1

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
        factor = dot(y, by).rsqrt()
        x = y * factor
        self.B.remember(x[..., None], (by * factor)[..., None])
        return x

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        bx, normal = self._normal(x)
        return u - normal * dot(bx, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._riesz(*self._normal(x), u)

    def _riesz(self, bx: Tensor, normal: Tensor, covector: Tensor) -> Tensor:
        # Removing the multiplier's share first keeps the solve's error relative to the result.
        u = _apply(self.metric.solve, covector - bx * dot(normal, covector))
        return u - normal * dot(bx, u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        bx, normal = self._normal(x)
        multiplier = dot(normal, egrad)  # equals x'egrad - <x, grad>, as in the paper's equation (8)
        return lambda ehess, u: self._riesz(bx, normal, ehess - multiplier * _apply(self.B.matmul, u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Normalises ``x + u``; of second order only where ``M = B``."""
        return self._normalised(x + u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """The derivative of the retraction that leads from ``x`` to ``y``."""
        by = _apply(self.B.matmul, y)
        return dot(by, x) * (v - y * dot(by, v))

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        return self.proju(x, _apply(self.metric.inverse_root, noise))

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        return verdict(dot(x, _apply(self.B.matmul, x)) - 1, atol + rtol, "x'Bx is not 1")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        bu = _apply(self.B.matmul, u)
        return verdict(dot(x, bu), atol + rtol * safe_sqrt(dot(u, bu)), "x'Bu is not 0")
