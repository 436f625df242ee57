"""Gradient descent on the weighted squared distance, for a batch of problems that do not affect each other.

Points have shape ``(count, *batch, *point)``. A number for each problem has the batch's shape followed
by a 1 for each dimension of a point, so that it broadcasts against points.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import geoopt
import torch
from torch import Tensor

from .. import _random
from .adapters import transport
from .frames import Frames
from .round import Round
from .spd import SPD

# A step may raise the cost, if not above its largest of this many iterations (Grippo, Lampariello, Lucidi).
MEMORY = 5
# Rounding hides a small fall in the cost, so the slopes decide where the spread rose by less than this share.
UNCLEAR_RISE = 1e-2
# The most that a step's length grows after a step is accepted.
GROWTH = 4.0
# After one is refused, its length is multiplied by a factor between these two.
LEAST_SHRINKING = 0.5
MOST_SHRINKING = 0.1
# Iterations in which the gradient does not halve before rounding is suspected, and measured.
PATIENCE = 3
# A gradient within this many times its own rounding error is zero.
NOISE_SLACK = 4.0
# Rounding may excuse a slope only once it has a quarter of its digits, or the mean itself half of its own.
# Farther off than that, a mean that noise holds up has failed.
ROUGH_SLOPE_POWER = 1 / 4
ROUGH_STEP_POWER = 1 / 2
# Over a step this short, in radians, the retraction does as well as the dearer exponential.
SHORT_ANGLE = 0.02
# geoopt's Lorentz.expmap takes any shorter step to have this length, and then misses by its square.
LORENTZ_SHORT_STEP = 1e-4
# Points are visited this many numbers at a time, which bounds temporaries and the wait for Ctrl-C.
BLOCK = 2**19


def in_blocks(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """``function(points)``, for a function that treats each member of dimension 0 by itself."""
    if points.numel() <= BLOCK or not points.is_cpu:
        return function(points)
    return torch.cat([function(part) for part in points.split(max(1, BLOCK // points[0].numel()))])


@dataclass(frozen=True)
class MeanCandidate:
    """A candidate for each problem's mean."""

    x: Tensor
    logs: Tensor  # from x to each point
    step: Tensor  # their weighted mean, which is minus the gradient of half the cost
    spread: Tensor  # the root of the weighted mean squared distance
    slope: Tensor  # the step's length, as a share of the spread

    def where(self, chosen: Tensor, other: "MeanCandidate") -> "MeanCandidate":
        """This candidate for the ``chosen`` problems, and ``other`` for the rest."""
        if chosen.all():
            return self
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return MeanCandidate(*(torch.where(chosen, ours, theirs) for ours, theirs in pairs))


class MeanProblem:
    """The cost of a mean of ``points``, under positive ``weights`` that sum to 1."""

    def __init__(self, manifold: geoopt.Manifold, points: Tensor, weights: Tensor) -> None:
        self.manifold = manifold
        self.points = points
        self.weights = weights
        self.eps = torch.finfo(points.dtype).eps
        self.iterations = 0  # of all its descents

    def logs(self, x: Tensor) -> Tensor:
        return in_blocks(lambda part: self.manifold.logmap(x, part), self.points)

    def average(self, values: Tensor) -> Tensor:
        return torch.tensordot(self.weights.to(values.dtype), values, 1)

    def per_point(self, values: Tensor, like: Tensor) -> Tensor:
        """One value for each point of ``like``, shaped to broadcast against it."""
        ndim = self.manifold.ndim
        return values.reshape(like.shape[: like.ndim - ndim] + (1,) * ndim)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self.per_point(self.manifold.inner(x, u, v, keepdim=True), u)

    def length(self, x: Tensor, u: Tensor, unit: Tensor) -> Tensor:
        """The length of ``u`` in ``unit``s. Dividing first keeps its square within the dtype's range."""
        u = u / torch.where(unit > 0, unit, 1)
        return self.inner(x, u, u).clamp_min(0).sqrt()

    def moved(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic from ``x`` along ``u``."""
        is_compact = isinstance(self.manifold, Round | Frames)
        if is_compact and self.inner(x, u, u).max() < SHORT_ANGLE**2:
            return self.manifold.retr(x, u)
        y = self.manifold.expmap(x, u)
        if is_compact:  # the cost is lower just off the manifold, so descent would magnify any drift
            return self.manifold.retr(y, torch.zeros_like(y))
        if isinstance(self.manifold, geoopt.Lorentz):
            is_short = self.inner(x, u, u) < LORENTZ_SHORT_STEP**2
            return torch.where(is_short, self.manifold.projx(x + u), y)
        return y

    def at(self, x: Tensor) -> MeanCandidate:
        """Measure the candidate ``x``. Its slope is NaN where a logarithm is not finite."""
        logs = self.logs(x)
        squared_distances = in_blocks(lambda part: self.inner(x, part, part), logs)
        spread = self.average(squared_distances).clamp_min(0).sqrt()
        step = self.manifold.proju(x, self.average(logs))
        slope = torch.where(spread < torch.inf, self.length(x, step, spread), torch.nan)
        return MeanCandidate(x, logs, step, spread, slope)

    def descend(self, start: Tensor, tol: float, max_iter: int) -> tuple[MeanCandidate, Tensor]:
        """The last candidate, and for each problem whether its slope reached ``tol`` or rounding error.

        Steps have the length of Barzilai and Borwein, which is 1 in flat space and follows the curvature.
        """
        here = self.at(start)
        length = torch.ones_like(here.slope)
        spreads = [here.spread]
        best_slope = here.slope
        waited = torch.zeros_like(here.slope, dtype=torch.int64)  # iterations since the slope last halved
        converged = here.slope <= tol
        hopeless = here.slope.isnan()  # without logarithms there is no way on
        for _ in range(max_iter):
            finished = converged | hopeless
            if finished.all():
                break
            self.iterations += 1
            ceiling = torch.stack(spreads[-MEMORY:]).amax(0)
            here, length = self._advance(here, torch.where(finished, 0, length), ceiling)
            spreads.append(here.spread)
            converged = converged | (here.slope <= tol)
            if converged.all():
                break

            halved = here.slope < best_slope / 2
            best_slope = torch.where(halved, here.slope, best_slope)
            waited = torch.where(halved, 0, waited + 1)
            lagging = (waited > 0) & (waited % PATIENCE == 0)
            # Measuring the noise costs as much as an iteration, so it waits for a sign of rounding.
            due = lagging | self._step_is_within(here, NOISE_SLACK * self.eps)
            if not due.any():
                continue
            suspect = due & ~converged & self._is_roughly_converged(here)
            if suspect.any():
                is_noise = here.slope <= NOISE_SLACK * self._slope_noise(here)
                converged = converged | (suspect & is_noise)
        return here, converged

    def _advance(self, here: MeanCandidate, length: Tensor, ceiling: Tensor) -> tuple[MeanCandidate, Tensor]:
        """Try a step for each problem with a positive ``length``; return the candidate and next length."""
        length = torch.minimum(length, 1 / here.slope)  # the mean is no farther than the points are
        moving = length > 0
        try:
            trial = self.at(torch.where(moving, self.moved(here.x, length * here.step), here.x))
            old_step = transport(self.manifold, here.x, trial.x, here.step)
        except torch.linalg.LinAlgError:  # the step left the manifold's domain
            return here, length * MOST_SHRINKING
        # The slope along the step, as a share of what it was: 0 at the line's minimum, negative beyond it.
        unit = here.slope * here.spread
        remaining = self.inner(trial.x, old_step / unit, trial.step / unit)
        fell_by_slopes = (remaining > -1) & (trial.spread <= ceiling * (1 + UNCLEAR_RISE))
        accepted = moving & ((trial.spread < ceiling) | fell_by_slopes) & (trial.slope < torch.inf)

        # Where the slope would vanish, if it goes on changing at the same rate.
        to_minimum = torch.where(remaining < 1, length / (1 - remaining), torch.inf)
        longer = torch.minimum(to_minimum, GROWTH * length.clamp_min(1))
        shorter = to_minimum.clamp(MOST_SHRINKING * length, LEAST_SHRINKING * length)
        return trial.where(accepted, here), torch.where(accepted, longer, shorter)

    def _step_is_within(self, here: MeanCandidate, share: float) -> Tensor:
        """Whether the step would change ``x`` by at most ``share`` of its largest entry."""
        if isinstance(self.manifold, SPD) and self.manifold.metric == "affine-invariant":
            units = here.x.diagonal(dim1=-2, dim2=-1).real.sqrt()  # which this metric ignores
            is_within = here.step.abs() <= share * units[..., None] * units[..., None, :]
            return is_within.all((-2, -1), keepdim=True)
        step, size = here.step.abs(), here.x.abs()
        dims = tuple(range(-self.manifold.ndim, 0))
        if dims:  # without any, amax would reduce the batch
            step, size = step.amax(dims, keepdim=True), size.amax(dims, keepdim=True)
        return step <= share * size

    def _is_roughly_converged(self, here: MeanCandidate) -> Tensor:
        """Whether rounding may excuse what is left."""
        has_small_slope = here.slope <= self.eps**ROUGH_SLOPE_POWER
        return has_small_slope | self._step_is_within(here, self.eps**ROUGH_STEP_POWER)

    def _slope_noise(self, here: MeanCandidate) -> Tensor:
        """How much the slope changes when each entry of ``x`` changes in its last digits."""
        point_shape = here.x.shape[here.x.ndim - self.manifold.ndim :]
        noise = _random.normal(point_shape, here.x.real, _random.seeded(0))
        last_digits = self.eps * (noise + noise.sign())  # never so little that it is rounded away
        try:
            logs = self.logs(here.x * (1 + last_digits))
        except torch.linalg.LinAlgError:  # x is within rounding of the boundary
            return torch.zeros_like(here.slope)
        change = self.manifold.proju(here.x, self.average(logs)) - here.step
        return self.length(here.x, change, here.spread)
