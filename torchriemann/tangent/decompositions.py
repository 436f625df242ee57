"""The objective of a CP decomposition, whose derivatives need no autograd."""

from typing import Any

import torch
from torch import Tensor

from ..manifolds.cp_least_squares import Expansion, SquaredError
from ..manifolds.product import Point
from .functions import FunctionObjective
from .objective import CostOutput


class DecompositionObjective(FunctionObjective):
    """Keeps the tables of two points: the last evaluated, and the last whose Hessian was used.

    The two differ while a step is on trial.
    """

    cost: SquaredError

    def __init__(self, cost: SquaredError, x0: Tensor) -> None:
        super().__init__(cost, x0, name="x0")
        cost.checked_factors(x0)
        self.supplies_hessian = True
        self._evaluated: Expansion | None = None
        self._curved: Expansion | None = None

    @torch.no_grad()
    def call(self, x: Point) -> CostOutput:
        self._evaluated = Expansion(self.cost, x[0])
        return CostOutput(self._evaluated.value, x, [self._evaluated.gradient])

    @torch.no_grad()
    def call_hessian(self, x: Point, u: Point) -> Point:
        known = (own for own in (self._curved, self._evaluated) if own is not None and own.x is x[0])
        self._curved = next(known, None) or Expansion(self.cost, x[0])
        return [self._curved.hessian(u[0])]


def decomposition_objective(cost: Any, x0: Any) -> DecompositionObjective | None:
    """None unless ``cost`` is from ``CP.least_squares``, and its tables pay at this point."""
    if not (isinstance(cost, SquaredError) and isinstance(x0, Tensor) and x0.ndim == 2):
        return None
    is_served = x0.dtype in (torch.float32, torch.float64) and cost.has_small_tables(x0.shape[1])
    return DecompositionObjective(cost, x0) if is_served else None
