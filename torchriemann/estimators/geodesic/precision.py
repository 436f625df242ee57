"""How much of each of PGA's components is rounding."""

from typing import Any

import torch
from torch import Tensor

from ... import _random
from ..._checks import warn
from .charts import Chart
from .points import Points
from .principal import ROUNDING

# The points on which rounding is measured.
SAMPLE = 8
# A deviation within this many times its rounding error is zero.
NOISE_SLACK = 4
# A component is blurred unless a third of its digits are right: of its deviation, or if that is zero, of the
# data's finest detail.
BLURRED_POWER = 1 / 3
# Only a deviation below eps to this power, as a share of the first, is set to zero. Its variance is then
# less than a rounding of the first one.
EMPTY_POWER = 1 / 2
# The rounded mean and components serve later calls if they give scores with three quarters of their digits.
REPRODUCED_POWER = 3 / 4


def score_noise(chart: Chart, sample: Tensor, axes: Tensor, eps: float) -> Tensor:
    """For each axis, how far the scores move when the points' entries change by a share ``eps``.

    That measures the points' own rounding and the logarithm's alike, on any manifold.
    """
    signs = _random.irregular_signs(sample.numel(), sample).view_as(sample)
    before = chart.logarithms(chart.mended(sample))
    after = chart.logarithms(chart.mended(sample * (1 + eps * signs)))
    noise = chart.space.gram(axes, after - before).abs().mean(1)
    if chart.shift is None:
        return noise
    # Logarithms at a distant point are too long to show so small a change, and lose it to their own rounding.
    return noise + torch.finfo(axes.dtype).eps * (chart.space.lower(axes).abs() @ chart.shift.abs())


def empty_components(
    chart: Chart, rows: Tensor, unit: float, sample: Tensor, deviations: Tensor, axes: Tensor, offset: float
) -> Tensor:
    """For each component that holds only rounding, the most that this makes of a score; else 0.

    Warns of components whose variance rounding has blurred, or may have hidden.

    Args:
        chart: Placed for the fit.
        rows: The points' logarithms, divided by ``unit``.
        unit: See ``rows``.
        sample: Some of the points.
        deviations: The components' standard deviations, descending.
        axes: The components, as rows.
        offset: How far the mean may be from the true one.
    """
    eps = torch.finfo(rows.dtype).eps
    try:
        noise = score_noise(chart, sample, axes, eps) + ROUNDING * eps * deviations[0]
    except ValueError:  # their last digits decide whether these points have logarithms at all
        noise = torch.full_like(deviations, torch.inf)
    ceiling = NOISE_SLACK * (noise + offset)
    is_zero = deviations <= ceiling
    scales = deviations
    if is_zero.any():
        finest = deviations.new_tensor(chart.finest_scale(rows, unit, sample))
        scales = torch.where(is_zero, finest, deviations)
    is_blurred = noise > eps**BLURRED_POWER * scales
    is_blurred[len(rows) - 1 :] = False  # N centred points span at most N - 1 directions
    if is_blurred.any():
        first = int(is_blurred.nonzero()[0])
        nearer = "" if chart.shift is None else " A base_point nearer to X may also help."
        warn(
            f"PGA has lost precision: component {first} has a standard deviation of {deviations[first]:.1e}, "
            f"and rounding may change it by {noise[first]:.1e}. {chart.remedy_for_rounding}{nearer}"
        )
    is_negligible = deviations <= eps**EMPTY_POWER * deviations[0]
    return torch.where(is_zero & is_negligible & ~is_blurred, ceiling, 0)


def scores_agree(found: Tensor, expected: Tensor, deviations: Tensor, dtype: torch.dtype) -> bool:
    """Whether two sets of scores share most of the digits of ``dtype``, beside each component's deviation."""
    allowed = torch.finfo(dtype).eps ** REPRODUCED_POWER * deviations
    return bool(((found - expected).abs() <= allowed).all())


def rounded_variances(points: Points, variances: Tensor, is_positive: Tensor) -> Any:
    """``variances`` in the points' precision and container, with a warning if any one leaves its range.

    Squares are the first to do so, and the smallest of them counts as much as the largest.
    """
    rounded = variances.to(points.dtype)
    is_out_of_range = (rounded < torch.finfo(points.dtype).tiny) | rounded.isinf()
    if (is_positive & is_out_of_range).any():
        warn(f"explained_variance_ is beyond the range of {points.dtype}. Rescale X, or use float64.")
    return rounded if points.is_tensor else rounded.numpy()
