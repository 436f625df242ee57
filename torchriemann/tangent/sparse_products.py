"""Makes the derivatives of a cost's products with constant sparse matrices as fast as the products.

torch's backward pass multiplies by the transpose, which on the CPU it sorts anew at every call. That takes
many times as long as the product, for every gradient and every Hessian product. So the graph is given the
same matrix in the layout whose transpose needs no sorting.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch_internals import replace_saved, saved_without_hooks, uncoalesced_parts, write_count
from .second_derivatives import nodes_behind

# For each product of autograd's, the names of its saved factors, and the layout that each should have.
FAST_LAYOUTS = {
    "MmBackward0": {"self": torch.sparse_csc, "mat2": torch.sparse_csr},
    "MvBackward0": {"self": torch.sparse_csc},
    "AddmmBackward0": {"mat1": torch.sparse_csc},
    "SparseAddmmBackward0": {"mat1": torch.sparse_csc},
}
# So many converted matrices are kept. A cost that makes new ones at every call pushes the old ones out.
MOST_KEPT = 8


def _arrays(matrix: Tensor) -> tuple[Tensor, ...]:
    """Its indices, and last its values."""
    if matrix.layout == torch.sparse_csr:
        return matrix.crow_indices(), matrix.col_indices(), matrix.values()
    if matrix.layout == torch.sparse_csc:
        return matrix.ccol_indices(), matrix.row_indices(), matrix.values()
    return uncoalesced_parts(matrix)


def _is_constant_sparse(matrix: Tensor | None) -> bool:
    if type(matrix) is not Tensor or matrix.layout not in (
        torch.sparse_coo,
        torch.sparse_csr,
        torch.sparse_csc,
    ):
        return False
    is_served = matrix.is_cpu and matrix.dtype in (torch.float32, torch.float64)
    return is_served and not matrix.requires_grad and matrix.ndim == 2 and matrix.dense_dim() == 0


def _sparse_factors(node: Any) -> Iterator[tuple[str, Tensor, torch.layout]]:
    """The name of each that the node has saved, the matrix, and the layout that it should have."""
    for name, layout in FAST_LAYOUTS.get(type(node).__name__, {}).items():
        if _is_constant_sparse(matrix := saved_without_hooks(node, name)):
            yield name, matrix, layout


def has_sparse_factor(node: Any) -> bool:
    """Whether this node of autograd's graph is a product with a constant sparse matrix."""
    return any(_sparse_factors(node))


class _Converted(NamedTuple):
    source: Tensor  # which keeps its addresses from being used again
    values: Tensor  # a copy, since torch does not count a write through NumPy
    result: Tensor


class SparseFactors:
    """The converted matrices of one cost."""

    def __init__(self) -> None:
        self._kept: dict[Any, _Converted] = {}

    def speed_up(self, results: Iterable[Tensor | None]) -> None:
        """Prepare the graph behind ``results`` for backward passes."""
        for node in nodes_behind(*results):
            for name, matrix, layout in _sparse_factors(node):
                if matrix.layout != layout:
                    replace_saved(node, name, self._in_layout(matrix, layout))

    def _in_layout(self, matrix: Tensor, layout: torch.layout) -> Tensor:
        arrays = _arrays(matrix)
        key = layout, matrix.layout, matrix.shape, write_count(matrix), *(part.data_ptr() for part in arrays)
        known = self._kept.pop(key, None)
        if known is None or not torch.equal(known.values, arrays[-1]):
            with warnings.catch_warnings(action="ignore"):  # that the layout is in beta
                known = _Converted(matrix, arrays[-1].clone(), matrix.to_sparse(layout=layout))
        self._kept[key] = known
        if len(self._kept) > MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return known.result
