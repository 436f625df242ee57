"""Hotelling's two-sample test."""

from typing import Any, NamedTuple

import torch
from scipy import stats

from .._checks import check_finite
from ..linalg.functions import is_positive_definite
from ..linalg.views import as_view


class Hotelling(NamedTuple):
    statistic: float
    pvalue: float


def hotelling(first: Any, second: Any) -> Hotelling:
    """``T^2`` for the difference between two samples' means, under their pooled covariance.

    The p-value assumes Gaussian scores of one covariance.
    """
    samples = []
    for name, data in (("first", first), ("second", second)):
        view = as_view(data, name, vector_ok=True)
        samples.append(view.read(0, view.height).to(torch.device("cpu")).dense(torch.float64))
        check_finite(name, samples[-1])
    (n, k), (m, width) = samples[0].shape, samples[1].shape
    if k != width:
        raise ValueError(f"first and second must have equally many columns, got {k} and {width}.")
    centred = torch.cat([sample - sample.mean(0) for sample in samples])
    if n + m - 2 < k or not is_positive_definite(centred.mT @ centred):
        raise ValueError(
            f"The pooled covariance of {n + m} samples of {k} scores is singular. Use fewer components."
        )
    difference = samples[0].mean(0) - samples[1].mean(0)
    statistic = (
        float(difference @ torch.linalg.solve(centred.mT @ centred, difference))
        * (n + m - 2)
        * n
        * m
        / (n + m)
    )
    return Hotelling(
        statistic, float(stats.f.sf(statistic * (n + m - k - 1) / (k * (n + m - 2)), k, n + m - k - 1))
    )
