"""Sends each kernel call to the fastest back end that can serve it. Nothing here is differentiable."""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import compiled, reference
from .block import Block

# A product of two stored entries costs about as much as this many in the dense multiply.
ENTRY_COST = 24


def gram_product(blocks: Sequence[Block], vectors: Sequence[Tensor]) -> list[Tensor]:
    """``Z_i' [Z_0 V_0, Z_1 V_1]`` for each of one or two blocks, in the vectors' dtype."""
    k = vectors[0].shape[1]
    # With many columns, arithmetic outweighs memory, and BLAS is the better multiply.
    fused = 0 < k <= 4 * compiled.MAX_COLUMNS or (k > 0 and any(block.sparse for block in blocks))
    backend = compiled if fused and compiled.serves(blocks, vectors[0].dtype) else reference
    return backend.gram_product(blocks, vectors)


def count_sketch(block: Block, buckets: Tensor, signs: Tensor, out: Tensor, overwrite: bool) -> None:
    """Add or write ``S Z`` to the contiguous ``out``; ``buckets`` and ``signs`` are (non-zeros, rows)."""
    backend = compiled if compiled.serves([block], out.dtype) else reference
    backend.count_sketch(block, buckets, signs, out, overwrite)
    if block.sparse and block.offsets is not None:
        landed = out.new_zeros(out.shape[0], block.groups)
        landed.view(-1).index_add_(
            0, (buckets * block.groups + block.row_groups()).flatten(), signs.flatten()
        )
        out.addmm_(landed, block.offsets, alpha=-1)


def gram_matrix(blocks: Sequence[Block], scale: Tensor, precision: torch.dtype, out: Tensor) -> None:
    """Add the Gram matrix of the scaled columns to the upper triangle of the contiguous ``out``.

    Products are taken in ``precision``. What lands beneath the diagonal has no meaning.
    """
    if not compiled.serves(blocks, precision) or out.dtype != torch.float64:
        return reference.gram_matrix(blocks, scale, precision, out)
    stored = sum(block.values.numel() for block in blocks) / blocks[0].height
    by_entries = ENTRY_COST * stored**2 < out.shape[0] ** 2
    compiled.gram_matrix(blocks, scale, precision, out, by_entries)
    if by_entries and any(block.sparse and block.offsets is not None for block in blocks):
        _subtract_offsets(blocks, scale, out)


def _subtract_offsets(blocks: Sequence[Block], scale: Tensor, out: Tensor) -> None:
    """Centre a Gram matrix whose sparse views were multiplied as stored."""
    sums, offsets = [], []
    for block in blocks:
        assert block.offsets is not None
        sums.append(moments(block, out.dtype)[0])
        offsets.append(block.offsets if block.sparse else torch.zeros_like(block.offsets))
    sizes = torch.bincount(blocks[0].row_groups(), minlength=blocks[0].groups)[:, None]
    centred, offset = torch.cat(sums, dim=1) * scale, torch.cat(offsets, dim=1) * scale
    out.addmm_(torch.cat([centred + sizes * offset, offset]).mT, torch.cat([offset, centred]), alpha=-1)


def moments(block: Block, dtype: torch.dtype) -> Tensor:
    """Each group's column sums and column sums of squares, stacked."""
    if dtype == torch.float64 and not block.sparse and compiled.serves([block], dtype):
        return compiled.moments(block)
    return reference.moments(block, dtype)


def backends() -> dict[str, str]:
    """For each kernel, the back end that serves it."""
    if compiled.native is None:
        cpu = f"plain torch (the compiled extension is missing: {compiled.load_error})"
    else:
        threads = "OpenMP" if compiled.native.uses_openmp() else "native threads"
        cpu = f"compiled C++ ({compiled.INSTRUCTION_SETS[compiled.instruction_set]}, {threads})"
    return dict.fromkeys(("count_sketch", "gram_matmul", "cross_gram_matmul", "gram_matrix", "moments"), cpu)
