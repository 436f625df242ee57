"""A sketch of dense rows in memory that is never stored: each pass folds the rows again."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from torch import Generator

from .. import _random
from ..kernels import dispatch
from ..kernels.block import Block
from .rows import GRAM_ROWS, PIECE, RowSource
from .running import unreadable

# Rows move in runs of this many, so that narrow and column-major data is read in whole cache lines.
RUN = 32


def can_fold(source: RowSource) -> bool:
    """Whether the rows are dense, and can be read in any order where they lie."""
    return type(source) is RowSource and source.resident and not any(view.sparse for view in source.views)


class FoldedSource(RowSource):
    """Each row is the sum of ``depth`` random rows of ``whole``, with random signs; each of those is in one.

    That is a CountSketch with equally full buckets. Its Gram matrix is unbiased, takes ``1 / depth`` of the
    arithmetic, and never exceeds ``depth`` times the true one in any direction.
    """

    def __init__(self, whole: RowSource, depth: int, generator: Generator | None) -> None:
        runs = math.ceil(whole.height / (RUN * depth))
        order = _random.permutation(runs * depth, generator).to(whole.device)
        self.whole, self.starts = whole, RUN * order.view(runs, depth)
        self.signs = _random.signs([whole.height], generator).to(whole.like)
        if whole.weights is not None:
            self.signs *= whole.weights.sqrt()
        height = runs * RUN
        views = [
            replace(view, height=height, stored=height * view.width, read=unreadable)  # type: ignore[arg-type]
            for view in whole.views
        ]
        super().__init__(views, device=whole.device)

    def _blocks(self, which: Sequence[int], work: float = 1, budget: int = PIECE) -> Iterator[list[Block]]:
        self.whole.count_passes(which)
        blocks = [self.whole.read(i, 0, self.whole.height) for i in which]
        height = min(GRAM_ROWS * math.ceil(budget / GRAM_ROWS / sum(b.width for b in blocks)), self.height)
        buffers = [self.like.new_empty(height, block.width) for block in blocks]
        for starts in self.starts.split(height // RUN):
            folded = [buffer[: RUN * len(starts)] for buffer in buffers]
            for block, out in zip(blocks, folded, strict=True):
                dispatch.fold(block, starts, self.signs, out)
            yield [Block.of(out) for out in folded]
