"""Positive semidefinite matrices ``X = Y Y'`` of rank r, as the factor ``Y`` up to a rotation."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._checks import check_finite, check_int, check_tensor
from .._dtypes import widened
from ..kernels import sampled_entries
from ..kernels.tall import minus_product, overlap
from ..linalg import batched
from ..linalg.definite import is_positive_definite
from ..linalg.lyapunov import lyapunov
from ..linalg.spectrum import sym
from .base import INVARIANT_COLUMNS, HessianMap, Manifold
from .frames import identity_like, polar_factor
from .verdicts import Verdict

# So many roundings of a Gram matrix's trace, added to its diagonal, keep it definite when the factor's spare
# columns vanish. Solvers can then follow a cost to a minimum of lower rank.
SHIFT_ROUNDINGS = 4
# An eigenvalue of Y Y' that is lacking is raised to so many roundings of the largest, for each column.
FLOOR_ROUNDINGS = 16


def _of_unit_size(x: Tensor) -> Tensor:
    """So that its Gram matrix can neither overflow nor underflow."""
    return x / x.detach().abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)


def _horizontal(x: Tensor) -> Callable[[Tensor], Tensor]:
    """The map that removes a vector's part ``Y W`` with ``W`` skew, which only turns the factor."""
    x = _of_unit_size(x)
    gram = overlap(x, x)
    trace = gram.detach().diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None].clamp_min(1)
    solve = lyapunov(gram + SHIFT_ROUNDINGS * torch.finfo(x.dtype).eps * trace * identity_like(gram))

    def project(u: Tensor) -> Tensor:
        along = overlap(x, u)
        turn = solve(along - along.mT)
        return minus_product(u, x, (turn - turn.mT) / 2)

    return project


def _has_full_rank(x: Tensor) -> Tensor:
    x = _of_unit_size(widened(x.detach()))
    return is_positive_definite(x.mT @ x)


class FixedRankPSD(Manifold):
    r"""Positive semidefinite matrices of a fixed rank, held as one factor.

    It serves low-rank covariances, kernels and semidefinite programs. A cost must depend on the factor
    through :math:`Y Y^\top` alone. The rank may be more than the answer needs: the spare singular values
    then tend to zero. ``projx`` raises any that have got there to just above rounding.

    Set:
        :math:`\{Y Y^\top : Y \in \mathbb{R}^{n \times r} \text{ of rank } r\}`. A point is :math:`Y`, of
        shape ``(n, r)``, and :math:`YQ` is the same point for every orthogonal :math:`Q`.

    Metric:
        :math:`\langle U, V \rangle = \operatorname{tr}(U^\top V)`, on tangent vectors for which
        :math:`Y^\top U` is symmetric. The retraction and the exponential are the sum. The distance is that of
        Bures and Wasserstein, :math:`\min_Q \|Y_1 - Y_2 Q\|_F`.

    Cost:
        :math:`O(n r^2)` for projections, Hessian products, logarithms and distances, none of which forms the
        matrix. ``entries`` takes :math:`O(r)` for each entry, and ``from_matrix`` a full eigendecomposition.

    Source:
        Journée, Bach, Absil and Sepulchre, *Low-Rank Optimization on the Cone of Positive Semidefinite
        Matrices*, 2010.

    See Also:
        :class:`~torchriemann.SPD` for full rank, and :class:`~torchriemann.FixedRank` for matrices that are
        not symmetric. Rows on :class:`~torchriemann.Sphere` give a matrix with a unit diagonal.

    Example:
        The nearest matrix of rank 2 keeps the two largest eigenvalues:

        >>> import torch
        >>> import torchriemann as tr
        >>> A = torch.diag(torch.tensor([4.0, 3.0, 1.0, -2.0], dtype=torch.float64))
        >>> start = tr.FixedRankPSD().random(4, 2, dtype=A.dtype)
        >>> Y = tr.minimize(lambda Y: (Y @ Y.T - A).square().sum(), start).x.detach()
        >>> (Y @ Y.T).diagonal().round(decimals=3).tolist()
        [4.0, 3.0, 0.0, 0.0]
    """

    name = "FixedRankPSD"
    ndim = 2
    _requirement = "it must be finite"

    def entries(self, x: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
        """Compute ``(Y @ Y.T)[rows, cols]`` without forming the matrix. It is differentiable.

        Args:
            x: One point, ``(n, r)``.
            rows: Integer indices below ``n``, of any shape.
            cols: Integer indices below ``n``, of the same shape.

        Returns:
            The entries, in the shape of ``rows``.
        """
        return sampled_entries(x, x, rows, cols)

    def from_matrix(self, matrix: Tensor, rank: int) -> Tensor:
        """The best approximation of a matrix by a positive semidefinite one of this rank, as a point.

        Args:
            matrix: ``(..., n, n)``. Only its symmetric part is read.
            rank: The rank ``r``, at most ``n``.

        Returns:
            Points, ``(..., n, r)``, with orthogonal columns from the longest down.

        Raises:
            ValueError: If ``matrix`` is not square and finite, if it has no positive eigenvalue, or if
                ``rank`` is too large.
        """
        check_tensor("matrix", matrix)
        is_square = matrix.ndim >= 2 and matrix.shape[-1] == matrix.shape[-2]
        if not is_square or check_int("rank", rank) > matrix.shape[-1]:
            raise ValueError(
                f"matrix must be square, and rank at most its size; got {tuple(matrix.shape)} and {rank}."
            )
        check_finite("matrix", matrix)
        values, vectors = (part.flip(-1)[..., :rank] for part in batched.eigh(sym(widened(matrix))))
        if not (values[..., 0] > 0).all():
            raise ValueError("matrix has no positive eigenvalue. Check its sign, or use manifold.random.")
        return (vectors * _floored(values)[..., None, :].sqrt()).to(matrix.dtype)

    def tangent_dim(self, x: Tensor) -> int:
        n, r = x.shape[-2:]
        return n * r - r * (r - 1) // 2

    def invariant(self, x: Tensor) -> Tensor:
        # Y Y' on a few fixed columns, which keeps it small.
        return x @ x[..., :INVARIANT_COLUMNS, :].mT

    def projx(self, x: Tensor) -> Tensor:
        self.assert_check_point(x)
        check_finite("x", x)
        is_point = _has_full_rank(x)
        if is_point.all():
            return x
        left, values, right = torch.linalg.svd(widened(x.detach()), full_matrices=False)
        largest = values[..., :1]
        if not (largest > 0).all():
            raise ValueError("x is zero, and gives no scale for a factor. Use manifold.random instead.")
        lacking = largest * _floored((values / largest).square()).sqrt() - values
        lifted = x + ((left * lacking[..., None, :]) @ right).to(x.dtype)
        return torch.where(is_point[..., None, None], x, lifted)

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        return noise * noise.shape[-1] ** -0.5  # so that the diagonal of Y Y' is about 1

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return _horizontal(x)(u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        project = _horizontal(x)
        return lambda ehess, u: project(ehess)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._admitted("x", x) + u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = self._both_admitted(x, y)
        return y @ polar_factor(_of_unit_size(y).mT @ _of_unit_size(x)) - x

    def _is_off(self, x: Tensor) -> Tensor:
        """The distance is right for factors of any rank."""
        self.assert_check_point(x)
        return ~x.detach().isfinite().all((-2, -1))

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) >= 2 and shape[-2] >= shape[-1] > 0:
            return True, None
        return False, f"{name} must have shape (..., n, r) with n >= r, got {tuple(shape)}"

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        return (True, None) if _has_full_rank(x).all() else (False, "it has dependent columns")


def _floored(values: Tensor) -> Tensor:
    """Eigenvalues from the largest down, with none lost in its rounding."""
    floor = FLOOR_ROUNDINGS * values.shape[-1] * torch.finfo(values.dtype).eps * values[..., :1]
    return torch.maximum(values, floor)
