"""The row source: all that solvers know of the data. Every method is one sum over blocks of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._checks import check_finite
from ..kernels import dispatch, reference
from ..kernels.block import Block, row_ranges
from .views import View


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


@dataclass(frozen=True)
class Moments:
    """One view's column statistics.

    Group means are ``anchor + deviation``, kept apart so that differences between means stay exact
    when the means are large. ``scatter`` sums the squares of the rows as the source serves them.
    """

    anchor: Tensor
    deviation: Tensor
    scatter: Tensor

    @property
    def means(self) -> Tensor:
        return self.anchor + self.deviation


class RowSource:
    """One or two views of the same rows, which fall into groups by ``labels``.

    Arithmetic is float64 whatever the storage. ``passes`` counts readings of the whole data.
    """

    ranks: Any = None
    rereadable = True  # False where only the Gram matrix of the rows is left

    def __init__(
        self, views: Sequence[View], labels: Tensor | None = None, device: torch.device | None = None
    ) -> None:
        first = views[0]
        for view in views[1:]:
            if view.height != first.height:
                raise ValueError(
                    f"{first.name} has {first.height} rows but {view.name} has {view.height}: "
                    "both need one row for each sample."
                )
        self.views, self.height = list(views), first.height
        self.device = device or next((v.device for v in views if v.device.type != "cpu"), first.device)
        self.like = torch.empty(0, dtype=widest_dtype(self.device), device=self.device)
        self.device = self.like.device
        self.labels = None if labels is None else labels.to(self.device)
        self.counts = self.like.new_full((1,), self.height)
        if self.labels is not None:
            self.counts = torch.bincount(self.labels).to(self.like)
        self.offsets: list[Tensor | None] = [None] * len(views)
        self.shifts: list[Tensor | None] = [None] * len(views)
        self.passes = 0.0

    @property
    def resident(self) -> bool:
        """Whether a pass reads the data where it lies."""
        return all(v.resident and v.device == self.device for v in self.views) and all(
            shift is None for shift in self.shifts
        )

    @property
    def read_cost(self) -> float:
        """What a pass costs, in passes over resident data."""
        return 1 if self.resident else 4

    @property
    def has_gram(self) -> bool:
        """Whether ``gram_matrix`` needs no pass."""
        return False

    def count_pass(self, which: Sequence[int]) -> None:
        self.passes += sum(self.views[i].stored + 1 for i in which) / sum(v.stored + 1 for v in self.views)

    def blocks(self, which: Sequence[int], budget: int = 2**20) -> Iterator[list[Block]]:
        """One pass over the views ``which``, in pieces of ``budget`` entries unless resident."""
        self.count_pass(which)
        pieces = row_ranges(self.height, sum(self.views[i].stored for i in which) / self.height, budget)
        for start, stop in [(0, self.height)] if self.resident else pieces:
            yield [self.read(i, start, stop) for i in which]

    def add_up(self, totals: Sequence[Tensor], fill: Callable[[], None]) -> None:
        """``fill`` adds this source's rows to ``totals``; a source with more ranks then adds theirs."""
        if self.ranks is None:
            fill()
        else:
            self.ranks.add_up(totals, fill)

    def _sum(
        self,
        totals: Sequence[Tensor],
        which: Sequence[int],
        add: Callable[[list[Block]], None],
        budget: int = 2**20,
    ) -> None:
        def fill() -> None:
            for blocks in self.blocks(which, budget):
                add(blocks)

        self.add_up(totals, fill)

    def read(self, i: int, start: int, stop: int) -> Block:
        block, shift = self.views[i].read(start, stop).to(self.device), self.shifts[i]
        values = block.values if shift is None else block.values - shift[block.indices]
        labels = None if self.labels is None else self.labels[start:stop]
        return replace(block, values=values, offsets=self.offsets[i], labels=labels)

    def measure(self, center: bool) -> list[Moments]:
        """Take the moments and check the entries; with ``center``, later passes subtract group means."""
        everything = range(len(self.views))
        anchors = [self._first_rows(i) for i in everything]
        self.offsets, self.shifts = list(anchors), [None] * len(anchors)
        totals = [self.like.new_zeros(2, *anchor.shape) for anchor in anchors]
        for blocks in self.blocks(everything):
            for total, block in zip(totals, blocks, strict=True):
                total += dispatch.moments(block, self.like.dtype)
        found = []
        for i, (anchor, (sums, squares)) in enumerate(zip(anchors, totals, strict=True)):
            deviation = sums / self.counts[:, None]
            scatter = (squares - sums * deviation).clamp_min(0).sum(0)
            if not center:
                scatter = scatter + self.counts @ (anchor + deviation).square()
            self._check_entries(i, sums, squares.sum(0) + scatter)
            found.append(Moments(anchor, deviation, scatter))
            self.offsets[i] = None
            if center:
                self.center_view(i, found[-1])
        return found

    def gram_product(self, which: Sequence[int], vectors: Sequence[Tensor]) -> list[Tensor]:
        """``Z_i' [Z_0 V_0, Z_1 V_1]`` for each of the views ``which``."""
        totals = [v.new_zeros(len(v), len(vectors) * v.shape[1]) for v in vectors]

        def add(blocks: list[Block]) -> None:
            torch._foreach_add_(totals, dispatch.gram_product(blocks, vectors))

        self._sum(totals, which, add)
        return totals

    def gram_matrix(
        self, which: Sequence[int], scale: Tensor, precision: torch.dtype, columns: Tensor | None = None
    ) -> Tensor:
        """The joint Gram matrix of the views ``which``, or of one view's ``columns``, times ``scale``."""
        out = self.like.new_zeros(len(scale), len(scale))

        def add(blocks: list[Block]) -> None:
            if columns is None:
                return dispatch.gram_matrix(blocks, scale, precision, out)
            (block,) = blocks
            for start, stop in row_ranges(block.height, block.values.numel() / block.height, 2**22):
                dispatch.gram_matrix([block.rows(start, stop).columns(columns)], scale, precision, out)

        self._sum([out], which, add)
        out.triu_()
        return out.add_(out.triu(1).mT)

    def hashes(
        self, draw: Callable[[int, Any], tuple[Tensor, Tensor]], generator: Any
    ) -> Callable[[int], tuple[Tensor, Tensor]]:
        """Gives the next rows' buckets and signs. One draw serves all, however the rows are cut up."""
        rest = list(draw(self.height, generator))

        def take(count: int) -> tuple[Tensor, Tensor]:
            buckets, signs = rest
            rest[:] = buckets[:, count:], signs[:, count:]
            return buckets[:, :count], signs[:, :count]

        return take

    def sketch(
        self,
        which: Sequence[int],
        hashes: Callable[[int], tuple[Tensor, Tensor]],
        size: int,
        shared: bool = True,
    ) -> list[Tensor]:
        """``S Z_i`` for each of the views ``which``, with ``S`` as in ``kernels.count_sketch``.

        Unless ``shared``, each rank keeps the sketch of its own rows.
        """
        outs = [self.like.new_zeros(size, self.views[i].width) for i in which]

        def add(blocks: list[Block]) -> None:
            buckets, signs = hashes(blocks[0].height)
            for block, out in zip(blocks, outs, strict=True):
                dispatch.count_sketch(
                    block, buckets.to(self.device), signs.to(self.like), out, overwrite=False
                )

        self._sum(outs if shared else [self.like], which, add, max(2**20, outs[0].numel()))
        return outs

    def matmul(self, i: int, vectors: Tensor) -> Tensor:
        """``Z_i V``."""
        return torch.cat([reference.matmul(block, vectors) for (block,) in self.blocks([i])])

    def rmatmul(self, i: int, scores: Tensor) -> Tensor:
        """``Z_i' T``."""
        out, start = scores.new_zeros(self.views[i].width, scores.shape[1]), 0
        for (block,) in self.blocks([i]):
            out += reference.rmatmul(block, scores[start : start + block.height])
            start += block.height
        return out

    def stored_counts(self, i: int) -> Tensor:
        """How many entries each column of a sparse view stores; zeros for a dense one."""
        view = self.views[i]
        indices = view.read(0, self.height).indices if view.sparse else None
        if indices is None:
            return torch.zeros(view.width, dtype=torch.int64, device=self.device)
        return torch.bincount(indices, minlength=view.width).to(self.device)

    def _first_rows(self, i: int) -> Tensor:
        """A row of each group. Sums about it lose nothing to a large mean, and are 0 for a constant."""
        firsts = [0]
        if self.labels is not None:
            rows = torch.arange(self.height, device=self.device)
            firsts = (
                rows.new_full(self.counts.shape, self.height)
                .scatter_reduce(0, self.labels, rows, "amin")
                .tolist()
            )
        view = self.views[i]
        return torch.cat([view.read(row, row + 1).to(self.device).dense(self.like.dtype) for row in firsts])

    def center_view(self, i: int, moments: Moments) -> None:
        # Sparse kernels subtract means after multiplying, which cancels where a mean is large. Such a
        # column is stored in full, so its stored values can be shifted beforehand.
        shift = torch.zeros_like(moments.scatter)
        large = moments.means.square().amax(0) * self.height > 1e3 * moments.scatter
        if self.views[i].sparse and large.any():
            full = self.stored_counts(i) == self.height
            shift = torch.where(large & full, moments.anchor[0], shift)
            self.shifts[i] = shift if shift.any() else None
        self.offsets[i] = (moments.anchor - shift) + moments.deviation

    def _check_entries(self, i: int, sums: Tensor, squares: Tensor) -> None:
        info = torch.finfo(squares.dtype)
        extreme = ~(squares < info.max) | ((squares < info.tiny / info.eps) & (sums != 0).any(0))
        if not extreme.any():
            return
        name = self.views[i].name
        for (block,) in self.blocks([i]):
            for start, stop in row_ranges(block.height, block.values.numel() / block.height):
                check_finite(name, block.rows(start, stop).values)
        raise ValueError(
            f"Column {int(extreme.nonzero()[0])} of {name} is too large or too small to square in "
            f"{squares.dtype}. Rescale it."
        )
