"""Every kernel in plain torch: the definition the fast ones are tested against, and the fallback.

Work proceeds over ranges of rows, so temporaries stay small however large the block is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._devices import is_capturing
from .._dtypes import widened
from .block import CACHE_BUDGET, DEVICE_BUDGET, Block, row_ranges
from .grouped import sum_by_group
from .spheres import SphereArrays, SphereRule
from .split import deep_product

# A Gram matrix's triangle is formed in this many panels, which spares nearly half the work of the whole.
PANELS = 8
# Its products run at full speed only with panels this wide, and this many rows at a time.
NARROWEST_PANEL = 128
FEWEST_ROWS = 256


def _budget(like: Tensor) -> int:
    """The numbers in a temporary on the device of ``like``."""
    return CACHE_BUDGET if like.is_cpu else DEVICE_BUDGET


def _pieces(blocks: Sequence[Block], columns: int = 1) -> Iterator[tuple[slice, list[Block]]]:
    """Ranges of rows; a sparse entry counts once for each of the ``columns`` it is multiplied by.

    Even an empty row has a product of that many numbers.
    """
    height = blocks[0].height
    if any(block.sparse for block in blocks) and is_capturing(blocks[0].values.device):
        yield slice(height), list(blocks)  # finding where to cut sparse rows would wait
        return
    numbers = sum(block.values.numel() * (columns if block.sparse else 1) for block in blocks)
    row_cost = max(numbers / max(height, 1), columns)
    for start, stop in row_ranges(height, row_cost, _budget(blocks[0].values)):
        yield slice(start, stop), [block.rows(start, stop) for block in blocks]


def _centred(block: Block, dtype: torch.dtype) -> Block:
    """A dense block with its offsets applied; a sparse one as it is."""
    return block if block.sparse else Block(block.dense(dtype), block.width, weights=block.weights)


def multiply(block: Block, vectors: Tensor) -> Tensor:
    """``Z V`` in one piece."""
    if not block.sparse:
        return block.dense(vectors.dtype) @ vectors
    rows, cols = block.coordinates()
    terms = block.values.to(vectors.dtype)[:, None] * vectors[cols]
    out = terms.new_zeros(block.height, vectors.shape[1]).index_add(0, rows, terms)
    return out if block.offsets is None else out - (block.offsets @ vectors)[block.row_groups()]


def multiply_transposed(block: Block, scores: Tensor) -> Tensor:
    """``Z' T`` in one piece."""
    if not block.sparse:
        return block.dense(scores.dtype).mT @ scores
    rows, cols = block.coordinates()
    terms = block.values.to(scores.dtype)[:, None] * scores[rows]
    out = terms.new_zeros(block.width, scores.shape[1]).index_add(0, cols, terms)
    if block.offsets is None:
        return out
    return out - block.offsets.mT @ sum_by_group(scores, block.labels, block.groups)


def outer(block: Block, left: Tensor, right: Tensor) -> Tensor:
    """``left right'`` at the block's stored entries."""
    if not block.sparse:
        return left @ right.mT
    rows, cols = block.coordinates()
    return (left[rows] * right[cols]).sum(-1)


def matmul(block: Block, vectors: Tensor) -> Tensor:
    """``Z V``, a range of rows at a time."""
    out = vectors.new_empty(block.height, vectors.shape[1])
    for rows, (piece,) in _pieces([block], vectors.shape[1]):
        out[rows] = multiply(piece, vectors)
    return out


def rmatmul(block: Block, scores: Tensor) -> Tensor:
    """``Z' T``, a range of rows at a time."""
    out = scores.new_zeros(block.width, scores.shape[1])
    for rows, (piece,) in _pieces([block], scores.shape[1]):
        out += multiply_transposed(piece, scores[rows])
    return out


def gram_product(blocks: Sequence[Block], vectors: Sequence[Tensor]) -> list[Tensor]:
    """``Z_i' [Z_0 V_0, Z_1 V_1]`` for each of one or two blocks."""
    total = sum(v.shape[1] for v in vectors)
    outs = [vectors[0].new_zeros(block.width, total) for block in blocks]
    for _, pieces in _pieces(blocks, total):
        pieces = [_centred(piece, vectors[0].dtype) for piece in pieces]
        scores = torch.cat([multiply(piece, v) for piece, v in zip(pieces, vectors, strict=True)], dim=1)
        scores = pieces[0].weighted(scores)
        for out, piece in zip(outs, pieces, strict=True):
            out += multiply_transposed(piece, scores)
    return outs


def count_sketch(block: Block, buckets: Tensor, signs: Tensor, out: Tensor, overwrite: bool) -> None:
    """Add or write the sketch to ``out``; a sparse block's offsets are left to the caller."""
    if overwrite:
        out.zero_()
    for rows, (piece,) in _pieces([block]):
        if piece.sparse:
            row, col = piece.coordinates()
            for bucket, sign in zip(buckets[:, rows], signs[:, rows], strict=True):
                out.view(-1).index_add_(0, bucket[row] * block.width + col, sign[row] * piece.values)
        else:
            dense = piece.dense(out.dtype)
            for bucket, sign in zip(buckets[:, rows], signs[:, rows], strict=True):
                out.index_add_(0, bucket, sign[:, None] * dense)


def fold(block: Block, starts: Tensor, signs: Tensor, out: Tensor) -> None:
    """Write the signed sums of runs of a dense block's rows to ``out``."""
    steps = torch.arange(len(out) // len(starts), device=out.device)
    out.zero_()
    for first_rows in starts.mT:
        rows = (first_rows[:, None] + steps).flatten()
        exists, rows = rows < block.height, rows.clamp_max(block.height - 1)
        labels = None if block.labels is None else block.labels[rows]
        gathered = Block(block.values[rows], block.width, offsets=block.offsets, labels=labels)
        out.addcmul_((signs[rows] * exists)[:, None], gathered.dense(out.dtype))


def count_sketch_transpose(sketched: Tensor, buckets: Tensor, signs: Tensor) -> Tensor:
    """``S' Y``: each row gathers its buckets."""
    out = signs.new_zeros(buckets.shape[1], sketched.shape[1])
    for bucket, sign in zip(buckets, signs, strict=True):
        out.addcmul_(sign[:, None], sketched[bucket])
    return out.to(sketched.dtype)


def gram_matrix(blocks: Sequence[Block], scale: Tensor, precision: torch.dtype, out: Tensor) -> None:
    """Add the Gram matrix of the scaled columns to the upper triangle of ``out``."""
    width = out.shape[0]
    panel = max(NARROWEST_PANEL, width // PANELS)
    for start, stop in row_ranges(blocks[0].height, width, max(_budget(out), FEWEST_ROWS * width)):
        rows = torch.cat([block.rows(start, stop).dense(out.dtype) for block in blocks], dim=1)
        rows = blocks[0].rows(start, stop).weighted(rows.mul_(scale), power=0.5).to(precision)
        for j in range(0, width, panel):
            left, right = rows[:, j : j + panel], rows[:, j:]
            # A GPU's pieces are so deep that a float32 sum over one would lose digits.
            is_deep = precision != out.dtype and not out.is_cpu
            out[j : j + panel, j:] += deep_product(left, right) if is_deep else left.mT @ right


def moments(block: Block, dtype: torch.dtype) -> Tensor:
    """Each group's column sums and column sums of squares, stacked."""
    out = block.values.new_zeros(2, block.groups, block.width, dtype=dtype)
    if block.sparse:
        _add_sparse_moments(block, out)
        return out
    for _, (piece,) in _pieces([block]):
        rows = piece.dense(dtype)
        weighted = piece.weighted(rows)
        out[0] += sum_by_group(weighted, piece.labels, piece.groups)
        out[1] += sum_by_group(weighted * rows, piece.labels, piece.groups)
    return out


def _add_sparse_moments(block: Block, out: Tensor) -> None:
    """Stored entries are centred one by one. Each absent one is minus its offset, so they are counted."""
    offsets = torch.zeros_like(out[0]) if block.offsets is None else block.offsets
    absent = block.group_sizes(out.dtype)[:, None].repeat(1, block.width)
    for _, (piece,) in _pieces([replace(block, offsets=None)]):
        row, col = piece.coordinates()
        cell = piece.row_groups()[row] * block.width + col
        values = piece.values - offsets.reshape(-1)[cell]
        weights = piece.weighted(values.new_ones(piece.height))[row]
        out[0].view(-1).index_add_(0, cell, weights * values)
        out[1].view(-1).index_add_(0, cell, weights * values * values)
        absent.view(-1).index_add_(0, cell, weights, alpha=-1)
    if block.weights is not None:  # sums of weights round, and a large offset would magnify what is left
        row, col = block.coordinates()
        counted = replace(block, weights=(block.weights > 0).to(out.dtype))
        missing = counted.group_sizes(out.dtype)[:, None].repeat(1, block.width)
        missing.index_put_(
            (block.row_groups()[row], col), -counted.weighted(out.new_ones(block.height))[row], True
        )
        absent = torch.where(missing > 0, absent.clamp_min(0), 0)
    out[0] -= absent * offsets
    out[1] += absent * offsets * offsets


def squared_lengths(block: Block, scale: Tensor) -> Tensor:
    """Each centred row's sum of squares, once its columns are multiplied by ``scale``."""
    out = scale.new_empty(block.height)
    offsets = scale.new_zeros(1, block.width) if block.offsets is None else block.offsets
    of_empty_rows = (offsets * scale).square().sum(1)
    for rows, (piece,) in _pieces([block]):
        if not piece.sparse:
            out[rows] = (piece.dense(scale.dtype) * scale).square_().sum(1)
            continue
        (row, col), groups = piece.coordinates(), piece.row_groups()
        changes = piece.values * (piece.values - 2 * offsets[groups[row], col]) * scale[col].square()
        out[rows] = of_empty_rows[groups].index_add_(0, row, changes)
    return out


def khatri_rao(A: Tensor, B: Tensor) -> Tensor:
    """``out[i * len(B) + j, c] = A[i, c] B[j, c]``."""
    return (A[:, None] * B).flatten(0, 1).contiguous()


def contract(G: Tensor, B: Tensor) -> Tensor:
    """``out[i, c] = sum_j G[i, j, c] B[j, c]``."""
    out = G.new_empty(G.shape[0], G.shape[2])
    wide = widened(B)
    for start, stop in row_ranges(len(G), B.numel(), _budget(G)):
        out[start:stop] = (G[start:stop] * wide).sum(1)
    return out


def sampled_entries(L: Tensor, R: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """``out[e] = L[rows[e]] . R[cols[e]]``."""
    out = L.new_empty(rows.shape)
    wide = widened(R)
    for start, stop in row_ranges(len(rows), L.shape[1], _budget(L)):
        out[start:stop] = (L[rows[start:stop]] * wide[cols[start:stop]]).sum(1)
    return out


def sampled_scatter(weights: Tensor, R: Tensor, rows: Tensor, cols: Tensor, size: int) -> Tensor:
    """``out[rows[e]] += weights[e] R[cols[e]]``."""
    wide = widened(R)
    out = wide.new_zeros(size, R.shape[1])
    for start, stop in row_ranges(len(rows), R.shape[1], _budget(R)):
        out.index_add_(0, rows[start:stop], weights[start:stop, None] * wide[cols[start:stop]])
    return out.to(R.dtype)


def _pull_and_first(arrays: SphereArrays, rule: SphereRule, overlap: Tensor) -> tuple[Tensor, Tensor]:
    pull = torch.addcmul(arrays.grad * rule.sign, arrays.x, (rule.decay - rule.sign * overlap)[:, None])
    first = pull * rule.gain
    return pull, first if arrays.mean is None else first.add_(arrays.mean, alpha=rule.keep)


def sphere_figures(arrays: SphereArrays, rule: SphereRule) -> Tensor:
    """The five figures of spheres.py, as rows."""
    x, length = arrays.x, arrays.x.square().sum(1)
    overlap = (x * arrays.grad).sum(1) / length
    pull, first = _pull_and_first(arrays, rule, overlap)
    return torch.stack([length, overlap, pull.square_().sum(1), first.square().sum(1), (x * first).sum(1)])


def sphere_move(arrays: SphereArrays, rule: SphereRule, coefficients: Tensor) -> None:
    """The move of spheres.py, in place."""
    (x, _, mean, square), (a, b, carry) = arrays, coefficients[1:, :, None]
    pull, first = _pull_and_first(arrays, rule, coefficients[0])
    if square is None:
        x.mul_(a).addcmul_(first, b)
        first.addcmul_(x, carry, value=-1)
    else:
        square.mul_(rule.keep_square).addcmul_(pull, pull, value=1 - rule.keep_square)
        x.mul_(rule.shrink).addcdiv_(first, square.sqrt().add_(rule.eps), value=-rule.rate)
        length = x.square().sum(1, keepdim=True)
        x.mul_(b / (length + 0 * length).sqrt())  # NaN, and not 0, for an infinite length
    if mean is not None:
        mean.copy_(first)


def frame_tangent(x: Tensor, u: Tensor) -> Tensor:
    """``u - x sym(x'u)`` for each frame."""
    overlap = x.mT @ u
    return u - x @ (overlap + overlap.mT) / 2


def frame_q(y: Tensor) -> Tensor:
    """The ``Q`` of each ``y = Q R`` with a positive diagonal in ``R``."""
    q, r = torch.linalg.qr(y)
    return q * torch.where(r.diagonal(dim1=-2, dim2=-1).real < 0, -1, 1)[..., None, :]


def frame_polar(y: Tensor) -> Tensor:
    """The nearest orthonormal frame to each."""
    left, _, right = torch.linalg.svd(y, full_matrices=False)
    return left @ right
