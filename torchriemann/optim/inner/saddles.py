"""Leaves a saddle point, where the gradient gives no direction."""

import numpy as np
from torch import Tensor

from ... import _random
from ...tangent.evaluation import Evaluation
from ...tangent.lanczos import Lanczos, NonFiniteCurvature
from ...tangent.space import dot, length
from .trials import POOR_RATIO, achieved_ratio, try_step, value_rounding

LANCZOS_STEPS = 30
MAX_TRIALS = 30
# Curvature within this many eps of the largest is rounding.
FLAT = 100
# Along a symmetry of the cost, curvature is an artefact of the gradient that is left. So a step must
# promise this many times what that gradient could bring.
MARGIN_OVER_GRADIENT = 10
# Trials along negative curvature grow by this factor while they succeed, or shrink by that until one does.
GROWTH, SHRINKAGE = 8, 4
# Probes without derivatives move by this share of the point's extent, and then by eps to the power below:
# the shortest step over which a cubic term changes the cost by its rounding.
LONG_PROBE = 0.1
SHORT_PROBE_POWER = 1 / 3


def escape(current: Evaluation, steps: int = LANCZOS_STEPS) -> Evaluation | None:
    """A lower point along a direction of negative curvature, or None if ``steps`` products find none."""
    start = current.random(1, _random.seeded(0))[0]
    try:
        process = Lanczos(current, current.hessian, start).grow_to(steps)
    except NonFiniteCurvature:
        return probe(current, start, current.extent)
    if len(process) == 0:
        return None
    values, vectors = np.linalg.eigh(process.core)
    if values[0] >= -FLAT * current.product.eps * np.abs(values).max():
        return None
    direction = process.combined(vectors[:, 0])
    if current.inner(current.grad, direction) > 0:
        direction = -direction
    return _follow_curvature(current, direction, -float(values[0]))


def _follow_curvature(current: Evaluation, direction: Tensor, bend: float) -> Evaluation | None:
    """The longest step along the unit ``direction`` that brings a fair share of ``bend distance^2 / 2``."""
    pieces = current.product.pieces
    moves = pieces.lengths(direction, current.lower(direction))
    pulls = pieces.lengths(current.grad, current.lower(current.grad))
    shortest = 2 * MARGIN_OVER_GRADIENT * dot(moves, pulls) / bend
    longest = current.product.step_limit(current.x, direction)

    def end_of(distance: float) -> Evaluation | None:
        promised = bend * distance * distance / 2
        trial, ratio = achieved_ratio(current, distance * direction, promised, peak=0.0)
        return trial if ratio > POOR_RATIO else None

    # The point's size is only a first guess: a saddle at the origin has none.
    size = current.size or current.reach(direction)
    distance = min(max(size / 2, 2 * shortest), longest)
    lower = end_of(distance) if distance >= shortest else None
    if lower is not None:
        for _ in range(MAX_TRIALS):
            distance *= GROWTH
            farther = end_of(distance) if distance <= longest else None
            if farther is None:
                break
            lower = farther
        return lower
    for _ in range(MAX_TRIALS):
        distance /= SHRINKAGE
        if distance < max(shortest, current.product.eps * size):
            break
        if (lower := end_of(distance)) is not None:
            return lower
    return None


def probe(current: Evaluation, direction: Tensor, extent: float) -> Evaluation | None:
    """A point of clearly lower value on either side along ``direction``, found without derivatives.

    They can all vanish where there is no minimum: autograd gives 0 at a kink, and a cubic is flat at 0.
    Steps are shares of ``extent``, an ambient length.
    """
    if not direction.any():
        return None
    reach = min((extent or 1.0) / length(direction), current.product.step_limit(current.x, direction))
    eps = current.product.eps
    rounding = value_rounding(current) + FLAT * eps * dot(current.egrad.abs(), current.flat.abs())
    for share in (LONG_PROBE, eps**SHORT_PROBE_POWER):
        for t in (share * reach, -share * reach):
            trial = try_step(current, t * direction, second_order=True)
            by_gradient = MARGIN_OVER_GRADIENT * abs(t * current.inner(current.grad, direction))
            if trial is not None and current.value - trial.value > rounding + by_gradient:
                return trial
    return None
