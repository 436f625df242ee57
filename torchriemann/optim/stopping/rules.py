"""What the rules that end a run of ``minimize`` share, and the rule for an explicit ``tol``."""

import math
from typing import NamedTuple

import torch

from ...tangent.evaluation import Evaluation
from ..result import Status
from ..solvers.base import Solver
from .vertices import at_the_vertex

# The iterations without progress after which a run is first looked into.
PATIENCE = 10
# Beyond these powers of a dtype's largest and least normal number, squares overflow and underflow.
SQUARE_LIMIT_POWER = 1 / 2
# A point whose entries are below this power of the least normal number is about to underflow itself.
VANISHING_POWER = 3 / 4
# A cost within this factor of the dtype's largest number is about to overflow.
HEADROOM = 16

OUT_OF_ITERATIONS = (
    "max_iter={} iterations were taken. Raise max_iter, try another method, or check that the cost is smooth "
    "and bounded below."
)
OUT_OF_TIME = "max_time={:g} seconds have passed. Raise max_time, or go on from result.x."
RUN_AWAY = (
    "the point or the cost has run to the end of the dtype's range, so the cost seems to have no minimum. "
    "Check its sign, or add a penalty or a constraint."
)
STOPPED = "the callback asked to stop."
WITHIN_TOL = "the gradient's norm is at most tol."
SHORT_OF_TOL = (
    "no step lowers the cost any further. Raise tol or use float64, and check that the cost is smooth, "
    "bounded below and not random."
)


class Ruling(NamedTuple):
    """What a rule makes of an iterate."""

    status: Status
    point: Evaluation  # the iterate, which the rule may have refined or put in another metric
    following: Evaluation | None = None  # the next iterate, if the rule has taken a step itself
    message: str = ""  # why the run ends, and what to do about it


class Lag:
    """Counts the iterations since the gradient's norm last halved."""

    def __init__(self) -> None:
        self.best = math.inf  # the norm when it last halved, in the user's unit
        self.waited = 0

    def update(self, current: Evaluation) -> None:
        grad_norm = current.grad_norm * current.unit
        if grad_norm < self.best / 2:
            self.best = grad_norm
            self.waited = 0
        else:
            self.waited += 1

    @property
    def due(self) -> bool:
        """True after 10, 20, 40, ... iterations: looking into a lag costs evaluations."""
        periods, rest = divmod(self.waited, PATIENCE)
        is_power_of_two = periods.bit_count() == 1
        return rest == 0 and is_power_of_two


def gradient_floor(current: Evaluation) -> float:
    """The gradient's own error, from rounding, a kink, a sampled manifold or a boundary."""
    return current.gradient_noise() + current.gradient_error() + gradient_at_boundary(current)


def gradient_at_boundary(current: Evaluation) -> float:
    """Twice what pulls only on entries that have reached the manifold's boundary. That never vanishes."""
    unresolved = current.product.unresolved(current.x, current.grad)
    return 0.0 if unresolved is None else 2 * current.norm(unresolved)


def has_run_away(start: Evaluation, current: Evaluation) -> bool:
    """Whether the point or the cost has moved, by many orders of magnitude, to the end of its range."""
    limits = torch.finfo(current.product.dtype)
    value, first_value = current.value * current.unit, start.value * start.unit
    has_grown = current.extent > max(limits.max**SQUARE_LIMIT_POWER, start.extent / limits.eps)
    has_shrunk = current.extent < min(limits.tiny**VANISHING_POWER, start.extent * limits.eps)
    # Tending to zero is no fault in a flat space. But a positive definite matrix keeps its size in the metric
    # while its entries vanish.
    has_collapsed = has_shrunk and current.extent < limits.tiny**SQUARE_LIMIT_POWER * current.size
    has_plunged = -value > max(limits.max / HEADROOM, HEADROOM * abs(first_value))
    return has_grown or has_collapsed or has_plunged


class GradientTolerance:
    """Converged means that the gradient's norm is at most ``tol``."""

    def __init__(self, solver: Solver, tol: float) -> None:
        self.solver = solver
        self.tol = tol
        self.lag = Lag()

    def inner_tol(self, current: Evaluation) -> float:
        """The gradient's norm below which an inner solve need not reach."""
        return self.tol / current.unit

    def judge(self, current: Evaluation, iteration: int, is_last: bool) -> Ruling:
        """Whether the run ends at this iterate."""
        self.lag.update(current)
        if current.grad_norm <= self.inner_tol(current):
            ending = Ruling(Status.CONVERGED, current, message=WITHIN_TOL)
        elif self.lag.due and self.solver.sets_own_scale and (vertex := at_the_vertex(current)) is not None:
            self.solver.restart()
            return Ruling(Status.RUNNING, current, following=vertex)
        elif self.solver.stalled or self._is_lost_in_noise(current):
            ending = Ruling(Status.STALLED, current, message=SHORT_OF_TOL)
        else:
            return Ruling(Status.RUNNING, current)
        # Descent seldom ends at a saddle, but a start is often chosen at one.
        if self.solver.leaves_saddles or iteration == 0:
            lower = self.solver.leave_saddle(current)
            if lower is not None:
                self.lag = Lag()
                return Ruling(Status.RUNNING, current, following=lower)
        return ending

    def _is_lost_in_noise(self, current: Evaluation) -> bool:
        return self.lag.due and current.grad_norm <= gradient_floor(current)
