"""The Newton step that remains at a point: how long it is, what it would gain, and whether it is real."""

import math

import torch
from torch import Tensor

from ... import _random
from ..._caching import cached_property
from ...tangent.evaluation import Evaluation
from ...tangent.space import dot, length
from ..inner.truncated_cg import ModelStep, truncated_cg
from .balancing import UNSEEN, balanced, piece_lengths, piece_weights, probe_count
from .tolerances import ROUNDING, Tolerances

# The Newton system's residual is lowered to this share, so that a soft direction shows under stiff ones.
DEPTH = 1e-5
# A step of more than this many times the point's size is no Newton step to rely on.
LONGEST_STEP = 4
# A cost is on its way to zero if it is within this many times the decrease that the step promises.
WITHIN_REACH = 10
# A step may follow rounding if it promises at most this many times what rounding alone would.
ROUNDING_SLACK = 10
# One part in so many of the cost is a real part of it.
REAL_PART = 100
# Slopes that differ by less than this share agree. Those that come from rounding seldom do.
SLOPE_AGREEMENT = 0.4


class Remaining:
    """Solves for the Newton step with at most ``budget`` Hessian products, in a balanced metric.

    ``peaks`` holds the largest size that each piece has had, in the unweighted metric. All other lengths
    are in the metric of ``self.at``. The step says nothing of the pieces that are still ``waiting``.
    """

    def __init__(self, at: Evaluation, peaks: Tensor, budget: int) -> None:
        self.tolerances = Tolerances.of(at.product.eps)
        self.several = len(peaks) > 1  # whether there are pieces to balance
        if self.several:
            self.at, self.curvatures = balanced(at, peaks)
        else:
            self.at, self.curvatures = at, torch.ones_like(peaks)
        # For each piece: its size, the length that counts as zero, and the length of its gradient.
        self.sizes = piece_lengths(self.at, at.flat)
        self.zero = self.tolerances.vanished * peaks * piece_weights(self.at).sqrt()
        self.pulls = piece_lengths(self.at, self.at.grad)
        self.gradient = self.at.grad  # the part of it that is solved for
        self.waiting = torch.zeros_like(peaks, dtype=torch.bool)
        is_uneven = self.at.product.weights is not None
        if is_uneven:
            self.waiting = self._not_drowning()
            self._take_heaviest()
        self.solve(budget)

    def solve(self, budget: int, goal: float | None = None) -> None:
        """Solve again, until the residual's norm is ``goal``."""
        self.budget = budget
        if not self.gradient.any():
            self.model = ModelStep(
                self.gradient,
                decrease=0.0,
                length=0.0,
                radius=0.0,
                on_boundary=False,
                products=0,
                reduction=0.0,
            )
            return
        if goal is None:
            goal = DEPTH * self.at.norm(self.gradient)
        radius = LONGEST_STEP * length(self.sizes + self.zero)
        self.model = truncated_cg(self.at, radius or None, goal, budget, gradient=self.gradient)

    def step_within(self, radius: float) -> Tensor:
        """The model's best step that is no longer than ``radius``."""
        goal = DEPTH * self.at.norm(self.gradient)
        return truncated_cg(self.at, radius, goal, self.budget, gradient=self.gradient).step

    def solve_above_rounding(self) -> None:
        """Keep only the part of the step that the gradient's reliable digits call for."""
        is_solved_for = piece_lengths(self.at, self.gradient) > 0
        self.solve(self.budget, goal=length(self._rounding * is_solved_for))

    def look_beneath(self) -> None:
        """While the step is negligible, go on to the next lighter pieces; if all pass, add up their steps."""
        total = self.model
        while self.waiting.any() and self.is_negligible:
            self._take_heaviest()
            self.solve(self.budget)
            total = total._replace(
                step=total.step + self.model.step, decrease=total.decrease + self.model.decrease
            )
        if total is not self.model and self.is_negligible:
            self.model = total

    @property
    def stride(self) -> float:
        """The largest share of its own size by which the step moves a piece."""
        sizes = self._scales if self.several else self.sizes
        shares = piece_lengths(self.at, self.model.step) / sizes
        return float(shares.nan_to_num(nan=0, posinf=math.inf).max())

    @property
    def was_cut_short(self) -> bool:
        """Whether the solve ended because its budget did."""
        return self.model.products >= self.budget and not self.model.on_boundary

    def _not_drowning(self) -> Tensor:
        """All pieces, less those that are done if their rounding would drown the gradient of the rest."""
        done = self.pulls <= self._rounding
        drowns = not done.all() and length(self.pulls * done) > length(self.pulls * ~done)
        return ~done if drowns else torch.ones_like(done)

    def _take_heaviest(self) -> None:
        """Make the heaviest of the waiting pieces the ones to solve for.

        Problems of very different weight in one batch are solved from the heaviest down: a solve would not
        see the light ones, and a line search would not notice if they went astray.
        """
        pulls = self.pulls * self.waiting
        # A piece that is merely close to its answer pulls little too, but is as large as the others.
        pulls_little = pulls < UNSEEN * pulls.max()
        is_small = self._scales < UNSEEN * self._scales[pulls.argmax()]
        is_light = pulls_little & is_small
        self.gradient = self.at.grad * self.at.product.pieces.spread(self.waiting & ~is_light)
        self.waiting = self.waiting & is_light & (pulls > 0)

    @cached_property
    def _sensitivities(self) -> Tensor:
        """How far each piece's gradient moves when all entries of the point change by their own size."""
        at = self.at
        count = probe_count(at) if self.several else 1
        noise = _random.normal((count, len(at.flat)), at.flat, _random.seeded(1))
        probes = at.product.proju(at.x, at.flat * (noise.sign() + noise / 2))  # no factor is near zero
        return piece_lengths(at, at.hessian_rows(probes)).nan_to_num(0, 0)

    @cached_property
    def _scales(self) -> Tensor:
        """The sizes, where a piece near zero is as large as the move that would match the others' effect."""
        return torch.maximum(self.sizes, self._sensitivities / self.curvatures)

    @cached_property
    def _rounding(self) -> Tensor:
        """For each piece, the gradient that rounding alone could leave."""
        at = self.at
        scrambled = at.egrad * _random.irregular_signs(len(at.flat), at.flat)
        in_projection = piece_lengths(at, at.product.egrad2rgrad(at.x, scrambled))
        rounding = ROUNDING * at.product.eps * (self._sensitivities + in_projection)
        return rounding + self.curvatures * self.zero if self.several else rounding

    @property
    def at_rounding(self) -> bool:
        """Whether the gradient is no more than the rounding of a smooth cost explains."""
        return bool((self.pulls <= self._rounding).all()) and self._is_well_represented

    @property
    def _is_well_represented(self) -> bool:
        """False near the boundary of an open manifold, where the point's last digits decide its geometry."""
        at = self.at
        last_digits = at.product.eps * at.flat * _random.irregular_signs(len(at.flat), at.flat)
        blur = piece_lengths(at, at.product.proju(at.x, last_digits))
        return bool((blur <= max(self.tolerances.coarse, at.product.eps) * self.sizes).all())

    def share(self, enough: float = 0.0) -> float:
        """The largest share of its own size by which a piece would move.

        If a bound on that is at most ``enough``, the bound is returned, which saves Hessian products.
        """
        at, step = self.at, self.model.step
        moves = piece_lengths(at, step)
        if self.several:  # a piece's own Newton step counts too, in case the solve has not come to it
            moves = torch.maximum(moves, self.pulls / self.curvatures * ~self.waiting)
        # A manifold that limits steps knows its scale better than the point's distance from the origin does.
        of_limit = 1 / at.product.step_limit(at.x, step) if step.any() else 0.0

        def largest(sizes: Tensor) -> float:
            return max(float(torch.where(moves > self.zero, moves / sizes, 0).max()), of_limit)

        bound = largest(self.sizes)
        return bound if bound <= enough or not self.several else largest(self._scales)

    def is_within(self, tolerance: float) -> bool:
        """Whether this is a true Newton step, and moves no piece by more than that share of its size."""
        return not self.model.on_boundary and self.share(tolerance) <= tolerance

    @property
    def gains_nothing(self) -> bool:
        """Whether the step promises a negligible share of the cost."""
        return self.model.decrease <= self.tolerances.decrease * abs(self.at.value)

    @property
    def gains_all(self) -> bool:
        """Whether the cost is on its way to zero, as that of an exact fit is."""
        return abs(self.at.value) <= WITHIN_REACH * self.model.decrease

    @property
    def is_negligible(self) -> bool:
        """Whether the step is short, and without effect on the cost.

        Neither is enough: a cost may hold a large constant, and so may a Euclidean variable.
        """
        if self.gains_nothing:
            return self.is_within(self.tolerances.step)
        sizes_are_intrinsic = not any(self.at.product.pieces.euclidean)
        is_exact_fit = self.gains_all and sizes_are_intrinsic
        return self.is_within(self.tolerances.fit_step if is_exact_fit else self.tolerances.fine_step)

    @property
    def may_hide_a_decrease(self) -> bool:
        """Whether a direction too soft for the solve to have seen could still be worth part of the cost."""
        at_most = dot(self.pulls, self.sizes)  # the gradient, kept up over the whole size of the point
        matters = at_most > self.tolerances.coarse * abs(self.at.value)
        return self.was_cut_short and matters and not self.gains_all

    @property
    def _may_hide_the_cost(self) -> bool:
        """Whether a step that follows rounding still promises a real part of the cost.

        Along a flat direction it promises next to nothing; in a valley too narrow for the dtype, most of
        what is left.
        """
        at = self.at
        real_part = abs(at.value) / REAL_PART
        promised = -at.inner(at.grad, self.model.step)
        if promised <= real_part:
            return False
        for sign in (1, -1):
            other = at.rounded_differently(sign)
            if other is not None and abs(other.value - at.value) >= real_part:
                return False  # the cost is zero but for its rounding
        return at.value != 0

    @property
    def is_rounding(self) -> bool:
        """Whether the step follows the gradient's rounding. Flat directions make such a step long."""
        by_rounding = dot(self._rounding, piece_lengths(self.at, self.model.step))
        could_be = self.model.decrease <= ROUNDING_SLACK * by_rounding
        # A solve that has only rounding to follow may run to the boundary, on a curvature that it has made
        # up. Real negative curvature is left to the search for a saddle, which tries the cost itself.
        could_be = could_be or (self.model.on_boundary and self.at_rounding)
        return could_be and not self.is_reproducible() and not self._may_hide_the_cost

    def is_reproducible(self) -> bool:
        """Whether gradients that are rounded differently agree on the slope along the step."""
        at, step = self.at, self.model.step
        slope = at.inner(at.grad, step)
        for sign in (1, -1):
            other = at.rounded_differently(sign)
            if other is None:
                continue
            # Moving the point changes the gradient by the Hessian times the move, which is no error.
            expected = at.hessian(at.product.proju(at.x, other.flat - at.flat))
            try:
                found = at.inner(at.product.proju(at.x, other.grad) - expected, step)
            except torch.linalg.LinAlgError:
                continue
            if not math.isclose(found, slope, rel_tol=SLOPE_AGREEMENT):
                return False
        return True
