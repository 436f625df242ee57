"""Takes the heaviest columns of a sparse view out of a linear solve exactly.

A block preconditioner is exact among those columns, but blind to how the others can imitate them, which on
wide data is most of what slows a solve. Here every direction gets the heavy part that cancels as much of its
variance as it can. The sweeps that find that part also give the product, so it is still one pass.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._interrupts import LONG_CALL
from ..data.covariance import Covariances
from ..data.rows import SPARSE_READ, RowSource
from ..kernels import compiled, dispatch
from ..linalg.low_rank import BlockOperator, WhitenedOperator
from ..linalg.operators import Operator

# Splitting the entries in two holds about this many numbers for each at its peak.
SPLITTING_COPIES = 6
# The heavy columns' covariance must be inverted to eps to this power, or the products would drift.
INVERSE_POWER = 2 / 3


class Elimination:
    """For the first view of ``cov``; ``basis`` whitens its ``chosen`` columns."""

    def __init__(self, cov: Covariances, chosen: Tensor, basis: Tensor) -> None:
        self.cov, self.chosen, self.inverse = cov, chosen, basis @ basis.mT
        whole = cov.source.read(0, 0, cov.source.height)
        is_light = torch.ones_like(cov.scale[0], dtype=torch.bool).index_fill_(0, chosen, False)
        others = is_light.nonzero()[:, 0]
        self.heavy, light = whole.columns(chosen), whole.columns(others)
        assert light.indices is not None and whole.offsets is not None
        self.light = replace(
            light,
            width=whole.width,
            indices=others.to(light.indices)[light.indices],
            offsets=whole.offsets * is_light,
        )
        self.inverse_diagonal = (cov.scale[0].square() * is_light)[:, None]

    @classmethod
    def of(cls, cov: Covariances, metric: Operator, columns: int) -> "Elimination | None":
        """The one for a block preconditioner and so many vectors; None where it would not serve."""
        source, view = cov.source, cov.source.views[0]
        if not isinstance(metric, BlockOperator) or not isinstance(metric.block, WhitenedOperator):
            return None
        basis, chosen = metric.block.basis, metric.chosen
        stretch = float(cov.diagonal[0][chosen] @ basis.square().sum(1)) / len(chosen)
        serves = (
            type(source) is RowSource
            and view.sparse
            and cov.center
            and compiled.native is not None
            and basis.is_cpu
            and columns <= compiled.MAX_COLUMNS
            and basis.shape[1] == len(chosen) < cov.active(0)
            and stretch < torch.finfo(basis.dtype).eps ** (INVERSE_POWER - 1)
            and SPARSE_READ * view.stored < LONG_CALL
            and source.has_memory(SPLITTING_COPIES * view.stored)
        )
        return cls(cov, chosen, basis) if serves else None

    def heavy_solution(self, residuals: Tensor) -> Tensor:
        """The best solution that uses the heavy columns alone."""
        return torch.zeros_like(residuals).index_copy_(0, self.chosen, self.inverse @ residuals[self.chosen])

    def solve(self, residuals: Tensor) -> Tensor:
        """The diagonal preconditioner of the light columns."""
        return residuals * self.inverse_diagonal

    def completed_product(self, directions: Tensor) -> Tensor:
        """Overwrite the heavy part of ``directions`` so that ``B`` times them has none, and return that."""
        cov, light, heavy = self.cov, self.light, self.heavy
        cov.source.count_passes([0])
        directions.index_fill_(0, self.chosen, 0)
        scores = dispatch.matmul(light, directions)
        coupling = dispatch.rmatmul(heavy, heavy.weighted(scores))
        heavy_part = self.inverse @ coupling.mul_((cov.shrinkage[0] - 1) / cov.divisor)
        scores += dispatch.matmul(heavy, heavy_part)
        product = cov.regularised(0, dispatch.rmatmul(light, light.weighted(scores)), directions)
        directions.index_copy_(0, self.chosen, heavy_part)
        return product
