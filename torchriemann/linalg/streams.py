"""The row source of batches, and of ranks that each hold some."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _random
from .._collective import Ranks
from ..kernels.block import Block
from . import memory
from .labels import places_in
from .rows import Moments, RowSource
from .running import Batch, Running, check_width

STREAM_COST = 20  # a pass over a stream, in passes over memory: it is read or made again each time


def survey(
    batches: Iterable[Batch],
    device: torch.device | None,
    gram: Callable[[Batch], bool],
    so_far: Running | None = None,
) -> Running | None:
    """One pass that finds the size, the classes and the moments. ``gram`` judges the first batch."""
    for batch in batches:
        part = Running.of(batch, device, gram(batch) if so_far is None else so_far.gram is not None)
        so_far = part if so_far is None else so_far.merged(part)
    return so_far


def require_gram(batch: Batch) -> bool:
    width = sum(view.width for view in batch.views)
    remedy = "Give fit_batches something that can be iterated again, such as a list or a DataLoader."
    memory.require(
        8 * width**2,
        torch.empty(0, dtype=torch.float64, device="cpu"),
        f"A single pass over {width} features",
        remedy,
    )
    return True


class StreamSource(RowSource):
    """Rows whose moments ``first_pass`` finds, and which ``batches`` gives again, in any order.

    Without ``batches`` everything comes from the Gram matrix. With ``ranks``, each sum runs over all
    ranks' rows, and all ranks must make the same calls.
    """

    def __init__(
        self,
        first_pass: Callable[[], Running | None],
        batches: Callable[[], Iterable[Batch]] | None,
        device: torch.device | None,
        ranks: Ranks | None,
        in_memory: bool = False,
    ) -> None:
        self.ranks, self.batches, self.in_memory, self.rereadable = (
            ranks,
            batches,
            in_memory,
            batches is not None,
        )
        self.local, whole = self._across(ranks, first_pass, device) if ranks else [first_pass()] * 2
        if whole is None:
            raise ValueError("The data holds no rows. Pass at least one batch that is not empty.")
        super().__init__(whole.views, device=whole.counts.device)
        self.whole, self.counts, self.passes = whole, whole.counts, 1.0
        self.widths, self.centred = [view.width for view in self.views], True

    def _across(
        self, ranks: Ranks, first_pass: Callable[[], Running | None], device: torch.device | None
    ) -> list[Running | None]:
        own: list[Any] = []

        def summary() -> Any:
            own.append(first_pass())
            found = own[0] and replace(own[0], gram=None).to(torch.device("cpu"))
            return found, own[0] is None or own[0].gram is not None, self.rereadable

        summaries, grams, rereadable = zip(*ranks.gather(summary), strict=True)
        local, found = own[0], [part for part in summaries if part is not None]
        if not found:
            return [None, None]
        whole = functools.reduce(Running.merged, found)
        nccl = torch.distributed.get_backend(ranks.group) == "nccl"
        whole = whole.to(local.counts.device if local else device or torch.device("cuda" if nccl else "cpu"))
        form = (
            local.views[0]
            if local
            else replace(
                whole.views[0],
                device=whole.counts.device if whole.views[0].is_tensor else torch.device("cpu"),
            )
        )
        whole = replace(
            whole, views=[replace(v, device=form.device, is_tensor=form.is_tensor) for v in whole.views]
        )
        self.rereadable = all(rereadable)
        if all(grams):
            gram = whole.scatter.new_zeros(len(whole.scatter), len(whole.scatter))
            gaps = local and local.gaps_to(whole)
            ranks.add_up([gram], lambda: local and gram.copy_(local.gram).addmm_(gaps.mT, gaps))
            whole = replace(whole, gram=gram)
        elif not self.rereadable:
            raise ValueError(
                "Some ranks have a one-shot iterator and others not. Give all ranks the same kind."
            )
        return [local, whole]

    @property
    def read_cost(self) -> float:
        return (1 if all(view.resident for view in self.views) else 4) if self.in_memory else STREAM_COST

    @property
    def has_gram(self) -> bool:
        return self.whole.gram is not None

    def blocks(self, which: Sequence[int], budget: int = 2**20) -> Iterator[list[Block]]:
        assert self.batches is not None
        self.count_pass(which)
        seen, expected = torch.zeros_like(self.counts), torch.zeros_like(self.counts)
        if self.local is not None:
            expected[places_in(self.whole.classes, self.local.classes, self.device)] = self.local.counts
        for batch in self.batches():
            for known, view in zip(self.views, batch.views, strict=True):
                check_width(known, view)
            part, places = (
                RowSource(batch.views, batch.labels, self.device),
                places_in(self.whole.classes, batch.classes, self.device),
            )
            seen[places] += part.counts
            part.labels = None if part.labels is None else places[part.labels]
            part.offsets, part.shifts = self.offsets, self.shifts
            yield from part.blocks(which, budget)
        if not torch.equal(seen, expected):
            raise ValueError(
                f"The data changed between passes: first {int(expected.sum())} rows, then "
                f"{int(seen.sum())}, or other classes. Batches may be reshuffled, but must hold the same "
                "rows (so no drop_last)."
            )

    def add_up(self, totals: Sequence[Tensor], fill: Callable[[], None]) -> None:
        super().add_up(totals, fill)
        if not all(total.sum().isfinite() for total in totals):
            raise ValueError("The data changed between passes: it now contains NaN or infinity.")

    def measure(self, center: bool) -> list[Moments]:
        whole, self.centred = self.whole, center
        scatter = (
            whole.scatter
            if center
            else whole.scatter + self.counts @ (whole.anchor + whole.deviation).square()
        )
        found = list(
            map(
                Moments,
                *(part.split(self.widths, dim=-1) for part in (whole.anchor, whole.deviation, scatter)),
            )
        )
        for i, moments in enumerate(found if center else []):
            self.center_view(i, moments)
        return found

    def stored_counts(self, i: int) -> Tensor:
        return self.whole.stored.split(self.widths)[i]

    def _stored_gram(self, which: Sequence[int]) -> Tensor:
        assert self.whole.gram is not None
        part = slice(sum(self.widths[: which[0]]), sum(self.widths[: which[-1] + 1]))
        gram, means = self.whole.gram[part, part], (self.whole.anchor + self.whole.deviation)[:, part]
        return gram if self.centred else gram + means.mT @ (self.counts[:, None] * means)

    def gram_product(self, which: Sequence[int], vectors: Sequence[Tensor]) -> list[Tensor]:
        if self.rereadable:
            return super().gram_product(which, vectors)
        return list(
            (self._stored_gram(which) @ torch.block_diag(*vectors)).split([self.widths[i] for i in which])
        )

    def gram_matrix(
        self, which: Sequence[int], scale: Tensor, precision: torch.dtype, columns: Tensor | None = None
    ) -> Tensor:
        if self.has_gram and columns is None:
            return scale[:, None] * self._stored_gram(which) * scale
        return super().gram_matrix(which, scale, precision, columns)

    def hashes(
        self, draw: Callable[[int, Any], tuple[Tensor, Tensor]], generator: Any
    ) -> Callable[[int], tuple[Tensor, Tensor]]:
        """Drawn block by block, with a seed for each rank, so that memory does not grow with the rows."""
        own = _random.seeded(_random.draw_seed(generator) + (self.ranks.rank if self.ranks else 0))
        return lambda count: draw(count, own)
