"""The regularised covariance of each view of a row source, never formed unless asked for."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .rows import RowSource


class Covariances:
    """``B_i = Z_i' Z_i / divisor + reg_i I`` for each view; building it takes one pass.

    A direction ``w`` counts as having no variance if ``w' B w <= sum(floor * w**2)``: that much comes
    from rounding the entries alone. ``scale`` is ``diag(B)^-1/2``, and 0 for columns under the floor.
    """

    def __init__(self, source: RowSource, regs: Sequence[float], divisor: float, center: bool) -> None:
        self.source, self.regs, self.divisor, self.like = source, list(regs), divisor, source.like
        self.center = center
        self.moments = source.measure(center)
        self.views = range(len(source.views))
        self.widths = [view.width for view in source.views]
        self.diagonal, self.floor, self.scale = [], [], []
        working = torch.finfo(self.like.dtype).eps
        # A Gram matrix alone resolves only the square root of what products with the rows do.
        resolution = working ** (2 / 3) if source.rereadable else (16 * working * sum(self.widths)) ** 0.5
        for view, moments, reg in zip(source.views, self.moments, regs, strict=True):
            variance = moments.scatter / divisor
            stored = max(torch.finfo(view.dtype).eps, working)
            size = moments.means.abs().amax(0) * (source.height / divisor) ** 0.5
            spread = max(16 * stored, resolution) * variance.sqrt()
            self.diagonal.append(variance + reg)
            self.floor.append((stored * size + spread).square() + working ** (4 / 3) * reg)
            self.scale.append(torch.where(variance + reg > self.floor[-1], (variance + reg).rsqrt(), 0))

    def active(self, i: int) -> int:
        """The number of columns of view ``i`` that have variance."""
        return int(self.scale[i].count_nonzero())

    def product(self, i: int, vectors: Tensor) -> Tensor:
        """``B_i V``."""
        (out,) = self.source.gram_product([i], [vectors])
        return out.div_(self.divisor).add_(vectors, alpha=self.regs[i])

    def joint_product(self, U: Tensor, V: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """``[B_0 U, B_1 V]`` and the cross terms ``[C_10 U, C_01 V]``, in one pass."""
        first, second = (out.div_(self.divisor) for out in self.source.gram_product([0, 1], [U, V]))
        (xx, xy), (yx, yy) = first.tensor_split(2, dim=1), second.tensor_split(2, dim=1)
        return [xx.add(U, alpha=self.regs[0]), yy.add(V, alpha=self.regs[1])], [yx, xy]
