"""Some of a batch's rows, by their ascending indices, as a batch of their own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from ... import _memory
from ...data.running import Batch
from ...data.views import View
from ...kernels.block import Block, row_ranges

# The entries that are copied at once: enough rows that merging their moments costs little beside them.
COPIED = 2**22


def subset(batch: Batch, index: np.ndarray) -> Batch:
    """These rows, with their weights and classes. Dense ones stay where they are until they are read."""
    rows = torch.from_numpy(index)
    weights = None if batch.weights is None else batch.weights[rows]
    batch = batch._replace(views=[_rows_of(view, index) for view in batch.views], weights=weights)
    if batch.labels is None:
        return batch
    present, labels = batch.labels[rows].unique(return_inverse=True)
    return batch._replace(classes=batch.classes[present.numpy()], labels=labels)


def loaded(batch: Batch) -> Batch:
    """The same rows, copied where need be so that further passes read them in place."""
    return batch._replace(views=[_holding(view, view.read(0, view.height)) for view in batch.views])


def loaded_if_room(batch: Batch) -> Batch:
    """The same, unless the copy would take over half of the free memory."""
    copied = sum(view.stored for view in batch.views if not view.resident)
    like = torch.empty(0, dtype=torch.float64, device=batch.views[0].device)
    return loaded(batch) if _memory.fits(2 * copied, like) else batch


def pieces(batch: Batch, index: np.ndarray, extra_width: int = 0) -> Iterator[Batch]:
    """These rows, loaded a few at a time, with room for ``extra_width`` more numbers beside each."""
    for start, stop in row_ranges(len(index), entries_per_row(batch) + extra_width, COPIED):
        yield loaded(subset(batch, index[start:stop]))


def entries_per_row(batch: Batch) -> float:
    """What a row stores in all views, on average."""
    return sum(view.stored for view in batch.views) / batch.views[0].height


def _rows_of(view: View, index: np.ndarray) -> View:
    height, first = len(index), int(index[0])
    is_a_run = bool((np.diff(index) == 1).all())
    if view.sparse:
        block = view.read(first, first + height) if is_a_run else _sparse_rows(view, index)
        return _holding(view, block)

    def read(start: int, stop: int) -> Block:
        if is_a_run:
            return view.read(first + start, first + min(stop, height))
        return _dense_rows(view, index[start:stop])

    resident = view.resident and is_a_run
    return replace(view, height=height, stored=height * view.width, read=read, resident=resident)


def _holding(view: View, block: Block) -> View:
    stored = block.values.numel()
    return replace(view, height=block.height, stored=stored, read=block.rows, resident=True, chunk=0)


def _dense_rows(view: View, index: np.ndarray) -> Block:
    """Data that must be loaded or converted is read in windows, and only those that hold wanted rows."""
    window = view.height if view.resident else max(COPIED // view.width, 1)
    parts = []
    for near in np.split(index, np.flatnonzero(np.diff(index // window)) + 1):
        rows = view.read(int(near[0]), int(near[-1]) + 1).values
        parts.append(rows[torch.from_numpy(near - near[0]).to(rows.device)])
    return Block.of(parts[0] if len(parts) == 1 else torch.cat(parts))


def _sparse_rows(view: View, index: np.ndarray) -> Block:
    block = view.read(0, view.height)
    assert block.indptr is not None and block.indices is not None
    rows = torch.from_numpy(index).to(block.indptr.device)
    starts = block.indptr[rows].long()
    lengths = block.indptr[rows + 1] - starts
    indptr = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
    stored = int(indptr[-1])
    # An entry has a value, a column, and two places while it is moved.
    _memory.require(4 * stored, indptr, f"Copying {len(index)} rows of {view.name}", "Use fewer rows.")
    places = (starts - indptr[:-1]).repeat_interleave(lengths) + torch.arange(stored, device=rows.device)
    return Block(block.values[places], block.width, indptr, block.indices[places])
