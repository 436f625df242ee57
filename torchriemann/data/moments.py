"""The column statistics of one view, and what follows from them for reading its rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._caching import cached_property

# Beyond this many variances, a squared mean that is subtracted from a product costs it too many digits.
LARGE_MEAN = 1e3


@dataclass(frozen=True)
class Moments:
    """One view's column statistics.

    Group means are ``anchor + deviation``, kept apart so that differences between means stay exact
    when the means are large. ``scatter`` sums the squares of the rows as the source serves them.
    """

    anchor: Tensor
    deviation: Tensor
    scatter: Tensor

    @classmethod
    def of(cls, anchor: Tensor, sums: Tensor, squares: Tensor, counts: Tensor, center: bool) -> "Moments":
        """From each group's ``sums`` and ``squares`` about its ``anchor``, over ``counts`` rows."""
        deviation = sums / counts[:, None]
        scatter = torch.addcmul(squares, sums, deviation, value=-1).clamp_min_(0).sum(0)
        return cls(anchor, deviation, scatter if center else scatter + counts @ (anchor + deviation).square())

    @cached_property
    def means(self) -> Tensor:
        return self.anchor + self.deviation

    def are_large(self, mass: float, ridge: float) -> Tensor:
        """For each column, whether subtracting its means from products would cost too many digits."""
        return self.means.square().amax(0) > LARGE_MEAN * (self.scatter / mass + ridge)

    def exclude_zeros(self, lightest: float) -> Tensor:
        """Where a group holds no 0: even in the ``lightest`` row, one would add more than the scatter is."""
        return lightest * self.means.square() > 4 * self.scatter


def first_extreme_column(sums: Tensor, squares: Tensor) -> int | None:
    """The first column, if any, whose sum of ``squares`` is NaN, or has left the range of its dtype."""
    info, (least, most) = torch.finfo(squares.dtype), torch.aminmax(squares)
    if float(least) >= info.tiny / info.eps and float(most) < info.max:
        return None
    has_underflowed = (squares < info.tiny / info.eps) & sums.any(0)
    return next(iter((~(squares < info.max) | has_underflowed).nonzero()[:, 0].tolist()), None)


def anchor_rows(labels: Tensor | None, weights: Tensor | None, groups: int) -> list[int]:
    """The first of each group's heaviest rows.

    Sums about such a row lose nothing to a large mean, and are 0 for a constant.
    """
    if labels is None:
        return [0 if weights is None else int(weights.argmax())]
    rows = torch.arange(len(labels), device=labels.device)
    if weights is not None:
        heaviest = weights.new_zeros(groups).scatter_reduce(0, labels, weights, "amax")
        rows = torch.where(weights == heaviest[labels], rows, len(labels))
    return rows.new_full((groups,), len(labels)).scatter_reduce(0, labels, rows, "amin").tolist()
