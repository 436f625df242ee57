"""Products with the covariances, taken from their Gram matrix instead of the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.rows import GRAM_ROWS


@dataclass(frozen=True)
class GramProducts:
    """``gram`` is the regularised joint covariance of one or two views, with a unit diagonal.

    ``spreads`` undo that scaling, and ``error`` is the typical error of an entry of size 1.
    """

    gram: Tensor
    spreads: list[Tensor]
    error: float

    def error_of_variances(self, vectors: list[Tensor]) -> Tensor:
        """The typical error in the variance of the views' joint scores, for each column of ``vectors``.

        An entry's error goes with the size of its partial sums, which chance alone keeps above 0.
        """
        squares = (torch.cat(vectors) * torch.cat(self.spreads)[:, None]).square()
        of_entries = (squares * (self.gram.square() @ squares)).sum(0) + squares.sum(0).square() / GRAM_ROWS
        return self.error * (2 * of_entries).sqrt() / len(vectors)

    def product(self, i: int, vectors: Tensor) -> Tensor:
        """``B_i V``."""
        split, spread = len(self.spreads[0]), self.spreads[i][:, None]
        own = slice(split, None) if i else slice(split)
        return (self.gram[own, own] @ (spread * vectors)).mul_(spread)

    def joint_product(self, U: Tensor, V: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """``[B_0 U, B_1 V]`` and the cross terms ``[C_10 U, C_01 V]``."""
        spread = torch.cat(self.spreads)[:, None]
        split, k = U.shape
        both = (self.gram @ torch.block_diag(U, V).mul_(spread)).mul_(spread)
        return [both[:split, :k], both[split:, k:]], [both[split:, :k], both[:split, k:]]
