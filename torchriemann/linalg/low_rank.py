"""Operators with a closed-form inverse: diagonal, low rank plus a shift, and block diagonal."""

from typing import ClassVar

import torch
from torch import Tensor

from .._checks import check_real, check_tensor
from ..kernels import dispatch
from ..kernels.block import Block
from .operators import Operator
from .symmetric_maps import symmetric_map


class DiagonalOperator(Operator):
    """A diagonal matrix with positive entries.

    Products, solves and inverse roots each cost one operation for each entry of their argument.

    Args:
        diagonal: A ``(size,)`` floating tensor, which is copied.

    Attributes:
        diagonal: The copy, as a ``(size, 1)`` column.

    Raises:
        ValueError: If ``diagonal`` is not a vector of finite, positive numbers.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> A = tr.linalg.DiagonalOperator(torch.tensor([1.0, 4.0]))
        >>> A.solve(torch.ones(2)).tolist()
        [1.0, 0.25]
    """

    _axes: ClassVar = {"diagonal": ("size",)}

    def __init__(self, diagonal: Tensor) -> None:
        check_tensor("diagonal", diagonal)
        if diagonal.ndim != 1 or not (diagonal.isfinite() & (diagonal > 0)).all():
            raise ValueError("diagonal must be a vector of finite, positive numbers.")
        super().__init__(len(diagonal))
        self.register_buffer("diagonal", diagonal.detach()[:, None].clone())

    def _matmul(self, V: Tensor) -> Tensor:
        return V * self._own("diagonal", V)

    def _solve(self, V: Tensor) -> Tensor:
        return V / self._own("diagonal", V)

    def _inverse_root(self, V: Tensor) -> Tensor:
        return V * self._own("diagonal", V).rsqrt()


class LowRankOperator(Operator):
    """A matrix of low rank plus a multiple of the identity, with optional scaling.

    The matrix is ``D (U diag(values) U' + shift I) D``, where ``U = vectors`` and ``D = diag(scale)``. By
    the Woodbury identity, solves and inverse roots cost no more than products: ``2 * size * rank``
    multiply-adds for each column. The tensors are copied.

    Args:
        vectors: A ``(size, rank)`` floating tensor with orthonormal columns. That is not checked, and solves
            are wrong without it.
        values: ``(rank,)`` non-negative numbers, one for each column.
        shift: A positive number.
        scale: ``(size,)`` non-zero numbers; by default ones.

    Raises:
        ValueError: If ``values`` does not match ``vectors`` or has a negative entry, or if ``shift`` is not
            positive.

    See Also:
        :func:`~torchriemann.sketch.preconditioner`: Builds such operators from data.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> U = torch.linalg.qr(torch.randn(50, 2, dtype=torch.float64)).Q
        >>> A = tr.linalg.LowRankOperator(U, torch.tensor([9.0, 4.0]).double(), shift=1.0)
        >>> torch.linalg.eigvalsh(A.to_dense())[-3:].round(decimals=6).tolist()
        [1.0, 5.0, 10.0]
        >>> torch.allclose(A.solve(U[:, 0]), U[:, 0] / 10)
        True
    """

    _axes: ClassVar = {"vectors": ("size", "rank"), "values": ("rank",), "scale": ("size",)}

    def __init__(self, vectors: Tensor, values: Tensor, shift: float, scale: Tensor | None = None) -> None:
        check_tensor("vectors", vectors)
        if vectors.ndim != 2 or values.shape != vectors.shape[1:] or not (values >= 0).all():
            raise ValueError("vectors must be (size, rank), and values one non-negative number a column.")
        super().__init__(vectors.shape[0])
        # Copies, since a load writes to them. Column-major is the faster layout.
        self.register_buffer("vectors", vectors.detach().mT.clone(memory_format=torch.contiguous_format).mT)
        self.register_buffer("values", values.detach()[:, None].clone())
        self.register_buffer("shift", values.new_tensor(check_real("shift", shift, positive=True)))
        if scale is None:
            scale = values.new_ones(self.size)
        check_tensor("scale", scale, floating=False)
        if scale.shape != (self.size,) or not (scale.isfinite() & (scale != 0)).all():
            raise ValueError(
                f"scale must hold {self.size} finite numbers, one for each row and none of them 0."
            )
        self.register_buffer("scale", scale.detach()[:, None].clone())

    def _power(self, V: Tensor, power: float) -> Tensor:
        """``(U diag(values) U' + shift I)**power V``. Across the span of ``U`` only the shift acts."""
        vectors, shift = self._own("vectors", V), self._own("shift", V)
        gains = (self._own("values", V) + shift) ** power - shift**power
        return torch.addmm(shift**power * V, vectors, gains * (vectors.mT @ V))

    def _matmul(self, V: Tensor) -> Tensor:
        scale = self._own("scale", V)
        return scale * self._power(scale * V, 1)

    def _solve(self, V: Tensor) -> Tensor:
        scale = self._own("scale", V)
        return self._power(V / scale, -1) / scale

    def _inverse_root(self, V: Tensor) -> Tensor:
        return self._power(V, -0.5) / self._own("scale", V)


class BlockOperator(DiagonalOperator):
    """A diagonal operator, except on the coordinates ``chosen``, where ``block`` acts."""

    _axes: ClassVar = {"diagonal": ("size",), "chosen": ("the size of the block",)}

    chosen: Tensor

    def __init__(self, diagonal: Tensor, chosen: Tensor, block: Operator) -> None:
        super().__init__(diagonal)
        self.register_buffer("chosen", chosen)
        self.block = block

    def _patched(self, method: str, V: Tensor) -> Tensor:
        """The diagonal operator's ``method``, with the chosen rows replaced by those of the block's."""
        chosen = self.chosen.to(V.device)
        patch = getattr(self.block, method)(V.index_select(0, chosen))
        return getattr(super(), method)(V).index_copy(0, chosen, patch)

    def _matmul(self, V: Tensor) -> Tensor:
        return self._patched("_matmul", V)

    def _solve(self, V: Tensor) -> Tensor:
        return self._patched("_solve", V)

    def _inverse_root(self, V: Tensor) -> Tensor:
        return self._patched("_inverse_root", V)


class WhitenedOperator(Operator):
    """The operator under which the columns of ``basis`` are orthonormal: its inverse is ``W W'``.

    With fewer columns than rows it is positive definite on their span alone.
    """

    _axes: ClassVar = {"basis": ("size", "rank")}

    basis: Tensor

    def __init__(self, basis: Tensor) -> None:
        super().__init__(basis.shape[0])
        self.rank = basis.shape[1]
        self.register_buffer("basis", basis)

    def _matmul(self, V: Tensor) -> Tensor:
        dual = self._derived("dual", V, lambda: self._dual(self._own("basis", V)))
        return dual @ (dual.mT @ V)

    def _solve(self, V: Tensor) -> Tensor:
        # W W' is the Gram matrix of the rows of W', so the fused kernel reads the basis only once.
        rows = self._derived("rows", V, lambda: Block.of(self._own("basis", V).mT.contiguous()))
        return symmetric_map(lambda vectors: dispatch.gram_product([rows], [vectors])[0], V)

    def _inverse_root(self, V: Tensor) -> Tensor:
        return self._own("basis", V) @ V[: self.rank]

    @staticmethod
    def _dual(basis: Tensor) -> Tensor:
        """A ``D`` with ``D' W = I``, so that ``W`` is orthonormal under ``D D'``."""
        # Rows are brought to one size first, since columns of data come in any units.
        norms = basis.norm(dim=1, keepdim=True)
        scale = torch.where(norms > 0, 1 / norms, 0)
        q, r = torch.linalg.qr(scale * basis)
        return scale * torch.linalg.solve_triangular(r.mT, q, upper=False, left=False)
