"""From the logarithms of a fit to its components, in the working precision."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from . import principal
from .charts import Chart
from .precision import empty_components
from .quota import check_components
from .solver_choice import SolverChoice


class Components(NamedTuple):
    """The first dimension of each tensor counts the components, except in the ``(N, k)`` scores."""

    axes: Tensor  # as the chart's rows
    tangents: Tensor  # as tangent vectors
    deviations: Tensor  # of the scores, rounding included
    zero_scores: Tensor  # if a component holds only rounding, the most that this makes of a score; else 0
    ratios: Tensor
    scores: Tensor
    solver: str


def components_of(
    chart: Chart, rows: Tensor, sample: Tensor, choice: SolverChoice, generator: Generator | None
) -> Components:
    """The principal components of centred ``rows``, which are rescaled in place.

    Rounding is measured on a ``sample`` of their points.
    """
    space, count = chart.space, len(rows)
    unit = principal.rescale_(rows)
    total = principal.sum_of_squares(space, rows)
    # The dimension is learnt in steps: from the rows' width, from the tangent space, from the solver.
    check_components(choice.fewest, count, space.dim)
    (singular, axes), solver = choice.solve(space, rows, total, generator)
    check_components(choice.fewest, count, len(axes))

    tangents = chart.tangents(axes)
    signs = chart.signs(tangents)
    axes = axes * signs
    tangents = (tangents.flatten(1) * signs).view_as(tangents)

    deviations = singular * (unit / count**0.5)
    mean_is_iterated = chart.shift is None and chart.copies_for_mean > 0
    offset = space.norm(rows.mean(0)) * unit if mean_is_iterated else 0.0
    zero_scores = empty_components(chart, rows, unit, sample, deviations, axes, offset)
    is_empty = zero_scores > 0
    ratios = torch.where(is_empty, 0, singular).square() / (total or 1)  # equal points get zeros, not NaN

    kept = slice(None)
    if choice.share is not None and not is_empty.all():  # a share next to 1 may have reached into rounding
        kept = slice(int((~is_empty).nonzero()[-1]) + 1)
    scores = space.gram(axes[kept], rows).mT * unit
    return Components(
        axes[kept], tangents[kept], deviations[kept], zero_scores[kept], ratios[kept], scores, solver
    )
