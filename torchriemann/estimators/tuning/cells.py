"""The moments of every fold, from one reading of the rows.

Rows that every split treats alike form a *cell*; for k folds those are the k held-out sets. Each cell keeps
its moments, and a fold's are merged from its cells'. Nothing is subtracted, so an outlier among the
held-out rows leaves no trace in the fit. Splits that overlap make many cells, and go in several *rounds*.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from ...data.running import Batch, Running, survey
from ...kernels.block import row_ranges
from .splits import Split
from .subsets import entries_per_row, loaded, pieces, subset

# The cells of a round: ten folds fit in one, and merging stays cheap beside reading,
MOST_CELLS = 16
# and one split makes up to four, since a row may be fitted or not, and scored or not.
FEWEST_CELLS = 4
# Data that must be loaded or converted is held this many entries at a time, and dealt out to the cells.
SLAB = 2**24


def cell_numbers(cells: int, width: int, classes: int) -> int:
    """How many numbers a round holds: for each cell its own moments, and about one merger of others'."""
    return 2 * cells * width * (width + 2 * classes)


def _rounds(splits: Sequence[Split], height: int, most_cells: int) -> Iterator[tuple[range, np.ndarray]]:
    """Consecutive folds that make at ``most_cells`` cells between them, and the cell of each row."""
    first, cells = 0, np.zeros(height, np.int64)
    for fold, split in enumerate(splits):
        roles = np.zeros(height, np.int64)
        roles[split.train] += 1
        roles[split.test] += 2
        finer = _renumbered(FEWEST_CELLS * cells + roles)
        if finer.max() >= most_cells:
            yield range(first, fold), cells
            first, finer = fold, _renumbered(roles)
        cells = finer
    yield range(first, len(splits)), cells


def _renumbered(codes: np.ndarray) -> np.ndarray:
    """The same partition, numbered from 0 without gaps."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


class FoldMoments:
    """The moments of the ``splits`` of ``batch``, a round at a time. Folds must be asked for in order."""

    def __init__(
        self, batch: Batch, splits: Sequence[Split], most_cells: int, device: torch.device | None
    ) -> None:
        self.batch, self.device = batch, device
        self._rounds = _rounds(splits, batch.views[0].height, most_cells)
        self._read_next_round()

    def whole(self) -> Running:
        """Those of all rows."""
        return self._merged(np.ones(self._count, bool), 0, self._count)

    def of(self, fold: int, index: np.ndarray) -> Running:
        """Those of the rows ``index``, which are one of the two parts of ``fold``."""
        if (np.diff(index) == 0).any():  # cells cannot tell how often a row counts
            found = survey(pieces(self.batch, index), self.device, math.inf)
            assert found is not None
            return found
        while fold not in self._folds:
            self._read_next_round()
        return self._merged(np.bincount(self._cells[index], minlength=self._count) > 0, 0, self._count)

    def _read_next_round(self) -> None:
        self._folds, self._cells = next(self._rounds)
        self._count, height = int(self._cells.max()) + 1, len(self._cells)
        # By the range of cells that they cover. Folds share most cells, and so most mergers.
        self._moments: dict[tuple[int, int], Running | None] = {}
        is_resident = all(view.resident for view in self.batch.views)
        slabs = [(0, height)] if is_resident else row_ranges(height, entries_per_row(self.batch), SLAB)
        for start, stop in slabs:
            slab = loaded(subset(self.batch, np.arange(start, stop)))
            for cell in range(self._count):
                own = pieces(slab, np.flatnonzero(self._cells[start:stop] == cell))
                so_far = self._moments.get((cell, cell + 1))
                self._moments[cell, cell + 1] = survey(own, self.device, math.inf, so_far)

    def _merged(self, chosen: np.ndarray, start: int, stop: int) -> Running:
        """Those of the cells from ``start`` to ``stop`` that are ``chosen``, as some must be."""
        takes_all = chosen[start:stop].all()
        if takes_all and (known := self._moments.get((start, stop))) is not None:
            return known
        middle = (start + stop) // 2
        halves = [half for half in ((start, middle), (middle, stop)) if chosen[slice(*half)].any()]
        first, *second = (self._merged(chosen, *half) for half in halves)
        found = first.merged(*second) if second else first
        if takes_all:
            self._moments[start, stop] = found
        return found
