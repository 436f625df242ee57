"""The row source: all that solvers know of the data. Every method is one sum over blocks of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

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

    def blocks(self, which: Sequence[int], budget: int = 2**20) -> Iterator[tuple[slice, list[Block]]]:
        """One pass over the views ``which``, in pieces of ``budget`` entries unless resident."""
        stored = sum(self.views[i].stored for i in which)
        self.passes += (stored + len(which)) / sum(view.stored + 1 for view in self.views)
        whole = [(0, self.height)]
        for start, stop in whole if self.resident else row_ranges(self.height, stored / self.height, budget):
            yield slice(start, stop), [self.read(i, start, stop) for i in which]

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
        for _, blocks in self.blocks(everything):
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
                self._center(i, found[-1])
        return found

    def gram_product(self, which: Sequence[int], vectors: Sequence[Tensor]) -> list[Tensor]:
        """``Z_i' [Z_0 V_0, Z_1 V_1]`` for each of the views ``which``."""
        products = (dispatch.gram_product(blocks, vectors) for _, blocks in self.blocks(which))
        totals = next(products)
        for parts in products:
            for total, part in zip(totals, parts, strict=True):
                total += part
        return totals

    def gram_matrix(
        self, which: Sequence[int], scale: Tensor, precision: torch.dtype, columns: Tensor | None = None
    ) -> Tensor:
        """The joint Gram matrix of the views ``which``, or of one view's ``columns``, times ``scale``."""
        out = self.like.new_zeros(len(scale), len(scale))
        for _, blocks in self.blocks(which):
            if columns is None:
                dispatch.gram_matrix(blocks, scale, precision, out)
                continue
            (block,) = blocks
            for start, stop in row_ranges(block.height, block.values.numel() / block.height, 2**22):
                dispatch.gram_matrix([block.rows(start, stop).columns(columns)], scale, precision, out)
        out.triu_()
        return out.add_(out.triu(1).mT)

    def sketch(self, which: Sequence[int], buckets: Tensor, signs: Tensor, size: int) -> list[Tensor]:
        """``S Z_i`` for each of the views ``which``, with ``S`` as in ``kernels.count_sketch``."""
        outs = [self.like.new_empty(size, self.views[i].width) for i in which]
        for rows, blocks in self.blocks(which, max(2**20, outs[0].numel())):
            hashed = buckets[:, rows].to(self.device), signs[:, rows].to(self.like)
            for block, out in zip(blocks, outs, strict=True):
                dispatch.count_sketch(block, *hashed, out, overwrite=rows.start == 0)
        return outs

    def matmul(self, i: int, vectors: Tensor) -> Tensor:
        """``Z_i V``."""
        return torch.cat([reference.matmul(block, vectors) for _, (block,) in self.blocks([i])])

    def rmatmul(self, i: int, scores: Tensor) -> Tensor:
        """``Z_i' T``."""
        out = scores.new_zeros(self.views[i].width, scores.shape[1])
        for rows, (block,) in self.blocks([i]):
            out += reference.rmatmul(block, scores[rows])
        return out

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

    def _center(self, i: int, moments: Moments) -> None:
        # Sparse kernels subtract means after multiplying, which cancels where a mean is large. Such a
        # column is stored in full, so its stored values can be shifted beforehand.
        shift = torch.zeros_like(moments.scatter)
        large = moments.means.square().amax(0) * self.height > 1e3 * moments.scatter
        if self.views[i].sparse and large.any():
            indices = self.views[i].read(0, self.height).indices
            assert indices is not None
            full = torch.bincount(indices, minlength=len(shift)).to(self.device) == self.height
            shift = torch.where(large & full, moments.anchor[0], shift)
            self.shifts[i] = shift if shift.any() else None
        self.offsets[i] = (moments.anchor - shift) + moments.deviation

    def _check_entries(self, i: int, sums: Tensor, squares: Tensor) -> None:
        info = torch.finfo(squares.dtype)
        extreme = ~(squares < info.max) | ((squares < info.tiny / info.eps) & (sums != 0).any(0))
        if not extreme.any():
            return
        name = self.views[i].name
        for _, (block,) in self.blocks([i]):
            for start, stop in row_ranges(block.height, block.values.numel() / block.height):
                check_finite(name, block.rows(start, stop).values)
        raise ValueError(
            f"Column {int(extreme.nonzero()[0])} of {name} is too large or too small to square in "
            f"{squares.dtype}. Rescale it."
        )
