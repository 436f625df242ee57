"""Symmetric positive definite matrices, under one of three metrics."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import check_choice
from .._complex import real_products, squared_moduli
from ..linalg.definite import is_positive_definite
from ..linalg.functions import expm, floor_eigenvalues
from ..linalg.spectrum import sym
from .arithmetic import keep_dims
from .base import HessianMap, Manifold
from .membership import frobenius, measurable, slack
from .spd_metrics import METRICS, Metric
from .verdicts import Verdict, square_verdict, verdict

# ``projx`` raises eigenvalues to this many roundings of the largest, for each row. Putting the matrix
# together again moves them by less, so that it can still be factored.
FLOOR_ROUNDINGS = 16


class SPD(Manifold):
    r"""Symmetric positive definite matrices, such as covariances, under one of three metrics.

    No tolerance depends on the matrices' units. ``projx`` takes the symmetric part and, unless that is
    positive definite, raises its eigenvalues just clear of rounding.

    Set:
        :math:`\{X \in \mathbb{R}^{n \times n} : X = X^\top,\ X \succ 0\}`. A point has the shape ``(n, n)``,
        and the tangent vectors are the symmetric matrices. Complex points and vectors are Hermitian.

    Metric:
        - ``"affine-invariant"`` is :math:`\langle U, V \rangle = \operatorname{tr}(X^{-1} U X^{-1} V)`.
          Distances do not change under :math:`X \mapsto A X A^\top`. The retraction is
          :math:`X + U + U X^{-1} U / 2`, and transport is parallel.
        - ``"log-euclidean"`` is flat in :math:`\log X`, so the distance is
          :math:`\|\log X - \log Y\|_F` and the mean has a closed form. The retraction is the exponential,
          and transport is parallel.
        - ``"bures-wasserstein"`` is :math:`\langle U, V \rangle = \operatorname{tr}(S V) / 2`, where
          :math:`S X + X S = U`. The distance is that of optimal transport between centred Gaussians. The
          retraction is the exponential, and transport is parallel to first order.

    Cost:
        :math:`O(n^3)`. Affine-invariant inner products and steps need only a Cholesky factor. Logarithms,
        distances and transport, and the other metrics' steps, need an eigendecomposition.

    Source:
        - Pennec, Fillard and Ayache, *A Riemannian Framework for Tensor Computing*, 2006.
        - Arsigny, Fillard, Pennec and Ayache, *Geometric Means in a Novel Vector Space Structure on
          Symmetric Positive-Definite Matrices*, 2007.
        - Bhatia, Jain and Lim, *On the Bures-Wasserstein Distance between Positive Definite Matrices*, 2019.

    Args:
        metric: ``"affine-invariant"``, ``"log-euclidean"`` or ``"bures-wasserstein"``.

    See Also:
        :class:`~torchriemann.nn.BiMap`, :func:`~torchriemann.linalg.logm`

    Example:
        The metric decides what lies halfway between the variances 1 and 9:

        >>> import torch
        >>> import torchriemann as tr
        >>> x, y = torch.eye(2), 9 * torch.eye(2)
        >>> for metric in ("affine-invariant", "bures-wasserstein"):
        ...     print(metric, round(float(tr.SPD(metric).geodesic(0.5, x, y)[0, 0]), 3))
        affine-invariant 3.0
        bures-wasserstein 4.0
    """

    name = "SPD"
    ndim = 2
    allows_complex = True
    _requirement = "it must be symmetric, or Hermitian if complex"

    def __init__(self, metric: str = "affine-invariant") -> None:
        super().__init__()
        check_choice("metric", metric, METRICS)
        self.metric = metric

    def at(self, x: Tensor) -> Metric:
        """The geometry at ``x``, for several operations that share one factorization.

        Args:
            x: Points, ``(..., n, n)``. They are not tested for symmetry.

        Returns:
            An object whose ``lift(u)`` maps symmetric tangent vectors to ``(..., n, n)`` matrices with the
            same inner products in the Frobenius sense, and whose ``lifted_log(y)`` is the lift of
            ``logmap(x, y)``.
        """
        return METRICS[self.metric](x)

    def tangent_dim(self, x: Tensor) -> int:
        n = x.shape[-1]
        return n * n if x.is_complex() else n * (n + 1) // 2

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        here = self.at(x)
        lifted_u = here.lift(sym(u))
        lifted_v = lifted_u if v is None or v is u else here.lift(sym(v))
        return keep_dims(real_products(lifted_u, lifted_v).sum((-2, -1)), 2, keepdim)

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return self.at(x).lower

    def projx(self, x: Tensor) -> Tensor:
        self.assert_check_point(x)
        size = x.detach().abs().sum(-1).amax(-1)  # the largest row sum, which bounds the eigenvalues
        if (size == 0).any():
            raise ValueError(
                "x is zero, and gives no scale for a positive definite matrix. Start from torch.eye."
            )
        is_definite = is_positive_definite(sym(x.detach()))[..., None, None]
        floor = FLOOR_ROUNDINGS * x.shape[-1] * torch.finfo(x.dtype).eps * size
        return torch.where(is_definite, sym(x), sym(floor_eigenvalues(x, floor)))

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        return sym(expm(noise / noise.shape[-1] ** 0.5))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(u).expand(torch.broadcast_shapes(x.shape, u.shape))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(self.at(x).gradient(sym(u)))

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        here = self.at(x)
        egrad = sym(egrad)
        return lambda ehess, u: sym(here.hessian(egrad, sym(ehess), u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(self.at(x).retract(sym(u)))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(self.at(self._admitted("x", x)).exp(sym(u)))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = self._both_admitted(x, y)
        return sym(self.at(x).log(y))

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        x, y = self._both_admitted(x, y)
        return keep_dims(squared_moduli(self.at(x).lifted_log(y)).sum((-2, -1)), 2, keepdim)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        # Parallel transport along the geodesic; for Bures-Wasserstein, its first-order approximation.
        return sym(self.at(x).transport(y, sym(v)))

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        here = self.at(x)
        y = sym(here.retract(sym(u)))
        return y, sym(here.transport(y, sym(v)))

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        return sym(self.at(x).from_noise(noise))

    def mean_guess(self, points: Tensor, weights: Tensor) -> tuple[Tensor, bool]:
        """The start from which :func:`~torchriemann.manifolds.frechet_mean` looks for the mean.

        Args:
            points: ``(count, ..., n, n)``.
            weights: ``(count,)``, summing to 1.

        Returns:
            The start, ``(..., n, n)``, and whether it is the mean already. It is so in the log-Euclidean
            metric; in the others it is the arithmetic mean.
        """
        weights = weights.reshape(weights.shape + (1,) * (points.ndim - 1))
        mean, exact = METRICS[self.metric].mean_guess(points, weights)
        return sym(mean), exact

    def _is_off(self, x: Tensor) -> Tensor:
        """Asymmetry alone: the factorizations refuse what is not finite or not positive definite."""
        self.assert_check_point(x)
        allowed = slack(x.dtype)
        x = measurable(x)
        x = x / x.abs().amax((-2, -1), keepdim=True)  # so that no square leaves the dtype's range
        return frobenius(x - x.mH) > 2 * allowed * frobenius(x)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        return square_verdict(shape, name)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        is_symmetric, reason = self._check_vector_on_tangent(x, x, atol=atol, rtol=rtol)
        if not is_symmetric:
            return False, reason
        positive = is_positive_definite(x)
        if not positive.all():
            place = f" at index {(~positive).nonzero()[0].tolist()}" if positive.ndim else ""
            return False, f"the matrix{place} is not positive definite"
        return True, None

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        what = "it is not Hermitian" if u.is_complex() else "it is not symmetric"
        return verdict(u - u.mH, (atol + rtol) * u.abs().amax((-2, -1), keepdim=True), what)

    def extra_repr(self) -> str:
        return self.metric
