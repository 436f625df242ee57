"""Layers whose weights lie on manifolds, and losses for deep CCA and LDA."""

from .linear import LowRankLinear, OrthogonalLinear
from .losses import CCALoss, LDALoss, cca_loss, lda_loss
from .spd import BiMap, LogEig, ReEig

__all__ = [
    "BiMap",
    "CCALoss",
    "LDALoss",
    "LogEig",
    "LowRankLinear",
    "OrthogonalLinear",
    "ReEig",
    "cca_loss",
    "lda_loss",
]
