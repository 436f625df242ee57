"""The row source of a table so small that a fit's time goes to the overhead of its calls."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .moments import Moments
from .rows import RowSource
from .running import Batch

# Up to this many entries, a centred copy in NumPy is done before the kernels' arguments are gathered.
FEW_ENTRIES = 2**14
# Columns whose sums of squares lie outside this range, or its inverse, get the careful checks.
ORDINARY = 1e100


def source_of(batch: Batch, device: torch.device | None) -> RowSource:
    """The row source that suits ``batch``."""
    height, width = batch.views[0].height, sum(view.width for view in batch.views)
    is_small = width < height and height * (width + len(batch.classes)) <= FEW_ENTRIES
    is_plain = all(view.resident and not view.sparse and view.device.type == "cpu" for view in batch.views)
    if is_small and is_plain and device is None and batch.weights is None:
        return FewRows(batch.views, batch.labels)
    return batch.source(device)


class FewRows(RowSource):
    """Dense rows on the CPU, without weights. The moments and the Gram matrix come from a centred copy."""

    _centred: list[np.ndarray] | None = None

    def measure(self, center: bool, ridges: Sequence[float] = (0, 0)) -> list[Moments]:
        self._centred = None
        if not center:
            return super().measure(center, ridges)
        labels = np.zeros(self.height, int) if self.labels is None else self.labels.numpy()
        members = labels == np.arange(len(self.counts))[:, None]
        firsts, shares = members.argmax(1), members / self.counts.numpy()[:, None]
        found, centred = [], []
        with np.errstate(all="ignore"):
            for view in self.views:
                rows = view.read(0, self.height).values.numpy(force=True).astype(np.float64)
                anchor = rows[firsts]
                rows -= anchor if self.labels is None else anchor[labels]
                deviation = shares @ rows
                rows -= deviation if self.labels is None else deviation[labels]
                scatter = np.einsum("ij,ij->j", rows, rows)
                if not 1 / ORDINARY < scatter.min() <= scatter.max() < ORDINARY:
                    return super().measure(center, ridges)
                found.append(Moments(*map(torch.from_numpy, (anchor, deviation, scatter))))
                centred.append(rows)
        self.count_passes(range(len(found)))
        self.offsets, self._centred = [moments.means for moments in found], centred
        return found

    def gram_matrix(self, which: Sequence[int], scale: Tensor, precision: torch.dtype) -> Tensor:
        if self._centred is None:
            return super().gram_matrix(which, scale, precision)
        self.count_passes(which)
        rows = np.concatenate([self._centred[i] for i in which], axis=1) * scale.numpy()
        return torch.from_numpy(rows.T @ rows)
