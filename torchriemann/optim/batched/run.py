"""The loop over a batch of problems, and the verdict on each.

A problem begins under the method. With the default rule it leaves that once its steps are short, or it is
stuck or crawls. It then waits to be tested together with others, and takes Newton steps until it passes.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...manifolds import adapters
from ...tangent.objective import OutOfTime
from ..inner.trials import relative_rounding
from ..result import Status
from ..solvers.base import Solver
from ..stopping import convergence, finishing, rules
from ..stopping.tolerances import Tolerances
from .iterates import Iterates, try_steps
from .line_search import line_search
from .methods import BATCHED_METHODS
from .problems import Problems
from .product import lengths
from .remaining import RemainingSteps, piece_lengths
from .saddles import escape, towards_vertices

# While the method still has problems, those that wait are tested after every so many of its iterations.
TEST_PERIOD = 25

NOT_FINITE = (
    "the cost or its gradient is NaN or infinite at the start. Check the data, and any log, root or division "
    "in the cost."
)


class BatchRun:
    """``codes`` holds each problem's place in ``endings``, whose first entry is for those that go on."""

    def __init__(
        self, problems: Problems, solver: Solver, method: str, tol: float | None, limit: int
    ) -> None:
        self.problems, self.solver, self.limit, self.has_tol = problems, solver, limit, tol is not None
        self.at = self.start = _start(problems)
        self.method = BATCHED_METHODS[method](solver, self.at)
        self.tol = (tol or 0.0) / problems.units
        self.endings = [(Status.RUNNING, "")]
        self.codes = torch.zeros_like(self.at.value, dtype=torch.int64)
        self.iterations = torch.zeros_like(self.codes)
        self.peak = self.at.value.abs()  # the largest magnitude that each cost has had
        self.peak_sizes = piece_lengths(self.at, self.at.flat)  # and likewise each piece of its point
        self.waiting = torch.zeros_like(self.codes, dtype=torch.bool)  # for a test, and done with the method
        self.futile = torch.zeros_like(self.codes)  # Newton steps in a row that have not helped
        self.least_move = torch.full_like(self.peak, torch.inf)  # of those that have
        self.lag, self.best_norm = torch.zeros_like(self.codes), self.at.grad_norm
        self.end(self.at.value.isnan(), Status.STALLED, NOT_FINITE)

    @property
    def running(self) -> Tensor:
        return self.codes == 0

    def end(self, mask: Tensor, status: Status, message: str) -> None:
        """Give this verdict to the problems in ``mask`` that have none yet."""
        if (status, message) not in self.endings:
            self.endings.append((status, message))
        self.codes = torch.where(mask & self.running, self.endings.index((status, message)), self.codes)

    def rounds(self) -> Iterator[None]:
        """Advance all problems, and yield after each round in which one has taken an iteration."""
        if self.has_tol:
            self._judge_start()
        count = 0
        while self.running.any():
            before, count = self.iterations, count + 1
            under_method = self.running & ~self.waiting & (self.iterations < self.limit)
            is_any_under_method = bool(under_method.any())
            if is_any_under_method:
                self._advance(under_method, count)
            if self.has_tol:
                self._end_at_limit(self.running)
            else:
                self.waiting = self.waiting | (self.iterations >= self.limit)
                is_due = not is_any_under_method or count % TEST_PERIOD == 0
                if is_due and (self.waiting & self.running).any():
                    self._test(self.waiting & self.running)
            if (self.iterations != before).any():
                yield

    def _move(self, end: Iterates, mask: Tensor) -> None:
        self.at, self.iterations = end, self.iterations + mask
        self.peak = torch.maximum(self.peak, end.value.abs())
        self.peak_sizes = torch.maximum(self.peak_sizes, piece_lengths(end, end.flat))
        self.end(_have_run_away(self.start, end), Status.STALLED, rules.RUN_AWAY)

    def _end_at_limit(self, mask: Tensor) -> None:
        self.end(
            mask & (self.iterations >= self.limit),
            Status.MAX_ITER,
            rules.OUT_OF_ITERATIONS.format(self.limit),
        )

    def _judge_start(self) -> None:
        """Descent seldom ends at a saddle, but a start is often chosen at one."""
        is_critical = self.running & (self.at.grad_norm <= self.tol)
        if self.solver.second_order and self.limit:
            end, escaped = escape(self.at, is_critical)
            self._move(end, escaped)
            is_critical = is_critical & ~escaped
        self.end(is_critical, Status.CONVERGED, rules.WITHIN_TOL)

    def _advance(self, mask: Tensor, count: int) -> None:
        start = self.at
        at, stuck, paused = self.method.advance(start, mask, self.tol, self.peak)
        mask = mask & ~paused
        self._move(at, mask & ~stuck)
        has_halved = at.grad_norm < self.best_norm / 2
        self.best_norm = torch.where(has_halved, at.grad_norm, self.best_norm)
        self.lag = torch.where(has_halved, 0, self.lag + mask)
        lags = mask & (self.lag >= rules.PATIENCE)
        if count % rules.PATIENCE == 0 and lags.any():
            stuck = stuck | (lags & (at.grad_norm <= at.gradient_noise()))
        if self.has_tol:
            self.end(mask & (at.grad_norm <= self.tol), Status.CONVERGED, rules.WITHIN_TOL)
            self.end(stuck, Status.STALLED, rules.SHORT_OF_TOL)
            return
        move = at.norm(at.flat - start.flat)
        is_short = (move > 0) & (move <= Tolerances.of(at.product.eps).step * lengths(self.peak_sizes))
        too_long = max(convergence.LEAST_CRAWL, convergence.CRAWL_PER_DIM * at.dim)
        crawls = (self.lag >= too_long) & self.solver.sets_own_scale
        has_slowed = (self.lag > 0) & (
            start.value - at.value <= relative_rounding(at.product.eps) * at.value.abs()
        )
        rests = has_slowed & (at.grad_norm <= at.gradient_at_boundary())
        self.waiting = self.waiting | (mask & (stuck | is_short | crawls | rests))

    def _test(self, mask: Tensor) -> None:
        """Each problem in ``mask`` converges, gives up, or takes a step."""
        at, may_move = self.at, self.iterations < self.limit
        remaining = RemainingSteps(at, self.peak_sizes, mask)
        self.end(mask & remaining.is_random, Status.STALLED, convergence.RANDOM)
        mask = mask & self.running
        at_rounding = mask & (remaining.at_rounding | remaining.has_reached_the_boundary)
        passes = at_rounding | self._confirmed(remaining, mask & ~at_rounding & remaining.is_negligible)

        step, ones = remaining.model.step, torch.ones_like(at.value)
        # Without curvature, as where it is NaN, the gradient still shows a way.
        direction = torch.where(remaining.model.has_curvature, step, -at.grad)
        length = torch.where(remaining.model.has_curvature, ones, at.reach(at.grad) / 10)
        steps = line_search(at, direction, length, finishing.FLATNESS, mask & ~passes & may_move, self.peak)
        move = at.norm(steps.end.flat - at.flat)
        shrinks = steps.found & (move < self.least_move / 2) & (steps.length >= finishing.TOKEN_GAIN * length)
        gains = at.value - steps.end.value > relative_rounding(at.product.eps) * at.value.abs()
        self.least_move = torch.where(shrinks, move, self.least_move)
        self.futile = torch.where(shrinks | gains, 0, self.futile + (mask & ~passes))
        stuck = mask & ~passes & may_move & (~steps.found | (self.futile >= finishing.MAX_FUTILE))
        at_rounding = at_rounding | (stuck & remaining.is_as_close_as_noise_allows)
        at_rounding = at_rounding | remaining.is_at_its_best_vertex(stuck)

        inside, has_left_a_face = towards_vertices(at, passes | stuck)
        lower, escaped = escape(at, (passes | stuck) & ~has_left_a_face)
        lower, escaped = inside.where(has_left_a_face, lower), escaped | has_left_a_face
        moves = (steps.found & ~stuck) | (escaped & may_move)
        self._move(lower.where(escaped, steps.end).where(moves, at), moves)
        self._polish(step, passes & ~at_rounding & ~escaped)
        self.end(at_rounding & ~escaped, Status.CONVERGED, convergence.AT_ROUNDING)
        self.end(passes & ~escaped, Status.CONVERGED, convergence.NEGLIGIBLE)
        self.end(stuck & ~escaped, Status.STALLED, convergence.STUCK)
        self._end_at_limit(mask & ~moves)

    def _confirmed(self, remaining: RemainingSteps, mask: Tensor) -> Tensor:
        """Those whose cost rises beyond the step. A wrong ``hess`` or an inflection can feign a minimum."""
        if not mask.any():
            return mask
        beyond = torch.full_like(self.peak, finishing.STEPS_BEYOND)
        trial = try_steps(remaining.at, remaining.model.step, beyond, mask, self.peak)
        return mask & ~(trial.usable & (trial.slope < 0))

    def _polish(self, step: Tensor, mask: Tensor) -> None:
        """The last Newton step is paid for, and about doubles the digits."""
        if mask.any():
            trial = try_steps(self.at, step, torch.ones_like(self.peak), mask, self.peak)
            self.at = trial.end.where(trial.usable & (trial.end.grad_norm < self.at.grad_norm), self.at)

    def until_out_of_time(self, seconds: float) -> Iterator[None]:
        """:meth:`rounds`, and then a verdict for any problems that the clock has cut short."""
        try:
            yield from self.rounds()
        except OutOfTime:
            self.end(self.running, Status.MAX_TIME, rules.OUT_OF_TIME.format(seconds))


def _have_run_away(start: Iterates, at: Iterates) -> Tensor:
    """``rules.has_run_away`` for each problem. Units stay fixed here, so a collapse ends a run sooner."""
    limits, extent = torch.finfo(at.product.dtype), at.extent
    has_grown = extent > (start.extent / limits.eps).clamp_min(limits.max**rules.SQUARE_LIMIT_POWER)
    has_shrunk = extent < start.extent * limits.eps
    # Squares of such entries may underflow, so the largest one stands in for the point's extent.
    largest = at.flat.abs().amax(-1, keepdim=True)
    has_collapsed = has_shrunk & (largest < limits.tiny**rules.SQUARE_LIMIT_POWER * at.norm(at.flat))
    floor = (rules.HEADROOM * start.value.abs()).clamp_min(limits.max / rules.HEADROOM / at.problems.units)
    return has_grown | has_collapsed | (-at.value > floor)


def _start(problems: Problems) -> Iterates:
    product = problems.product
    x = product.point(problems.parameters)
    for manifold, part in zip(product.manifolds, x, strict=True):
        if adapters.step_limit(manifold, part, torch.zeros_like(part)) is not None:
            raise ValueError(
                f"batched=True needs an exact manifold, and {manifold.name} limits its steps. Loop over the "
                "problems, or minimise the sum of their costs."
            )
    at = Iterates.at(problems, x)
    if problems.choose_units(at.egrad):
        at = Iterates.at(problems, x)
    if at.value.isnan().all():
        raise ValueError(f"For every problem, {NOT_FINITE}")
    return at
