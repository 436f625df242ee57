"""Dense, factored models of a source's covariances: exact, or from a sketch of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor

from ..data.covariance import Covariances
from ..data.rows import RowSource
from ..sketch.sparse import SparseSign
from . import dropped
from .whitening import Whitening, resolve, whiten

# Sparse rows are centred after their products. Float32 has too few digits to lose more than this factor.
MAX_SINGLE_CANCELLATION = 1e3
# Float32 is given up if it leaves more than this share of the directions for products to resolve.
MAX_SINGLE_SUSPECTS = 1 / 16


@dataclass(frozen=True)
class Model:
    """A whitening of each view and, for two, their cross-covariance between those bases.

    ``rows`` is the size of the sketch, or None if the model saw the data itself.
    """

    whitenings: list[Whitening]
    cross: Tensor | None
    rows: int | None


def model_numbers(widths: Sequence[int]) -> int:
    """How many numbers building and solving a model holds at its peak."""
    return 2 * sum(widths) ** 2 + 4 * max(widths) ** 2


def exact_model(cov: Covariances, which: Sequence[int], *, single: bool = False) -> Model:
    """One pass. With ``single``, products are taken in float32 unless that resolves too little."""
    cov.source.require_memory(
        model_numbers([cov.widths[i] for i in which]),
        f"A dense solve with {sum(cov.widths[i] for i in which)} features",
        "Use solver='lobpcg' with preconditioner='auto', or fewer features.",
    )
    magnified = max(map(cov.cancellation, which)) ** 2
    single = single and magnified < MAX_SINGLE_CANCELLATION
    precision = torch.float32 if single else cov.like.dtype
    eps = torch.finfo(precision).eps * magnified
    gram = cov.take_gram(which, precision)
    whitenings, cross = _factor(cov, which, gram, eps)
    del gram
    if single and any(w.null.shape[1] > MAX_SINGLE_SUSPECTS * w.basis.shape[1] for w in whitenings):
        return exact_model(cov, which)
    pairs = zip(whitenings, which, strict=True)
    whitenings = [resolve(w, partial(cov.product, i), cov.floor[i], exact=True) for w, i in pairs]
    return _model(cov, which, whitenings, cross, None)


def sketch_rows(
    cov: Covariances, which: Sequence[int], size: int, generator: Generator | None, stacked: bool = False
) -> RowSource:
    """A sparse sign sketch of each view."""
    widths = [cov.widths[i] for i in which]
    numbers = size * sum(widths) + model_numbers([min(size, width) for width in widths])
    cov.source.require_memory(numbers, f"A sketch of {size} rows", "Lower sketch_size.")
    # With one non-zero a column, two rows that each carry a direction alone can cancel. Sparse data
    # has many such rows, and is cheap to read again.
    nonzeros = min(size, 4 if any(cov.source.views[i].sparse for i in which) else 2)
    return cov.source.sketch(which, partial(_draw, size, nonzeros, cov.like.dtype), generator, size, stacked)


def _draw(
    size: int, nonzeros: int, dtype: torch.dtype, count: int, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    S = SparseSign(size, count, generator, nonzeros=nonzeros)
    return S.buckets, S.signs.to(dtype) * nonzeros**-0.5


def sketched_model(cov: Covariances, which: Sequence[int], size: int, generator: Generator | None) -> Model:
    """The model of a sketch with at least as many rows as any view has active columns."""
    # Ranks that can each afford a full embedding stack theirs instead of adding them up, which divides
    # the Gram matrix's work between them and sends far less.
    ranks, width = cov.source.ranks, sum(cov.widths[i] for i in which)
    stacked = ranks is not None and size >= 2 * width * ranks.size
    sketch = sketch_rows(cov, which, -(-size // ranks.size) if stacked else size, generator, stacked)
    eps = torch.finfo(cov.like.dtype).eps
    gram = sketch.gram_matrix(range(len(which)), cov.unit_scale(which), cov.like.dtype)
    whitenings, cross = _factor(cov, which, gram, eps)
    del gram

    def sketched_product(place: int, vectors: Tensor) -> Tensor:
        return cov.regularised(which[place], sketch.gram_product([place], [vectors])[0], vectors)

    for place, i in enumerate(which):
        white = resolve(whitenings[place], partial(sketched_product, place), cov.floor[i], exact=True)
        # What the sketch lost, the data still has.
        whitenings[place] = resolve(white, partial(cov.product, i), cov.floor[i], exact=False)
    return _model(cov, which, whitenings, cross, size)


def _factor(
    cov: Covariances, which: Sequence[int], gram: Tensor, eps: float
) -> tuple[list[Whitening], Tensor | None]:
    """Each view's whitening, and the cross-covariance of two, from their ``gram`` matrix in unit scale.

    That matrix has the relative error ``eps``, and is overwritten.
    """
    scales = [cov.scale[i] for i in which]
    split = len(scales[0])
    for i, own in zip(which, (gram[:split, :split], gram[split:, split:]), strict=False):
        cov.regularise_(i, own)
    whitenings = [whiten(gram[:split, :split], scales[0], eps)]
    if len(which) == 1:
        return whitenings, None
    whitenings.append(whiten(gram[split:, split:], scales[1], eps))
    left, right = (torch.where(scale > 0, 1 / scale, 0) for scale in scales)
    return whitenings, left[:, None] * gram[:split, split:] * right


def _model(
    cov: Covariances,
    which: Sequence[int],
    whitenings: list[Whitening],
    cross: Tensor | None,
    rows: int | None,
) -> Model:
    """Null directions that turn out to be real are reported, and are then no part of the model at all."""
    checked = list(whitenings)
    for place, (i, white) in enumerate(zip(which, whitenings, strict=True)):
        if white.null.shape[1] == 0:
            continue
        real = dropped.real_directions(cov, i, white.null)
        if cross is not None and not cov.source.rereadable:
            coupling = (cross.mT if place else cross) @ whitenings[1 - place].basis
            pairs = zip(whitenings, which, strict=True)
            error = sum(w.error * float(cov.diagonal[j] @ w.basis.square().sum(1)) ** 0.5 for w, j in pairs)
            real |= dropped.coupled_directions(cov, i, white.null, coupling, error)
        if real.any():
            dropped.report(cov, i, white.null[:, real])
            checked[place] = replace(white, null=white.null[:, ~real])
    if cross is not None:
        cross = torch.linalg.multi_dot([whitenings[0].basis.mT, cross, whitenings[1].basis])
    return Model(checked, cross, rows)
