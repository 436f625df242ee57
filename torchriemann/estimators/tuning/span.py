"""Shrinks views with more features than rows to the span of their rows, once for all folds.

A fold's weights lie in the span of its own rows, and so in that of all rows. A rotation leaves the ridge as
it is, so the rows' coordinates in an orthonormal basis give the same scores as the rows themselves. The
basis is never formed, and owes nothing to the labels or to the other view.
"""

import torch
from torch import Tensor

from ...data.covariance import Covariances
from ...data.running import Batch
from ...data.views import as_view
from ...kernels.block import row_ranges
from .ridges import Ridge

# Columns are factored in blocks of this many for each row, beside the triangle that sums up the earlier ones,
COLUMNS_PER_ROW = 6
# or of this many entries, if that is more.
LEAST_BLOCK = 2**22
# A fold's rounding may be this many times that of all rows, since an outlier weighs more among fewer.
FLOOR_MARGIN = 10


def span_numbers(height: int) -> int:
    """How many numbers shrinking a view holds at its peak: a block as read, as stacked and as factored."""
    return 3 * (height**2 + _block_entries(height))


def span_serves(cov: Covariances, wide: list[int], ridge: Ridge) -> bool:
    """Whether the ``ridge`` outweighs the rounding that the coordinates of the views ``wide`` do not show.

    That is the rounding of constant columns, and of all columns if they are stored with fewer digits.
    """
    for i in wide:
        is_coarse = cov.source.views[i].dtype.itemsize < cov.like.dtype.itemsize
        floors = cov.floor[i] if is_coarse else cov.floor[i] * (cov.scale[i] == 0)
        if ridge[i] <= FLOOR_MARGIN * float(floors.max()):
            return False
    return True


def in_span(batch: Batch, cov: Covariances, wide: list[int]) -> Batch:
    """The ``batch`` that ``cov`` has measured, with coordinates in place of the views ``wide``."""
    views = [
        as_view(_coordinates(cov, i), view.name) if i in wide else view for i, view in enumerate(batch.views)
    ]
    return batch._replace(views=views)


def _block_entries(height: int) -> int:
    return max(COLUMNS_PER_ROW * height**2, LEAST_BLOCK)


def _coordinates(cov: Covariances, i: int) -> Tensor:
    """By a QR factorisation of the transpose. The rows' inner products would lose columns in small units."""
    view, counts, like = cov.source.views[i], cov.source.counts, cov.like
    means = cov.moments[i].means
    mean = counts / counts.sum() @ means * cov.center
    # Householder's reflections keep the digits of small columns if the large ones come first.
    sizes = cov.moments[i].scatter + (counts @ (means - mean).square()) * cov.center
    order = sizes.argsort(descending=True, stable=True)
    rows, triangle = view.read(0, view.height), like.new_zeros(0, view.height)
    for start, stop in row_ranges(view.width, view.height, _block_entries(view.height)):
        columns, places = order[start:stop].sort()
        block = rows.columns(columns.to(view.device)).to(like.device).dense(like.dtype) - mean[columns]
        stacked = torch.cat([triangle.mT, block[:, places.argsort()]], dim=1)
        triangle = torch.linalg.qr(stacked.mT, mode="r").R
    # Rows that are alike leave rounding of rounding, which would be refused as too small to square.
    least = torch.finfo(like.dtype).eps * sizes.where(sizes > 0, torch.inf).min().sqrt()
    return triangle.where(triangle.abs() > least, 0).mT.contiguous()
