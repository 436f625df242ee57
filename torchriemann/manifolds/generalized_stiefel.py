"""The generalized Stiefel manifold ``X'BX = I`` under the metric ``<U, V> = tr(U'MV)``.

The normal space is ``M^-1 B X S`` for symmetric ``S``, so a projection solves one k x k Lyapunov equation.
"""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.batched import inverse_root_by_newton
from ..linalg.definite import is_positive_definite
from ..linalg.functions import powm
from ..linalg.lyapunov import lyapunov
from ..linalg.spectrum import NotPositiveDefinite, sym
from .arithmetic import safe_sqrt
from .base import HessianMap
from .frames import stiefel_geodesic
from .membership import measurable
from .quadric import Quadric
from .verdicts import Verdict, verdict

# A projection that still misses the constraint by this much came from columns that are all but dependent.
FAILED_PROJECTION = 1e-2


class GeneralizedStiefel(Quadric):
    r"""Matrices with ``X'BX = I``, the constraint of generalized eigenproblems such as CCA and LDA.

    As on :class:`~torchriemann.Ellipsoid`, the metric serves as a preconditioner: choose one that is near
    ``B`` and cheap to invert. ``projx`` gives the nearest point in the norm of ``B``.

    Set:
        :math:`\{X \in \mathbb{R}^{n \times k} : X^\top B X = I\}`. A point has the shape ``(n, k)``, with
        :math:`k \le n`.

    Metric:
        :math:`\langle U, V \rangle = \operatorname{tr}(U^\top M V)`. The retraction is the polar factor of
        :math:`X + U` in the inner product of :math:`B`. Only for ``metric=None`` is it of second order, and
        is there ``expmap``. There is no closed form for ``logmap``, the distance or the mean.

    Cost:
        A projection of a vector, a step, a gradient or a Hessian product takes at most two products with
        :math:`B` and two solves with :math:`M`, each on :math:`k` columns, plus :math:`O(n k^2)`. Steps and
        transport take no solve.

    Source:
        The ellipsoid of Shustin and Avron, *Randomized Riemannian Preconditioning for Quadratically
        Constrained Problems*, extended to :math:`k` columns.

    Args:
        B: A positive definite ``(n, n)`` matrix or :class:`~torchriemann.linalg.Operator`.
        metric: :math:`M`, a matrix or operator like ``B``; by default ``B`` itself.

    Attributes:
        B: The constraint's matrix, as an operator.

    See Also:
        :class:`~torchriemann.Stiefel`, :class:`~torchriemann.CCA`, :class:`~torchriemann.LDA`

    Example:
        With a covariance as ``B``, a point gives uncorrelated features of unit variance:

        >>> import torch
        >>> import torchriemann as tr
        >>> data = torch.randn(200, 5, dtype=torch.float64)
        >>> x = tr.GeneralizedStiefel(data.T.cov()).random(5, 2)
        >>> torch.allclose((data @ x).T.cov(), torch.eye(2, dtype=torch.float64))
        True
    """

    name = "GeneralizedStiefel"
    ndim = 2
    _requirement = "X'BX must be the identity"

    def tangent_dim(self, x: Tensor) -> int:
        d, k = x.shape[-2:]
        return d * k - k * (k + 1) // 2

    def _normals(self, x: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """``B X``, ``M^-1 B X``, and the map from ``X'BU`` to the ``S`` of the normal part of ``U``."""
        bx = self.B.matmul(x)
        if self.M is None:
            return bx, x, sym
        normals = self.M.solve(bx)
        solve = lyapunov(sym(bx.mT @ normals))
        return bx, normals, lambda overlap: solve(overlap + overlap.mT)

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return self.metric.matmul

    def projx(self, x: Tensor) -> Tensor:
        with contextlib.suppress(NotPositiveDefinite):
            y = self._polar(self._polar(x))  # the first round loses the square of the condition number
            has_arrived, _ = self._check_point_on_manifold(y, atol=FAILED_PROJECTION, rtol=0)
            # Two rounds can also make a point out of the rounding errors of dependent columns.
            if has_arrived and is_positive_definite(x.mT @ x).all():
                return y
        raise ValueError("x must be finite and have independent columns. Use manifold.random instead.")

    def _polar(self, y: Tensor, *, may_wait: bool = True) -> Tensor:
        """The nearest point in the norm of ``B``. Dependent columns raise, or without a wait give NaN."""
        by = self.B.matmul(y)
        factor = powm(y.mT @ by, -0.5) if may_wait else inverse_root_by_newton(sym(y.mT @ by))
        x = y @ factor
        self.B.remember(x, by @ factor)  # which saves the next method its product
        return x

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        bx, normals, coefficients = self._normals(x)
        return u - normals @ coefficients(bx.mT @ u)

    def _riesz(self, x: Tensor) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """The maps from a covector to its tangent vector, and to its Lagrange multiplier."""
        bx, normals, coefficients = self._normals(x)

        def multiplier(covector: Tensor) -> Tensor:
            return coefficients(normals.mT @ covector)

        def tangent(covector: Tensor) -> Tensor:
            # Removing the multiplier's share first keeps the solve's error relative to the result.
            u = self.metric.solve(covector - bx @ multiplier(covector))
            return u - normals @ coefficients(bx.mT @ u)

        return tangent, multiplier

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        tangent, _ = self._riesz(x)
        return tangent(u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        tangent, multiplier = self._riesz(x)
        weights = sym(multiplier(egrad))
        return lambda ehess, u: tangent(ehess - self.B.matmul(u) @ weights)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        # Of second order only where M = B.
        return self._polar(x + u, may_wait=x.is_cpu or not x.numel())

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        # Projection along Y S, which needs no solve with the metric.
        return v - y @ sym(self.B.matmul(y).mT @ v)

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        return self.proju(x, self.metric.inverse_root(noise))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        self._require_geodesics("expmap")
        return stiefel_geodesic(self._admitted("x", x), u, self.B.matmul(u))

    def _is_off(self, x: Tensor) -> Tensor:
        return self._violates_constraint(x, self.B.matmul(measurable(x)))

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return verdict(x.mT @ self.B.matmul(x) - identity, atol + rtol * identity, "X'BX is not the identity")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        bu = self.B.matmul(u)
        size = safe_sqrt((u * bu).sum((-2, -1), keepdim=True))
        return verdict(sym(x.mT @ bu), atol + rtol * size, "X'BU is not skew-symmetric")
