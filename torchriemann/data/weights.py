"""How many times each row counts."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .labels import as_numpy

# Weights that add up to less than this many rows cannot be counts, and are read as shares.
LEAST_COUNT = 2
ALL_ZERO = "sample_weight is zero for every row. Give some rows a positive weight."


class Weighting(NamedTuple):
    """What solvers must know of the weights besides their sum: how many are 0, and the least of the others.

    Pickled estimators hold this class, so its fields must stay.
    """

    zeros: int = 0
    lightest: float = 1.0

    @classmethod
    def of(cls, weights: Tensor | None) -> "Weighting":
        if weights is None:
            return cls()
        positive = weights[weights > 0]
        return cls(len(weights) - len(positive), float(positive.min()))

    def merged(self, other: "Weighting") -> "Weighting":
        return Weighting(self.zeros + other.zeros, min(self.lightest, other.lightest))


def as_weights(sample_weight: Any, height: int) -> Tensor | None:
    """A user's weights for ``height`` rows, checked and copied to the CPU in float64. All may be 0."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Tensor) and not sample_weight.is_complex():
        sample_weight = sample_weight.detach().cpu().double()
    try:
        given = np.ma.filled(as_numpy(sample_weight), np.nan)
        weights = np.array(given, np.float64) if given.dtype.kind in "biufO" else None
    except (TypeError, ValueError):
        weights = None
    if weights is None:
        raise ValueError("sample_weight must hold real numbers, one for each row. Convert it to floats.")
    if weights.ndim == 0:
        weights = np.full(height, weights)
    if weights.shape != (height,):
        raise ValueError(
            f"sample_weight must have one number for each of the {height} rows, got shape {weights.shape}."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        is_finite = np.isfinite(weights.sum())
    if not is_finite:
        raise ValueError("sample_weight contains NaN or infinity, or its sum overflows. Give finite weights.")
    if (weights < 0).any():
        raise ValueError("sample_weight has negative entries. Give a row that should not count the weight 0.")
    return torch.from_numpy(weights)


def weight_of_one_row(mass: float, rows: int) -> float:
    """1, unless ``rows`` weights that add up to ``mass`` are shares: then their mean."""
    return 1.0 if mass >= LEAST_COUNT else mass / rows
