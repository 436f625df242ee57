"""Adaptive cubic regularisation within a subspace: what the two cubic Newton methods share."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np
from torch import Tensor

from ..._checks import check_real
from ...tangent.evaluation import Evaluation
from ..inner.cubic_model import CubicModel
from ..inner.trials import ACCEPTABLE_RATIO, GOOD_RATIO, achieved_ratio, is_negligible, try_step
from ..state import CubicState
from .base import Solver

CubicStateT = TypeVar("CubicStateT", bound=CubicState)
# From coordinates in a subspace to the tangent vector.
Span = Callable[[np.ndarray], Tensor]

MAX_TRIALS = 40
# Each rejection in a row raises sigma by twice the last factor, up to this one.
MAX_GROWTH = 16
# A good step divides sigma by this.
RELAXATION = 5
# Sigma is not lowered once the cubic term adds only this share to the largest curvature. It then has no
# effect, and a rejection would take long to raise it again.
LEAST_EFFECT = 1e-8


class Cubic(Solver[CubicStateT]):
    """A solver whose subclass chooses a subspace, in which this class finds a step and adapts ``sigma``."""

    second_order = leaves_saddles = True
    later_options: ClassVar[dict[str, Any]] = {"adaptive": True}

    def _check_options(self, options: dict[str, Any]) -> None:
        if options["sigma"] is not None:
            check_real("sigma", options["sigma"], positive=True)
        elif not options["adaptive"]:
            raise ValueError("adaptive=False keeps sigma fixed, and so needs one. Give sigma too.")

    @property
    def sets_own_scale(self) -> bool:
        return self.options["adaptive"]

    def _sigma(self, current: Evaluation, state: CubicState) -> float:
        """At first, what keeps a step on a convex model within the size of the point."""
        if not self.options["adaptive"]:
            return self.options["sigma"] / current.unit
        if "sigma" not in state:
            reach = current.reach(current.grad) * current.grad_norm
            given = (self.options["sigma"] or 0.0) / current.unit
            state["sigma"] = given or 2 * current.grad_norm / reach / reach
        return state["sigma"]

    def _descend(
        self, current: Evaluation, state: CubicState, span: Span, model: CubicModel
    ) -> tuple[Evaluation, Tensor | None]:
        """The next iterate and the step to it, within the ``span``; the step is None if none is found.

        Sigma is raised until a step is accepted, and the model's products are reused meanwhile.
        """
        sigma = self._sigma(current, state)
        if not self.options["adaptive"]:
            return _unguarded(current, span(model.minimise(sigma)[0]))
        growth = 2
        for _ in range(MAX_TRIALS):
            coordinates, promised = model.minimise(sigma)
            step = span(coordinates)
            if is_negligible(current, step):
                break
            is_allowed = current.product.step_limit(current.x, step) >= 1
            if is_allowed:
                trial, ratio = achieved_ratio(current, step, promised, state["peak"])
                if ratio > GOOD_RATIO:
                    least = LEAST_EFFECT * abs(model.values).max() / float(np.linalg.norm(coordinates))
                    sigma = max(sigma / RELAXATION, min(sigma, least))
                if ratio > ACCEPTABLE_RATIO:
                    state["sigma"] = sigma
                    return trial, step
            sigma *= growth
            growth = min(2 * growth, MAX_GROWTH)
        del state["sigma"]  # it has failed, so the next iteration guesses anew
        return current, None


def _unguarded(current: Evaluation, step: Tensor) -> tuple[Evaluation, Tensor | None]:
    """Take the step, whatever it does to the cost."""
    if is_negligible(current, step):
        return current, None
    step = step * min(1.0, current.product.step_limit(current.x, step))
    trial = try_step(current, step, second_order=True)
    if trial is None:
        raise ValueError(
            "The step reaches a NaN or infinite cost, and is not taken. Raise sigma, or leave adaptive True."
        )
    return trial, step
