"""The row source of batches, and of ranks that each hold some."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from .. import _random
from ..kernels.block import Block
from .checksum import Checksum
from .crew import Crew, on_all_ranks
from .labels import CHANGED, places_in
from .moments import Moments
from .rows import PIECE, STREAM_COST, Draw, Hashes, RowSource
from .running import Batch, Running, check_same_view
from .sample import MAX_ROWS, Sample


class StreamSource(RowSource):
    """Rows whose moments are ``whole``, and which ``batches`` gives again, in any order.

    Without ``batches`` everything comes from the Gram matrix. With ``ranks``, ``whole`` and each sum run
    over all ranks' rows, and ``batches`` gives this rank's.
    """

    def __init__(
        self, whole: Running, batches: Callable[[], Iterable[Batch]] | None, ranks: Crew | None
    ) -> None:
        super().__init__(whole.views, device=whole.counts.device)
        self.whole, self.batches, self.ranks = whole, batches, ranks
        self.counts, self.passes, self.rereadable = whole.counts, 1.0, batches is not None
        self.mass, self.weighting = float(whole.counts.sum()), whole.weighting
        self.widths = [view.width for view in self.views]
        parts = (part.split(self.widths, dim=-1) for part in (whole.anchor, whole.deviation, whole.scatter))
        self.moments, self.centred = list(map(Moments, *parts)), True
        self.checksum: Checksum | None = None
        # What the pass under way has met: the rows that count, the weight of each class, and the checksum.
        self.seen_rows = self.like.new_zeros(1)
        self.seen, self.seen_sum = torch.zeros_like(self.counts), self.like.new_zeros(len(self.views))

    @property
    def read_cost(self) -> float:
        is_shard_in_memory = self.whole.probed is None and self.rereadable
        return super().read_cost if is_shard_in_memory else STREAM_COST

    @property
    def resident(self) -> bool:
        return all(view.resident for view in self.views)

    @property
    def has_gram(self) -> bool:
        return self.whole.gram is not None

    @on_all_ranks
    def measure(self, center: bool, ridges: Sequence[float] = (0, 0)) -> list[Moments]:
        whole, self.centred, self.ridges = self.whole, center, ridges
        for i, moments in enumerate(self.moments):
            self.center_view(i, moments, ridges[i], self)
        squared_means = self.counts @ (whole.anchor + whole.deviation).square()
        if whole.probed is not None:
            eps = max(torch.finfo(view.dtype).eps for view in self.views)
            self.checksum = Checksum(
                whole.probed, self.widths, whole.scatter, eps**2 * squared_means, self.counted
            )
        if center:
            return self.moments
        pairs = zip(self.moments, squared_means.split(self.widths), strict=True)
        return [replace(moments, scatter=moments.scatter + squares) for moments, squares in pairs]

    def _blocks(self, which: Sequence[int], work: float = 1, budget: int = PIECE) -> Iterator[list[Block]]:
        assert self.batches is not None
        self.count_passes(which)
        for batch in self.batches():
            part = self._centred_source(batch)
            if self.checksum is not None:
                product = part.gram_product(range(len(self.views)), self.checksum.probes)
                self.seen_sum += self.checksum.fold(torch.cat(product))
            if not self.centred:
                part = RowSource(batch.views, None, self.device, batch.weights)
            yield from part._blocks(which, work, budget)

    def _centred_source(self, batch: Batch) -> RowSource:
        """The batch's rows about the means of all, counted into ``seen``."""
        for known, view in zip(self.views, batch.views, strict=True):
            check_same_view(known, view)
        part = batch.source(self.device)
        places = places_in(self.whole.classes, batch.classes, self.device)
        self.seen[places] += part.counts
        self.seen_rows += part.counted
        part.labels = None if part.labels is None else places[part.labels]
        part.offsets, part.shifts = list(self.offsets), list(self.shifts)
        for i, view in enumerate(batch.views):
            if view.sparse != self.views[i].sparse:  # what suits the stream as a whole does not suit this
                part.center_view(i, self.moments[i], self.ridges[i], self)
        return part

    @property
    def _judges(self) -> bool:
        return self.ranks is None or self.ranks.leads

    @contextmanager
    def _summing(self, totals: Sequence[Tensor]) -> Iterator[None]:
        with super()._summing(
            [*totals, *(part.zero_() for part in (self.seen_rows, self.seen, self.seen_sum))]
        ):
            yield
        if self._judges:
            self._check_pass(totals)

    def _check_pass(self, totals: Sequence[Tensor]) -> None:
        """Raise unless the pass that gave ``totals`` met the same rows as the first."""
        if not all(total.sum().isfinite() for total in totals):
            raise ValueError("The data changed between passes: it now contains NaN or infinity.")
        if (rows := int(self.seen_rows)) != self.counted:
            raise ValueError(CHANGED.format(f"first {self.counted} rows, then {rows}"))
        # Weights that come in another order have a sum that rounds otherwise.
        rounding = self.counted * torch.finfo(self.seen.dtype).eps * self.counts
        is_same = self.checksum is None or self.checksum.matches(self.seen_sum)
        _require_same_rows(is_same and bool(((self.seen - self.counts).abs() <= rounding).all()))

    def stored_counts(self, i: int) -> Tensor:
        return self.whole.stored.split(self.widths)[i]

    def sample(self, which: Sequence[int]) -> Sample:
        whole = self.whole
        sample = Sample(whole.anchor, whole.classes).head(MAX_ROWS)  # an update may bring a single row
        sample = sample if whole.sample is None else sample.joined(whole.sample)
        return Sample(sample.rows[:, self._columns(which)].to(self.like), sample.classes)

    def _columns(self, which: Sequence[int]) -> slice:
        return slice(sum(self.widths[: which[0]]), sum(self.widths[: which[-1] + 1]))

    def _stored_gram(self, which: Sequence[int]) -> Tensor:
        assert self.whole.gram is not None
        part = self._columns(which)
        gram, means = self.whole.gram[part, part], (self.whole.anchor + self.whole.deviation)[:, part]
        return gram if self.centred else gram + means.mT @ (self.counts[:, None] * means)

    def gram_product(
        self, which: Sequence[int], vectors: Sequence[Tensor], coarse: bool = False
    ) -> list[Tensor]:
        if self.checksum is not None and self.centred and len(which) == len(self.views):
            return self._product_with_checksum(which, vectors)
        if self.rereadable:
            return super().gram_product(which, vectors, coarse)
        product = self._stored_gram(which) @ torch.block_diag(*vectors)
        return list(product.split([self.widths[i] for i in which]))

    @on_all_ranks
    def _product_with_checksum(self, which: Sequence[int], vectors: Sequence[Tensor]) -> list[Tensor]:
        """As one more column of the product, the checksum costs far less than by itself."""
        checksum, self.checksum = self.checksum, None
        assert checksum is not None
        widened = [torch.cat(pair, dim=1) for pair in zip(vectors, checksum.probes, strict=True)]
        try:
            products = [out.unflatten(1, (len(which), -1)) for out in super().gram_product(which, widened)]
        finally:
            self.checksum = checksum
        if self._judges:
            _require_same_rows(checksum.matches(checksum.fold(torch.cat([out[..., -1] for out in products]))))
        return [out[..., :-1].flatten(1).contiguous() for out in products]

    def gram_matrix(self, which: Sequence[int], scale: Tensor, precision: torch.dtype) -> Tensor:
        if self.has_gram:
            return scale[:, None] * self._stored_gram(which) * scale
        return super().gram_matrix(which, scale, precision)

    def gram_of_some_rows(self, i: int, count: int, scale: Tensor) -> Tensor | None:
        """From this rank's shard. A stream cannot be read in part."""
        shard = next(iter(self.batches()), None) if self.batches and self.whole.probed is None else None
        if shard is None or not self.centred:
            return None
        part = self._centred_source(shard)
        gram = part.gram_of_some_rows(i, count, scale)
        return None if gram is None else gram.mul_(self.mass / part.mass)

    def sketch(
        self, which: Sequence[int], draw: Draw, generator: Generator | None, size: int, stacked: bool
    ) -> RowSource:
        return self._sketch(which, draw, _random.draw_seed(generator), size, stacked)

    def _hashes(self, draw: Draw, seed: Any) -> Hashes:
        """Drawn block by block, with a seed for each rank, so that memory does not grow with the rows."""
        own = _random.seeded(seed + (self.ranks.rank if self.ranks else 0))
        return lambda count: draw(count, own)


def _require_same_rows(are_same: bool) -> None:
    if not are_same:
        raise ValueError(CHANGED.format("as many rows came, but other ones"))
