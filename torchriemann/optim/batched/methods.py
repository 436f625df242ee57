"""One iteration of the trust region, of conjugate gradients and of L-BFGS, for some problems of a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..inner.trials import ACCEPTABLE_RATIO, GOOD_RATIO, POOR_RATIO
from ..inner.truncated_cg import SHRINKAGE, most_products
from ..solvers import conjugate_gradient, lbfgs, trust_region
from ..solvers.base import LEAST_FORCING_POWER, NEWTON_ONSET, Solver
from .iterates import Iterates, try_steps
from .line_search import Steps, line_search
from .product import dots, scaled
from .truncated_cg import ModelSteps, truncated_cg


class Advance(NamedTuple):
    """The next iterates, and the problems for which the method has no step left."""

    end: Iterates
    stalled: Tensor
    paused: Tensor  # those whose iteration goes on in the next call


class BatchMethod:
    """It takes its options from the single ``solver``, which has checked them."""

    def __init__(self, solver: Solver, start: Iterates) -> None:
        self.options = solver.options

    def advance(self, at: Iterates, mask: Tensor, tol: Tensor, peak: Tensor) -> Advance:
        """Move the problems in ``mask``. Inner solves need not lower a gradient's norm below ``tol``."""
        raise NotImplementedError


class BatchTrustRegion(BatchMethod):
    """Each problem has its own radius."""

    def __init__(self, solver: Solver, start: Iterates) -> None:
        super().__init__(solver, start)
        self.preconditioner = cast(trust_region.TrustRegion, solver).preconditioner
        if isinstance(self.preconditioner, str):
            raise ValueError(
                "preconditioner='nystrom' is for one large problem. With batched=True, give a function of "
                "the whole batch, or none."
            )
        self.max_radius = solver.longest_step
        self.radius = torch.full_like(start.value, self.options["radius"] or 0.0)
        self.onset = start.grad_norm / NEWTON_ONSET  # the gradient's norm below which solves tighten
        self.model: ModelSteps | None = None  # the last solves, of which some may be paused

    def advance(self, at: Iterates, mask: Tensor, tol: Tensor, peak: Tensor) -> Advance:
        options = self.options
        progress = (at.grad_norm / self.onset).nan_to_num(1).clamp_max(1)
        least = at.product.eps**LEAST_FORCING_POWER
        forcing = (progress ** options["theta"]).clamp_max(options["kappa"]).clamp_min(least)
        goal = torch.maximum(forcing * at.grad_norm, torch.minimum(tol, at.grad_norm) / 2)
        limit = options["max_inner"] or most_products(at.flat.shape[-1])
        precondition = self._precondition(at)
        model = self.model = truncated_cg(
            at,
            self.radius,
            goal,
            limit,
            mask,
            precondition,
            self.max_radius,
            for_method=True,
            earlier=self.model,
        )
        mask = mask & ~model.is_paused
        stalled = mask & at.is_negligible(model.step)
        trial = try_steps(at, model.step, torch.ones_like(goal), mask & ~stalled, peak)
        ratio = torch.where(model.decrease > 0, -trial.change / model.decrease, -torch.inf)

        may_grow = (ratio > GOOD_RATIO) & model.on_boundary
        radius = torch.where(may_grow, (2 * model.radius).clamp_max(self.max_radius), model.radius)
        self.radius = torch.where(
            mask, torch.where(ratio < POOR_RATIO, SHRINKAGE * model.length, radius), self.radius
        )
        return Advance(trial.end.where(ratio > ACCEPTABLE_RATIO, at), stalled, model.is_paused)

    def _precondition(self, at: Iterates) -> Callable[[Tensor], Tensor] | None:
        if not callable(self.preconditioner):
            return None
        return trust_region.on_flat_vectors(self.preconditioner, at.product, at.x)


class BatchConjugateGradient(BatchMethod):
    """Each problem has its own direction, and restarts by itself."""

    def __init__(self, solver: Solver, start: Iterates) -> None:
        super().__init__(solver, start)
        if self.options["backtrack"] is not None:
            raise ValueError(
                "With batched=True, conjugate gradients use the Wolfe search. Leave backtrack out."
            )
        self.momentum = torch.zeros_like(start.grad)
        self.curvature = torch.zeros_like(start.value)  # along the last step

    def advance(self, at: Iterates, mask: Tensor, tol: Tensor, peak: Tensor) -> Advance:
        conjugate = self.momentum - at.grad
        is_conjugate = self.momentum.any(-1, keepdim=True) & (at.inner(at.grad, conjugate) < 0)
        direction = torch.where(is_conjugate, conjugate, -at.grad)
        slope, square = at.inner(at.grad, direction), at.inner(direction, direction)
        # The first trial is exact if the curvature is that of the last step.
        bend = self.curvature * square
        length = torch.where(bend > 0, -slope / bend, at.reach(direction) / 10)
        steps = line_search(at, direction, length, self.options["flatness"], mask, peak)

        # After a failed search, the next iteration starts afresh along the gradient.
        was_fresh = ~is_conjugate & ~(bend > 0)
        self.curvature = torch.where(steps.found, -slope / square / steps.length, 0)
        beta = self._beta(at, steps, slope)
        self.momentum = scaled(steps.direction, torch.where(steps.found & (beta > 0), beta, 0))
        return Advance(steps.end, mask & ~steps.found & was_fresh, torch.zeros_like(mask))

    def _beta(self, start: Iterates, steps: Steps, slope: Tensor) -> Tensor:
        rule, end = self.options["beta"], steps.end
        numerator, denominator = end.grad_norm.square(), start.grad_norm.square()
        overlap = end.inner(end.grad, start.product.transp(start.x, end.x, start.grad))
        if rule in ("polak-ribiere", "hestenes-stiefel"):
            numerator = numerator - overlap
        else:  # the other two rules never restart by themselves
            numerator = numerator * (overlap.abs() <= conjugate_gradient.POWELL_OVERLAP * numerator)
        if rule in ("hestenes-stiefel", "dai-yuan"):
            denominator = steps.slope - slope
        return torch.where(denominator > 0, numerator / denominator, 0)


class BatchLBFGS(BatchMethod):
    """Each problem has its own history."""

    def __init__(self, solver: Solver, start: Iterates) -> None:
        super().__init__(solver, start)
        # Steps and changes of the gradient, in turn. A problem forgets a pair by setting it to zero.
        self.history = start.grad.new_zeros(0, *start.grad.shape)

    def advance(self, at: Iterates, mask: Tensor, tol: Tensor, peak: Tensor) -> Advance:
        proposed = at.product.proju(at.x, self._quasi_newton(at))
        has_history = at.inner(at.grad, proposed) < 0
        direction = torch.where(has_history, proposed, -at.grad)
        length = float(self.options["lr"]) * torch.where(has_history, 1, at.reach(direction) / 10)
        flatness = torch.where(has_history, lbfgs.QUASI_NEWTON_FLATNESS, lbfgs.GRADIENT_FLATNESS)
        steps = line_search(at, direction, length, flatness, mask, peak)

        kept = self.history[max(len(self.history) - 2 * (self.options["history_size"] - 1), 0) :]
        moved = at.product.transp(at.x, steps.end.x, torch.cat([kept, at.grad[None]]))
        own_pair = torch.stack([scaled(steps.direction, steps.length), steps.end.grad - moved[-1]])
        self.history = torch.cat([moved[:-1] * (has_history & steps.found), own_pair * steps.found])
        return Advance(steps.end, mask & ~steps.found & ~has_history, torch.zeros_like(mask))

    def _quasi_newton(self, at: Iterates) -> Tensor:
        """The two-loop recursion; zero for a problem without a pair along which the cost curves upwards."""
        if not len(self.history):
            return torch.zeros_like(at.grad)
        lowered = at.lower(self.history)
        steps, changes, lowered_steps, lowered_changes = (
            self.history[::2],
            self.history[1::2],
            lowered[::2],
            lowered[1::2],
        )
        bends, squares = dots(lowered_steps, changes), dots(lowered, self.history)
        least_cosine = at.product.eps**lbfgs.LEAST_COSINE_POWER
        is_sound = bends > least_cosine * (squares[::2] * squares[1::2]).abs().sqrt()
        inverse_bends = torch.where(is_sound, 1 / bends, 0)

        direction, alphas, scale = -at.grad, {}, torch.zeros_like(at.value)
        for i in reversed(range(len(steps))):
            alphas[i] = dots(lowered_steps[i], direction) * inverse_bends[i]
            direction = direction - scaled(changes[i], alphas[i])
            # The latest sound pair scales the first guess of the inverse Hessian.
            scale = torch.where(is_sound[i] & (scale == 0), bends[i] / squares[2 * i + 1], scale)
        direction = scaled(direction, scale)
        for i in range(len(steps)):
            beta = dots(lowered_changes[i], direction) * inverse_bends[i]
            direction = direction + scaled(steps[i], alphas[i] - beta)
        return direction.nan_to_num(0, 0, 0)


BATCHED_METHODS: dict[str, Any] = {
    "trust-region": BatchTrustRegion,
    "cg": BatchConjugateGradient,
    "lbfgs": BatchLBFGS,
}
