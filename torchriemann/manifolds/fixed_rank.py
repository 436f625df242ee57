"""Matrices ``X = L R'`` of rank r, as factors under the preconditioned quotient metric."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._caching import cached_property
from .._checks import check_finite, check_int, check_tensor
from ..kernels import sampled_entries
from ..kernels.tall import minus_product
from ..linalg.definite import cholesky, is_positive_definite
from ..linalg.spectrum import sym
from .base import INVARIANT_COLUMNS, HessianMap, Manifold
from .frames import identity_like
from .verdicts import Verdict


def stacked(left: Tensor, right: Tensor) -> Tensor:
    """The point, or the vector, that has these two parts."""
    return torch.cat([left, right], dim=-2)


class Factors:
    """The factors at one point, with their Gram matrices.

    Each pair of ``r x r`` matrices holds first the one that multiplies a vector's left part, which comes
    from ``R``, and then the one for its right part, which comes from ``L``.
    """

    def __init__(self, manifold: "FixedRank", x: Tensor) -> None:
        self.split = manifold.factors
        self.L, self.R = self.split(x)
        self.grams = [self.R.mT @ self.R, self.L.mT @ self.L]

    @cached_property
    def inverse_roots(self) -> list[Tensor]:
        roots = [cholesky(gram, "The Gram matrix of each factor of FixedRank") for gram in self.grams]
        return [torch.linalg.solve_triangular(root, identity_like(root), upper=False) for root in roots]

    @cached_property
    def inverse_grams(self) -> list[Tensor]:
        return [root.mT @ root for root in self.inverse_roots]

    def times(self, u: Tensor, pair: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The two parts of ``u``, each times its matrix of the ``pair``."""
        left, right = self.split(u)
        return left @ pair[0], right @ pair[1]

    def horizontal(self, left: Tensor, right: Tensor) -> Tensor:
        """Removes the part ``(L A, -R A')``, which only changes the factorization."""
        inverse_of_r, inverse_of_l = self.inverse_grams
        A = (inverse_of_l @ (self.L.mT @ left) - (right.mT @ self.R) @ inverse_of_r) / 2
        return stacked(minus_product(left, self.L, A), minus_product(right, self.R, -A.mT))

    def gradient(self, egrad: Tensor) -> Tensor:
        return self.horizontal(*self.times(egrad, self.inverse_grams))


class FixedRank(Manifold):
    r"""Matrices of a fixed rank, held as two factors, for problems such as matrix completion.

    A cost must depend on the factors through their product alone. Replacing them by :math:`LG` and
    :math:`RG^{-\top}` then changes no optimizer's step, so they need no balancing.

    Set:
        :math:`\{L R^\top : L \in \mathbb{R}^{m \times r},\ R \in \mathbb{R}^{n \times r}
        \text{ of rank } r\}`. A point has the shape ``(m + n, r)``, with :math:`L` stacked on :math:`R`.
        Any factors of full rank are a point, so ``projx`` only tests them.

    Metric:
        :math:`\langle U, V \rangle = \operatorname{tr}(U_L^\top V_L R^\top R)
        + \operatorname{tr}(U_R^\top V_R L^\top L)`, which preconditions least squares. The retraction is the
        sum. There is no ``expmap``, ``logmap``, distance or mean.

    Cost:
        :math:`O((m + n) r^2)` for projections, gradients, inner products and Hessian products, none of which
        forms the matrix. ``entries`` takes :math:`O(r)` for each entry, and ``from_matrix`` a full SVD.

    Source:
        Mishra, Apuroop and Sepulchre, *A Riemannian Geometry for Low-Rank Matrix Completion*,
        arXiv:1211.1550.

    Args:
        m: The rows of the matrix.
        n: Its columns. The rank is no argument, since the point's shape gives it.

    See Also:
        :class:`~torchriemann.nn.LowRankLinear`

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> manifold = tr.FixedRank(30, 20)
        >>> x = manifold.random(30 + 20, 3)
        >>> L, R = manifold.factors(x)
        >>> rows, cols = torch.tensor([0, 7]), torch.tensor([5, 19])
        >>> torch.allclose(manifold.entries(x, rows, cols), (L @ R.T)[rows, cols], atol=1e-5)
        True
    """

    name = "FixedRank"
    ndim = 2

    def __init__(self, m: int, n: int) -> None:
        super().__init__()
        self.m, self.n = check_int("m", m), check_int("n", n)

    def factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Split points, or tangent vectors, into their two factors.

        Args:
            x: ``(..., m + n, r)``.

        Returns:
            ``L`` of shape ``(..., m, r)`` and ``R`` of shape ``(..., n, r)``, as views of ``x``.
        """
        left, right = x.split([self.m, self.n], dim=-2)
        return left, right

    def entries(self, x: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
        """Compute ``(L @ R.T)[rows, cols]`` without forming the matrix. It is differentiable.

        Args:
            x: One point, ``(m + n, r)``.
            rows: Integer indices below ``m``, of any shape.
            cols: Integer indices below ``n``, of the same shape.

        Returns:
            The entries, in the shape of ``rows``.
        """
        return sampled_entries(*self.factors(x), rows, cols)

    def from_matrix(self, matrix: Tensor, rank: int) -> Tensor:
        """The best approximation of a matrix by one of this rank, as a point.

        Args:
            matrix: ``(..., m, n)``.
            rank: The rank ``r``, at most the smaller of ``m`` and ``n``.

        Returns:
            Points, ``(..., m + n, r)``, whose two factors share the singular values equally.

        Raises:
            ValueError: If ``matrix`` has another shape, or ``rank`` is too large.
        """
        check_tensor("matrix", matrix)
        if matrix.shape[-2:] != (self.m, self.n) or check_int("rank", rank) > min(self.m, self.n):
            raise ValueError(f"matrix must be {self.m} x {self.n}, and rank at most the smaller of those.")
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        singular_vectors = stacked(left[..., :rank], right[..., :rank, :].mT)
        return self.projx(singular_vectors * values[..., None, :rank].sqrt())

    def _at(self, x: Tensor) -> Factors:
        return Factors(self, x)

    def tangent_dim(self, x: Tensor) -> int:
        return (self.m + self.n - x.shape[-1]) * x.shape[-1]

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        here = self._at(x)
        return lambda u: stacked(*here.times(u, here.grams))

    def invariant(self, x: Tensor) -> Tensor:
        # L R' on a few fixed columns, which keeps it small.
        left, right = self.factors(x)
        return left @ right[..., :INVARIANT_COLUMNS, :].mT

    def projx(self, x: Tensor) -> Tensor:
        # Any factors of full rank are a point already.
        self.assert_check_point(x)
        check_finite("x", x)
        if x.is_meta:
            return x
        has_full_rank, _ = self._check_point_on_manifold(x)
        if not has_full_rank:
            raise ValueError(
                "x must have factors with independent columns. Lower the rank, or use manifold.random."
            )
        return x

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        return noise * noise.shape[-1] ** -0.25  # so that the entries of L R' have unit variance

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._at(x).horizontal(*self.factors(u))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._at(x).gradient(u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        # Koszul's formula for the metric on the factors, projected to the horizontal space.
        here = self._at(x)
        L, R = here.L, here.R
        grad_l, grad_r = here.times(egrad, here.inverse_grams)
        # Half the rates at which the two Gram matrices change along the gradient.
        rate_of_r, rate_of_l = sym(R.mT @ grad_r), sym(L.mT @ grad_l)

        def apply(ehess: Tensor, u: Tensor) -> Tensor:
            u_l, u_r = self.factors(u)
            ehess_l, ehess_r = self.factors(ehess)
            left = ehess_l + u_l @ rate_of_r - grad_l @ sym(R.mT @ u_r) - L @ sym(u_r.mT @ grad_r)
            right = ehess_r + u_r @ rate_of_l - grad_r @ sym(L.mT @ u_l) - R @ sym(u_l.mT @ grad_l)
            return here.horizontal(left @ here.inverse_grams[0], right @ here.inverse_grams[1])

        return apply

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        here = self._at(x)
        return here.horizontal(*here.times(noise, here.inverse_roots))

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        rows = self.m + self.n
        full_rank = min(self.m, self.n)
        if len(shape) >= 2 and shape[-2] == rows and 0 < shape[-1] <= full_rank:
            return True, None
        return False, f"{name} must have shape (..., {rows}, r) with r <= {full_rank}, got {tuple(shape)}"

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        return (True, None) if self._has_full_rank(x).all() else (False, "a factor has dependent columns")

    def _has_full_rank(self, x: Tensor) -> Tensor:
        return is_positive_definite(torch.stack(Factors(self, x).grams)).all(0)

    def extra_repr(self) -> str:
        return f"m={self.m}, n={self.n}"
