"""Tensors of a fixed CP rank, as factors under the preconditioned quotient metric."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

from .._checks import check_alike, check_finite, check_index_dtype, check_int, check_tensor, is_list
from .._dtypes import widened
from .._precision import in_full_float32
from ..kernels import khatri_rao, khatri_rao_matmul, sampled_entries
from ..kernels.bounds import checked_index
from ..linalg.definite import is_positive_definite
from .base import INVARIANT_COLUMNS, HessianMap, Manifold
from .cp_factors import CPFactors, even_cut, factors_at
from .cp_least_squares import SquaredError
from .cp_start import first_factors
from .verdicts import Verdict


class CP(Manifold):
    r"""Tensors that are a sum of :math:`r` outer products, held as one factor for each mode.

    It serves the canonical polyadic decomposition, also called PARAFAC, and tensor completion. A cost must
    depend on the factors through their tensor alone. Moving a term's scale from one of its columns to
    another then changes no optimizer's step, so they need no balancing.

    Set:
        The sums :math:`\sum_c A_1[:, c] \otimes \dots \otimes A_q[:, c]`, for factors of ``n_k x r``.
        A point has the shape ``(sum(shape), r)``, with the factors stacked in order. The Khatri-Rao product
        of all factors but any one must have independent columns, and ``projx`` only tests that. The rank may
        exceed the modes' lengths.

    Metric:
        :math:`\langle U, V \rangle = \sum_k \operatorname{tr}(U_k^\top V_k W_k)`, where :math:`W_k` is the
        entrywise product of the other factors' Gram matrices. It preconditions least squares: the gradient
        points to where alternating least squares would put each factor. The retraction is the sum. There is
        no ``expmap``, ``logmap``, distance or mean.

    Cost:
        :math:`O(r^2 \sum_k n_k + q r^3)` for projections, gradients, inner products and Hessian products,
        none of which forms the tensor.

    Source:
        Dong, Gao, Guan and Glineur, *New Riemannian Preconditioned Algorithms for Tensor Completion via
        Polyadic Decomposition*, arXiv:2101.11108, has this metric with a damping term, and no quotient.

    Args:
        shape: The tensor's, of three or more modes. The rank is no argument, since a point's shape gives it.

    See Also:
        :class:`~torchriemann.FixedRank` is the same for matrices.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> manifold = tr.CP((6, 5, 4))
        >>> tensor = manifold.to_tensor(manifold.random(6 + 5 + 4, 2, dtype=torch.float64))
        >>> start = tr.ManifoldParameter(manifold.from_tensor(tensor, 2), manifold)
        >>> result = tr.minimize(manifold.least_squares(tensor), start)
        >>> torch.allclose(manifold.to_tensor(result.x), tensor, atol=1e-5)
        True
        >>> [tuple(factor.shape) for factor in manifold.factors(result.x)]
        [(6, 2), (5, 2), (4, 2)]
    """

    name = "CP"
    ndim = 2

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        if not is_list(shape) or len(shape) < 3:
            raise ValueError(
                f"shape must list the lengths of three or more modes, got {shape!r}. For a matrix, use "
                "FixedRank(m, n)."
            )
        self.shape = tuple(check_int("each length in shape", length) for length in shape)

    def factors(self, x: Tensor) -> tuple[Tensor, ...]:
        """Split points, or tangent vectors, into their factors.

        Args:
            x: ``(..., sum(shape), r)``.

        Returns:
            One ``(..., n_k, r)`` view of ``x`` for each mode.
        """
        check_tensor("x", x)
        if x.ndim < 2 or x.shape[-2] != sum(self.shape):
            raise ValueError(f"x must have shape (..., {sum(self.shape)}, r), got {tuple(x.shape)}.")
        return tuple(x.split(list(self.shape), dim=-2))

    def to_tensor(self, x: Tensor) -> Tensor:
        """Form the tensors that points stand for. It is differentiable.

        Args:
            x: Points, ``(..., sum(shape), r)``.

        Returns:
            ``(..., *shape)``.
        """
        factors = self.factors(x)
        if x.ndim > 2:
            return _outer_sums(factors)
        return khatri_rao_matmul(factors, x.new_ones(x.shape[-1])).reshape(self.shape)

    def entries(self, x: Tensor, *indices: Tensor) -> Tensor:
        """Compute ``to_tensor(x)[indices]`` without forming the tensor. It is differentiable.

        Args:
            x: One point, ``(sum(shape), r)``.
            *indices: For each mode, integer indices below its length. All have one shape, which may be any.

        Returns:
            The entries, in that shape.

        Raises:
            ValueError: If the indices differ in shape or are out of range, or if a mode has none.
        """
        factors, flat = self._factors_of_one(x), self._checked_indices(x, indices)
        cut = even_cut(self.shape)
        halves = slice(None, cut), slice(cut, None)
        # The kernel reads two tables of rows. They pay while they are shorter than the list of entries.
        if x.is_cpu and max(math.prod(self.shape[half]) for half in halves) <= len(flat[0]):
            left, right = (khatri_rao(*factors[half]) for half in halves)
            rows, cols = (_merged_index(flat[half], self.shape[half]) for half in halves)
            return sampled_entries(left, right, rows, cols).reshape(indices[0].shape)
        product = factors[0].index_select(0, flat[0])
        for factor, index in zip(factors[1:], flat[1:], strict=True):
            product = product * factor.index_select(0, index)
        return product.sum(-1).reshape(indices[0].shape)

    def _factors_of_one(self, x: Tensor) -> tuple[Tensor, ...]:
        factors = self.factors(x)
        if x.ndim != 2:
            raise ValueError(f"x must be one point, got shape {tuple(x.shape)}. For a batch, use to_tensor.")
        return factors

    def _checked_indices(self, x: Tensor, indices: Sequence[Tensor]) -> list[Tensor]:
        for index in indices:
            check_tensor("each of indices", index, floating=False)
            check_index_dtype("each of indices", index)
            check_alike("each of indices", index, "x", x, dtype=False)
        if len(indices) != len(self.shape) or any(index.shape != indices[0].shape for index in indices):
            raise ValueError(
                f"indices must be {len(self.shape)} tensors of one shape, one for each mode, got the shapes "
                f"{[tuple(index.shape) for index in indices]}. For a table of them, pass *table.T."
            )
        return [
            checked_index(f"indices[{mode}]", index.flatten(), length, "that mode's length")
            for mode, (index, length) in enumerate(zip(indices, self.shape, strict=True))
        ]

    def least_squares(self, tensor: Tensor) -> Callable[[Tensor], Tensor]:
        """The cost of a decomposition, which takes two matrix products with the data for its gradient.

        It expands the square, and never forms the point's tensor. So its value is right to the rounding of
        ``tensor.square().sum()``, and may be that much below zero; its gradient loses nothing. If entries are
        missing, write a cost with :meth:`entries` instead.

        Pass it to :func:`~torchriemann.minimize` as it is, which then uses derivatives by hand: all Hessian
        products at a point take one more product with the data. Within a larger cost, autograd serves.

        Args:
            tensor: The data, dense and of this manifold's ``shape``. It must not change afterwards.

        Returns:
            A function that gives ``(to_tensor(x) - tensor).square().sum()`` for one point ``x``, of the
            data's dtype and device.

        Raises:
            ValueError: If ``tensor`` has another shape, or is not finite.
        """
        self._check_data(tensor)
        return SquaredError(tensor, self._factors_of_one)

    @in_full_float32
    def from_tensor(self, tensor: Tensor, rank: int, generator: Generator | None = None) -> Tensor:
        """A start for the decomposition of a tensor. It is not the best approximation, and has no gradient.

        Each factor begins as the leading singular vectors along its mode, and a few sweeps of alternating
        least squares follow.

        Args:
            tensor: The data, dense and of this manifold's ``shape``.
            rank: The number of terms, ``r``.
            generator: Source of the columns that a mode has too few singular vectors for; by default torch's.

        Returns:
            A point, ``(sum(shape), r)``.

        Raises:
            ValueError: If ``tensor`` has another shape, is zero or is not finite, or ``rank`` is too large.
        """
        self._check_data(tensor)
        if check_int("rank", rank) > self._largest_rank():
            raise ValueError(f"rank must be at most {self._largest_rank()} for this shape, got {rank}.")
        if not tensor.any():
            raise ValueError("tensor is zero, and has no factors. Use manifold.random for a start.")
        return torch.cat(first_factors(widened(tensor.detach()), rank, generator)).to(tensor.dtype)

    def _check_data(self, tensor: Tensor) -> None:
        check_tensor("tensor", tensor)
        if tuple(tensor.shape) != self.shape or tensor.layout != torch.strided:
            raise ValueError(f"tensor must be dense and of shape {self.shape}, got {tuple(tensor.shape)}.")
        check_finite("tensor", tensor)

    def _largest_rank(self) -> int:
        return math.prod(self.shape) // max(self.shape)

    def _at(self, x: Tensor) -> CPFactors:
        return factors_at(self.shape, x)

    def tangent_dim(self, x: Tensor) -> int:
        return (sum(self.shape) - len(self.shape) + 1) * x.shape[-1]

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        here = self._at(x)
        return lambda u: here.times(u, here.weights)

    def invariant(self, x: Tensor) -> Tensor:
        # The fibres along the first mode in a corner of the tensor, which keeps it small.
        first, *others = self.factors(x)
        side = max(round(INVARIANT_COLUMNS ** (1 / len(others))), 2)
        return _outer_sums([first, *(factor[..., :side, :] for factor in others)]).flatten(-len(others))

    def projx(self, x: Tensor) -> Tensor:
        self.assert_check_point(x)
        check_finite("x", x)
        if not self._has_full_rank(widened(x)).all():
            raise ValueError(
                "x must have terms that are independent without any one mode. Lower the rank, or use "
                "manifold.random."
            )
        return x

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        return noise * noise.shape[-1] ** (-0.5 / len(self.shape))  # so that entries have unit variance

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._at(x).horizontal(u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._at(x).gradient(u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        return self._at(x).hessian_map(egrad)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        return self._at(x).from_noise(noise)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        rows, most = sum(self.shape), self._largest_rank()
        if len(shape) >= 2 and shape[-2] == rows and 0 < shape[-1] <= most:
            return True, None
        return False, f"{name} must have shape (..., {rows}, r) with r <= {most}, got {tuple(shape)}"

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        return (
            (True, None)
            if self._has_full_rank(x).all()
            else (False, "without one mode, its terms are dependent")
        )

    def _has_full_rank(self, x: Tensor) -> Tensor:
        return is_positive_definite(factors_at(self.shape, x).weights).all(-1)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


def _outer_sums(factors: Sequence[Tensor]) -> Tensor:
    """The tensors of a batch of factors, in plain torch."""
    first, *middle, last = factors
    for factor in middle:
        first = (first[..., :, None, :] * factor[..., None, :, :]).flatten(-3, -2)
    return (first @ last.mT).reshape(*last.shape[:-2], *(factor.shape[-2] for factor in factors))


def _merged_index(indices: Sequence[Tensor], lengths: Sequence[int]) -> Tensor:
    """The row of the Khatri-Rao product that stands for these rows of its factors."""
    merged = indices[0]
    for index, length in zip(indices[1:], lengths[1:], strict=True):
        merged = torch.add(index, merged, alpha=length)
    return merged
