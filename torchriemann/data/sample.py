"""A few of the rows, as they are stored. They tell what is typical, where sums follow the outliers."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MAX_ROWS = 256
MAX_ENTRIES = 2**20


def sample_height(width: int) -> int:
    """How many rows of this ``width`` a sample holds."""
    return min(max(MAX_ENTRIES // width, 4), MAX_ROWS)


def sampled_runs(height: int, width: int, weights: Tensor | None) -> list[tuple[int, int]]:
    """The ranges of rows in a sample: from the start, the middle and the end of those that count."""
    counted = None if weights is None else np.flatnonzero(weights.cpu().numpy())
    height, wanted = height if counted is None else len(counted), sample_height(width)
    runs = [(0, height)]
    if height > wanted:
        length = math.ceil(wanted / 3)
        runs = [(start, start + length) for start in (0, (height - length) // 2, height - length)]
    if counted is None:
        return runs
    rows = np.concatenate([counted[start:stop] for start, stop in runs])
    return [(int(run[0]), int(run[-1]) + 1) for run in np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)]


class Sample(NamedTuple):
    """Dense rows, not centred, and each one's class."""

    rows: Tensor
    classes: np.ndarray

    def joined(self, other: "Sample") -> "Sample":
        return Sample(torch.cat([self.rows, other.rows.to(self.rows)]), np.r_[self.classes, other.classes])

    def head(self, count: int) -> "Sample":
        return Sample(self.rows[:count], self.classes[:count])

    def pairs(self) -> tuple[Tensor, Tensor]:
        """Rows, and for each another of its class. Their differences owe nothing to any mean."""
        order = np.argsort(self.classes, kind="stable")
        same = self.classes[order[1:]] == self.classes[order[:-1]]
        first, second = (
            torch.from_numpy(part[same]).to(self.rows.device) for part in (order[1:], order[:-1])
        )
        return self.rows[first], self.rows[second]
