"""Chooses the solver, the preconditioner and the sketch size by a model of their cost.

Costs are in multiply-adds of a float64 matrix product. The constants were fitted on two AVX2 cores;
only their ratios matter, and the choices they decide between are close wherever they are wrong.
"""

import math
from dataclasses import dataclass

from ..._interrupts import FACTORISATIONS
from ...data.covariance import Covariances
from ...data.rows import READ, SPARSE_READ
from ...kernels import compiled
from ...kernels.dispatch import ENTRY_COST
from ...preconditioning.kinds import default_sketch_size
from ...preconditioning.model import model_numbers
from .row_space import is_wide

ITERATION = 1e7  # the fixed overhead of an iteration
NEGLIGIBLE = 1e9  # below this, a dense solve is over before anything else has begun
BLIND_ITERATIONS = 150  # a typical count without a dense model


@dataclass(frozen=True)
class Plan:
    """``patience`` bounds the iterations before the dense solve takes over, where that is possible.

    A dense model, to check an answer found without one, costs as much as ``model_cost`` iterations.
    """

    solver: str
    preconditioner: str
    size: int | None = None
    single: bool = False
    patience: int | None = None
    model_cost: float = math.inf


class _Costs:
    def __init__(self, cov: Covariances, k: int, tol: float) -> None:
        self.cov, self.k, self.digits = cov, k, -math.log(min(max(tol, 1e-20), 0.1))
        source = cov.source
        self.height, self.width = source.height, sum(cov.widths)
        self.stored = sum(view.stored for view in source.views)
        fused = compiled.native is not None or source.device.type != "cpu"
        slowdown = source.read_cost * (1 if fused else 4)
        self.read = slowdown * sum(
            view.stored * (SPARSE_READ if view.sparse else READ) for view in source.views
        )
        sweeps = k * (1 + len(cov.widths))
        self.iteration = (
            max(self.read, self.read / 2 + 0.9 * sweeps * self.stored) + 300 * k * self.width + ITERATION
        )

    def factor(self, widths: list[int]) -> float:
        svd = 0 if len(widths) == 1 else 7 * min(widths) ** 3 + math.prod(widths) * sum(widths)
        return sum(width**3 for width in widths) + svd

    def gram(self) -> float:
        return min(self.height * self.width**2, ENTRY_COST * self.stored**2 / self.height) / 2 + self.read

    def fits(self, widths: list[int], extra: int = 0) -> bool:
        return self.cov.source.has_memory(1.5 * (model_numbers(widths) + extra))

    def direct(self) -> float:
        cov = self.cov
        wide = [i for i in cov.views if is_wide(cov, i)]
        widths = [self.height if i in wide else width for i, width in enumerate(cov.widths)]
        if not self.fits(widths):
            return math.inf
        if not wide:
            return self.gram() + self.factor(widths)
        views = [cov.source.views[i] for i in wide]
        reduction = sum(
            self.height * v.stored * (100 if v.sparse else 1.5) + 5 * self.height**3 for v in views
        )
        return reduction + self.height * sum(widths) ** 2 / 2 + self.factor(widths)

    def exact(self, single: bool) -> float:
        if not self.fits(self.cov.widths):
            return math.inf
        return self.gram() * (0.52 if single else 1) + self.factor(self.cov.widths) + 2 * self.iteration

    def model_in_iterations(self) -> float:
        cost = self.exact(False)
        return 0 if cost < NEGLIGIBLE else cost / self.iteration

    def sketched(self, size: int) -> float:
        widths = self.cov.widths
        if not self.fits(widths, size * self.width):
            return math.inf
        iterations = 1 + 1.2 * self.digits / math.log(size / self.width)
        return 2 * self.read + size * self.width**2 / 2 + self.factor(widths) + iterations * self.iteration

    def best_sketch(self) -> tuple[float, int]:
        # A sketch is held in memory, so it stays a small share of the data.
        sizes = [m * self.width for m in (3, 4, 6, 8, 12, 16, 24, 32) if m * self.width <= self.height / 8]
        return min(((self.sketched(size), size) for size in sizes), default=(math.inf, 0))


def make_plan(
    cov: Covariances, k: int, solver: str, preconditioner: str, size: int | None, tol: float
) -> Plan:
    """Fill in what the options leave to ``"auto"``, or as None, by what should be fastest."""
    if (
        solver == "direct"
        or cov.source.has_gram
        or (solver == "auto" and cov.kept_gram is not None and preconditioner == "auto" and size is None)
    ):
        return Plan("direct", "exact")
    costs = _Costs(cov, k, tol)
    sketch_cost, sketch_size = costs.best_sketch()
    if solver == "auto" and preconditioner == "auto" and size is None:
        direct = costs.direct()
        patience = None if direct == math.inf else max(10, round(direct / costs.iteration))
        options = [
            (direct, Plan("direct", "exact")),
            (1.15 * costs.exact(True), Plan("lobpcg", "exact", single=True, patience=patience)),
            (1.15 * sketch_cost, Plan("lobpcg", "sketch", sketch_size, patience=patience)),
            (
                2 * BLIND_ITERATIONS * costs.iteration,
                Plan("lobpcg", "block", patience=patience, model_cost=costs.model_in_iterations()),
            ),
        ]
        return options[0][1] if direct < NEGLIGIBLE else min(options, key=lambda option: option[0])[1]
    solver = "lobpcg" if solver == "auto" else solver
    if preconditioner == "auto":
        dense = min(sketch_cost, costs.exact(False)) < max(NEGLIGIBLE, 4 * BLIND_ITERATIONS * costs.iteration)
        preconditioner = "sketch" if size is not None or dense else "block"
    if preconditioner == "sketch" and size is None:
        size = sketch_size or max(
            default_sketch_size(costs.height, cov.widths[i], cov.has_ridge(i)) for i in cov.views
        )
    return Plan(solver, preconditioner, size, model_cost=costs.model_in_iterations())


def longest_call(cov: Covariances, k: int, chosen: Plan) -> float:
    """A bound on the multiply-adds of any one factorisation or product that the plan leads to."""
    widest, has_model = max(cov.widths), chosen.preconditioner in ("exact", "sketch")
    may_build_model = (
        has_model or min(chosen.model_cost, chosen.patience or math.inf) <= 10 * BLIND_ITERATIONS
    )
    side = max(widest if may_build_model else 0, chosen.size or 0, 10 * k, len(cov.source.counts))
    return FACTORISATIONS["svd"] * widest * min(side, widest) ** 2
