"""The default rule of ``minimize``: a run has converged when the Newton step that remains is negligible.

That test depends neither on the start, nor on the cost's scale, nor on a variable's units. It costs
Hessian products, so it is made only when a forecast says that it should pass, or the method is stuck.
Where it fails, the step is already paid for, and Newton steps go on for as long as they help.
"""

import math

import torch
from torch import Tensor

from ... import _random
from ...tangent.evaluation import Evaluation
from ...tangent.lanczos import NonFiniteCurvature
from ...tangent.space import dot
from ..inner import saddles
from ..inner.trials import value_rounding
from ..result import Status
from ..solvers.base import Solver
from .balancing import balanced, piece_lengths, probe_count, unweighted_sizes, watchful
from .finishing import MAX_FUTILE, TOKEN_GAIN, Finisher, polished
from .forecast import Forecast, margin, negligible_length
from .measuring import LIGHT_SHARE, SMALL_DIM, measure
from .randomness import is_random
from .remaining import Remaining
from .rules import Lag, Ruling, gradient_at_boundary, gradient_floor
from .vertices import at_the_vertex, is_at_its_best_vertex, towards_a_vertex

# Units are first examined once the run has done this many times the work of that, and then as it doubles.
LEAST_WORK_PER_PROBE = 30
# Rounding can keep a first-order method's gradient at up to about this many times its error.
HOVER = 30
# Newton's method solves a quadratic in dim products. A method that takes this many iterations for each
# dimension to halve the gradient, and that many at least, will not arrive.
CRAWL_PER_DIM, LEAST_CRAWL = 4, 80
# A second-order method is tested up to this factor short of the forecast's goal.
MAX_SECOND_ORDER_SLACK = 3
# After a test that neither passes nor gives a step, the gradient must fall by this factor before the next.
RETRY_FALL = 10
# A search for negative curvature with fewer Lanczos steps than this is not worth making.
LEAST_LANCZOS_STEPS = 3
# A solve that leaves more than this share of the residual has not found the Newton step.
UNSOLVED = 0.1

NEGLIGIBLE = "the step that remains is negligible."
AT_ROUNDING = "what remains of the gradient is within its error."
STUCK = (
    "no step lowers the cost any further, but this is no smooth minimum. The cost may have a kink or no "
    "lower bound, the manifold may end here, or the dtype may be too narrow. Smooth or bound the cost, use "
    "float64, and try check_gradient."
)
RANDOM = (
    "the cost is random: it differs between calls at one point. Fix its seed or minibatch, put the model "
    "in eval mode, or use a minibatch optimizer."
)


class RemainingStep:
    """Judges each iterate of one run.

    ``judge`` does the cheap bookkeeping, and decides when a test is due. ``_examine`` makes the test, and
    ``_act_on`` draws the consequence: convergence, or a Newton step.
    """

    def __init__(self, solver: Solver, start: Evaluation) -> None:
        self.solver = solver
        self.start = start
        self.objective = start.objective
        self.peaks = unweighted_sizes(start)  # the largest size that each piece has had
        self.peak_value = 0.0  # the largest magnitude of the cost, in the user's unit
        self.last_value = math.inf  # likewise
        self.metric = start.product  # the last balanced one
        self.curvature = 1.0  # of a typical piece in that metric, in the user's unit
        # The work after which the variables' units are next examined.
        self.balancing_due = LEAST_WORK_PER_PROBE * probe_count(start)
        self.finisher = Finisher()
        self.finishing = False  # whether the last iteration was a Newton step of this rule's
        self.has_failed = False  # whether a test has; later ones are then thorough
        self.dead_ends = 0  # tests in a row that gave no step, with no progress between them
        self.value_to_beat = math.inf  # what would count as such progress
        self._watch_from(start)

    def _watch_from(self, at: Evaluation) -> None:
        """Begin to follow the gradient's norm anew, since its unit or metric has changed."""
        self.forecast = Forecast(at)
        self.lag = Lag()
        self.unit = at.unit

    def _note_sizes(self, at: Evaluation) -> None:
        self.peaks = torch.maximum(self.peaks, unweighted_sizes(at))

    def inner_tol(self, current: Evaluation) -> float:
        """The gradient's norm below which an inner solve need not reach."""
        return self.forecast.goal

    def judge(self, current: Evaluation, iteration: int, is_last: bool) -> Ruling:
        """Whether the run ends at this iterate, and if not, perhaps the next one."""
        if current.unit != self.unit:
            self._watch_from(current)
        self.peak_value = max(self.peak_value, abs(current.value) * current.unit)
        gain, self.last_value = self.last_value / current.unit - current.value, current.value * current.unit
        self.lag.update(current)
        if iteration == 0:
            return self._judge_start(current, is_last)
        if self.forecast.is_due(current):
            self._note_sizes(current)
            self.forecast.update(current, self.peaks)

        # While the gradient still halves, slopes guide the method where values have ceased to.
        has_slowed = self.lag.waited > 0 and gain <= value_rounding(current)
        stuck = self.solver.stalled or (has_slowed and _has_reached_the_boundary(current))
        is_struggling = False
        if self.lag.due:  # the vertex and the floor cost an evaluation each
            if self.solver.sets_own_scale and (vertex := at_the_vertex(current)) is not None:
                return Ruling(Status.RUNNING, current, following=self._handed_back(vertex))
            floor = gradient_floor(current)
            stuck = stuck or current.grad_norm <= floor
            is_struggling = current.grad_norm <= HOVER * floor or self._is_crawling(current)
        if stuck or is_struggling or self.finishing or self._is_near(current, is_last):
            return self._examine(current, stuck)

        if self.objective.work >= self.balancing_due:
            self.balancing_due = 2 * self.objective.work
            current = self._rebalanced(current)
        return Ruling(Status.RUNNING, current)

    def _is_crawling(self, current: Evaluation) -> bool:
        """Never true of a method whose steps the user has sized, which may be slow on purpose."""
        too_long = max(LEAST_CRAWL, CRAWL_PER_DIM * current.dim)
        return self.lag.waited >= too_long and self.solver.sets_own_scale

    def _is_near(self, current: Evaluation, is_last: bool) -> bool:
        """Whether the forecast says that the test should pass.

        Its goal has a margin. The last iterate is tested without that, which may spare the user a warning.
        A second-order method is tested with less of it, since its iterations cost more than a test.
        """
        slack = 1.0
        if is_last:
            slack = margin(current)
        elif self.solver.second_order:
            slack = min(max(margin(current) / 2, 1), MAX_SECOND_ORDER_SLACK)
        return current.grad_norm <= slack * self.forecast.goal

    def _judge_start(self, start: Evaluation, is_last: bool) -> Ruling:
        """Only a start whose first step has no length is tested, so other runs pay nothing for it."""
        reached = start if is_last else self.solver.advance(start)
        is_idle = start.norm(reached.flat - start.flat) <= negligible_length(start, self.peaks)
        ruling = self._examine_start(start) if is_idle else Ruling(Status.RUNNING, start)
        return ruling._replace(following=ruling.following or reached)

    def _examine_start(self, start: Evaluation) -> Ruling:
        """Converged if the start is the answer as it is; any doubt is left to the iterations."""
        at = self._with_curvature(start)
        if is_random(start, at, suspect=False):
            return Ruling(Status.RUNNING, start)
        remaining = measure(at, self.peaks, thorough=False, will_step=False)
        if remaining is None:
            return Ruling(Status.RUNNING, start)
        if remaining.is_negligible:
            return self._conclude(start, remaining, NEGLIGIBLE, polish=False)
        if remaining.at_rounding and remaining.is_rounding:
            return self._conclude(start, remaining, AT_ROUNDING, polish=False)
        return Ruling(Status.RUNNING, start)

    def _with_curvature(self, current: Evaluation) -> Evaluation:
        """The same point, ready for Hessian products and in the last balanced metric."""
        if not current.second_order:
            current = current.at(current.x, second_order=True)
        return current.under(self.metric)

    def _rebalanced(self, current: Evaluation) -> Evaluation:
        """Uneven units make a run long. If there are any, the method restarts in a metric without them."""
        if len(self.peaks) == 1 or not self.solver.sets_own_scale:
            return current
        self._note_sizes(current)
        try:
            at, curvatures = balanced(self._with_curvature(current), self.peaks)
        except NonFiniteCurvature:
            return current
        self._adopt_metric(at, curvatures)
        is_even = self.metric.weights is None
        return current if is_even else self._handed_back(current)

    def _adopt_metric(self, at: Evaluation, curvatures: Tensor) -> None:
        self.metric = at.product
        self.curvature = float(curvatures.median()) * at.unit

    def _handed_back(self, at: Evaluation) -> Evaluation:
        """The point from which the method starts again, in the metric that it will use."""
        if self.solver.sets_own_scale and self.metric.weights is not None:
            at = watchful(at.under(self.metric), self.curvature / at.unit)
        else:
            at = at.under(self.objective.product)
        self.solver.restart()
        self._watch_from(at)
        return at

    def _examine(self, current: Evaluation, stuck: bool) -> Ruling:
        """Test for convergence. A run that is ``stuck`` ends here, unless a Newton step frees it."""
        was_finishing = self.finishing
        self.finishing = False
        self._note_sizes(current)
        at = self._with_curvature(current)
        if is_random(current, at, suspect=stuck):
            return Ruling(Status.STALLED, current, message=RANDOM)
        remaining = measure(at, self.peaks, thorough=stuck or self.has_failed, will_step=True)
        ruling = None if remaining is None else self._act_on(current, remaining, stuck)
        if ruling is not None:
            return ruling

        if (lower := towards_a_vertex(at)) is not None:
            return Ruling(Status.RUNNING, current, following=self._handed_back(lower))
        if stuck:
            return Ruling(Status.STALLED, current, message=STUCK)
        self._count_dead_end(current, remaining)
        if self.dead_ends >= MAX_FUTILE:  # it is stuck after all, perhaps where the manifold ends
            return self._examine(current, stuck=True)
        if was_finishing:
            return Ruling(Status.RUNNING, self._handed_back(current))
        self.forecast.goal = min(self.forecast.goal, current.grad_norm / RETRY_FALL)
        return Ruling(Status.RUNNING, current)

    def _count_dead_end(self, current: Evaluation, remaining: Remaining | None) -> None:
        """Count a test that gave no step. The count begins again if the method has gained since the last."""
        value = current.value * current.unit
        self.dead_ends = 1 if value < self.value_to_beat else self.dead_ends + 1
        if remaining is None:  # without curvature, the gradient's promise holds over the point's whole size
            promised = dot(piece_lengths(current, current.grad), piece_lengths(current, current.flat))
        else:
            promised = remaining.model.decrease
        self.value_to_beat = value - TOKEN_GAIN * promised * current.unit

    def _act_on(self, current: Evaluation, remaining: Remaining, stuck: bool) -> Ruling | None:
        """Converge, or take the Newton step; None if neither can be done."""
        self._adopt_metric(remaining.at, remaining.curvatures)
        if remaining.is_negligible:
            return self._conclude(current, remaining, NEGLIGIBLE, polish=True)
        if stuck and _is_within_manifolds_error(remaining):
            return self._conclude(current, remaining, AT_ROUNDING, polish=False)
        self.has_failed = True
        if stuck and _has_reached_the_boundary(remaining.at) and _is_done_elsewhere(remaining):
            return self._conclude(current, remaining, AT_ROUNDING, polish=False)
        if _is_negligible_but_for_rounding(remaining):
            return self._conclude(current, remaining, AT_ROUNDING, polish=True)
        lower = self.finisher.step(remaining, self.solver.longest_step, self.peak_value)
        if lower is not None:
            self.finishing = True
            return Ruling(Status.RUNNING, current, following=self._handed_back(lower))
        if _is_as_close_as_noise_allows(remaining):
            return self._conclude(current, remaining, AT_ROUNDING, polish=False)
        if stuck and is_at_its_best_vertex(remaining.at) and _is_done_elsewhere(remaining):
            return self._conclude(current, remaining, AT_ROUNDING, polish=False)
        return None

    def _conclude(self, current: Evaluation, remaining: Remaining, message: str, polish: bool) -> Ruling:
        """Converged, unless this turns out to be a saddle, a point of inflection or the wrong face."""
        best = remaining.at
        lower = towards_a_vertex(best) or _vouched_for(best, self._way_off_a_saddle(best))
        if lower is None and polish:
            best, lower = polished(remaining)
        if lower is None:
            return Ruling(Status.CONVERGED, best, message=message)
        return Ruling(Status.RUNNING, current, following=self._handed_back(lower))

    def _way_off_a_saddle(self, at: Evaluation) -> Evaluation | None:
        """A lower point, if this is a saddle and the search finds that out.

        Descent ends at a saddle only if a symmetry holds it there. So the search is thorough only if the
        first gradient shows one, by zeros or repeats, or if it is cheap or expected of the method.
        """
        first_grad = self.start.grad
        has_not_moved = at.x is self.start.x
        may_be_symmetric = has_not_moved or not first_grad.all() or len(first_grad.abs().unique()) < at.dim
        is_thorough = may_be_symmetric or self.solver.leaves_saddles or at.dim <= SMALL_DIM or self.has_failed
        steps = saddles.LANCZOS_STEPS
        if not is_thorough:
            steps = min(round(LIGHT_SHARE * self.objective.work), steps)
        lower = saddles.escape(at, steps) if steps >= LEAST_LANCZOS_STEPS else None
        if lower is None and may_be_symmetric:
            return self._probe_untouched_pieces(at)
        return lower

    def _probe_untouched_pieces(self, at: Evaluation) -> Evaluation | None:
        """A lower point, from moving pieces that have no gradient and are still where they started."""
        pieces = at.product.pieces
        untouched = (pieces.lengths(at.flat - self.start.flat) == 0) & (pieces.lengths(at.grad) == 0)
        # Entries of one sign leave a one-sided kink, such as that of relu, all together.
        noise = at.random(1, _random.seeded(0))[0].abs() * pieces.spread(untouched)
        return saddles.probe(at, at.product.proju(at.x, noise), max(at.extent, self.start.extent))


def _is_negligible_but_for_rounding(remaining: Remaining) -> bool:
    """Whether the step is negligible once the part that follows rounding is taken out.

    This solves again, so that if the answer is no, ``remaining`` is left with a step that is real.
    """
    while remaining.is_rounding:
        remaining.solve_above_rounding()
        if remaining.at_rounding:
            return True
        if not remaining.is_negligible:
            return False
        remaining.look_beneath()
        if remaining.is_negligible:
            return True
    return False


def _is_within_manifolds_error(remaining: Remaining) -> bool:
    """On a manifold that is itself approximate, and not pressed against its edge."""
    at = remaining.at
    return at.grad_norm <= at.gradient_error() and remaining.is_within(1.0) and not remaining.waiting.any()


def _has_reached_the_boundary(at: Evaluation) -> bool:
    """Whether the gradient is mostly in entries that are as good as zero. Their curvature is made up.

    A way back inside, if there is one, is left to ``towards_a_vertex``, which tries the cost itself.
    """
    pull = gradient_at_boundary(at)
    return pull > 0 and at.grad_norm <= pull


def _vouched_for(at: Evaluation, lower: Evaluation | None) -> Evaluation | None:
    """At the boundary, only values can vouch for a step that curvature has suggested."""
    is_doubtful = lower is not None and at.value - lower.value <= value_rounding(at)
    return None if is_doubtful and _has_reached_the_boundary(at) else lower


def _is_done_elsewhere(remaining: Remaining) -> bool:
    """Whether each piece that touches no boundary has a negligible step of its own."""
    at = remaining.at
    unresolved = at.product.unresolved(at.x, torch.ones_like(at.flat))
    assert unresolved is not None
    is_short = remaining.pulls <= remaining.tolerances.step * remaining.curvatures * remaining.sizes
    return bool((is_short | (at.product.pieces.sums(unresolved) > 0)).all())


def _is_as_close_as_noise_allows(remaining: Remaining) -> bool:
    """For a cost with fewer digits than its dtype, such as one that computes in float32 inside."""
    if remaining.model.reduction > UNSOLVED or remaining.waiting.any():  # the step was not found
        return False
    tolerance = remaining.tolerances.step
    # Near the origin the point has no size to measure a step by, and the cost lends it one. Not so in an
    # uneven batch, whose cost is that of the heavy problems.
    is_even = remaining.at.product.weights is None
    is_short_for_the_cost = is_even and remaining.model.decrease <= tolerance**2 * abs(remaining.at.value)
    if remaining.is_within(tolerance) or (is_short_for_the_cost and not remaining.model.on_boundary):
        return True
    return remaining.is_within(remaining.tolerances.coarse) and not remaining.is_reproducible()
