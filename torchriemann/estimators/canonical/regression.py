"""Least squares on one view's scores, from covariances alone.

At ``reg=0`` the scores are uncorrelated and of unit variance. With a ridge they are neither, and where more
pairs were fitted than the view's rank, some combinations of them do not vary at all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.spectrum import sym

# A combination of scores is constant if its variance is under eps to this power, beside the largest. That
# is the rounding of their covariances, with room for the digits that taking the ridge off them has cost.
CONSTANT_POWER = 2 / 3


class ViewScores(NamedTuple):
    """What is known of one view's ``k`` scores over the fitted rows.

    Attributes:
        weights: ``(d, k)``, which make the scores of the columns.
        covariances: ``(d, k)``, of each column with each score.
        floor: ``(d,)``, the variance that rounding alone gives each column. None without a ridge, where
            every score is known to vary.
    """

    weights: Tensor
    covariances: Tensor
    floor: Tensor | None

    def slopes(self, covariances: Tensor) -> Tensor:
        """The ``(m, k)`` coefficients of ``m`` variables that have these ``covariances`` with the scores."""
        # Rounding the weights to float32 moves this from the identity even at reg=0, so it is always solved.
        among_scores = self.weights.mT @ self.covariances
        if self.floor is None:
            return torch.linalg.solve(among_scores, covariances, left=False)
        axes = self.varying_axes()
        return torch.linalg.solve(axes.mT @ among_scores @ axes, covariances @ axes, left=False) @ axes.mT

    def varying_axes(self) -> Tensor:
        """A ``(k, rank)`` orthonormal basis of the combinations of scores that vary."""
        variances, axes = torch.linalg.eigh(sym(self.weights.mT @ self.covariances))
        return axes[:, self._vary(self.weights @ axes, variances)]

    def correlations(self, column_variances: Tensor) -> Tensor:
        """``(d, k)``, of each column with each score; 0 where either is constant."""
        variances = (self.weights * self.covariances).sum(0)
        both_vary = (column_variances > 0)[:, None] & self._vary(self.weights, variances)
        spreads = column_variances.sqrt()[:, None] * variances.sqrt()
        return torch.where(both_vary, self.covariances / spreads, 0).clamp(-1, 1)

    def _vary(self, weights: Tensor, variances: Tensor) -> Tensor:
        """Which of the scores with these ``weights`` have ``variances`` that are more than rounding."""
        if self.floor is None:
            return variances > 0
        of_products = torch.finfo(variances.dtype).eps ** CONSTANT_POWER * variances.abs().max()
        return variances > self.floor @ weights.square() + of_products
