"""Chooses the solver, the preconditioner and the sketch size by a model of their cost.

Costs are in multiply-adds of a float64 matrix product. The constants were fitted on two cores with AVX-512,
and ``READ_BYTE`` on two with AVX2. Only their ratios matter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from operator import itemgetter

from ..._interrupts import FACTORISATIONS
from ...data.covariance import Covariances
from ...data.folded import can_fold
from ...data.rows import SPARSE_READ, RowSource
from ...kernels import compiled
from ...kernels.dispatch import ENTRY_COST
from ...preconditioning.kinds import default_sketch_size
from ...preconditioning.model import model_numbers
from ...preconditioning.single import EPS, entry_error, tried_stretch
from .pencils import Pencil
from .remainder import MOST_LEFT_OVER, TOTAL_TOL
from .row_space import is_wide
from .shortcuts import MAX_NOISE

ITERATION = 3e7  # the fixed overhead of an iteration
NEGLIGIBLE = 1e9  # below this, a dense solve is over before anything else has begun
BLIND_ITERATIONS = 150  # a typical count without a dense model
READ_BYTE = 1.0  # reading a byte of dense data from memory
READ_BYTE_AVX512 = 1.7  # the same where arithmetic is faster beside memory
PASS_PRODUCT = 1.1  # a multiply-add in a pass
HIDDEN_PRODUCTS = 3  # so many of those for each entry happen while it is read
SINGLE = 0.52  # the share of the time that a multiply-add takes in float32
TYPICAL_ENTRY = 0.15  # the error of an entry of a Gram matrix, beside that of one on the diagonal
TRIAL_SHARE = 0.13  # a trial of float32 may be in vain, so it costs at most this share of the dense solve
PACKING = 20  # preparing an entry for the Gram kernel
DEPTHS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # of the folds that are considered
SIZES = (3, 4, 6, 8, 12, 16, 24, 32)  # of the stored sketches, in rows a column
# Data large enough to fold makes each digit dear. So iterations on it stop at this share of the error that
# float32 arithmetic is allowed, if that is above ``tol``.
ITERATION_SHARE = 0.25
FOLDED_ROWS = 6  # a fold leaves at least this many rows a column


@dataclass(frozen=True)
class Plan:
    """What to run. A sketch has ``size`` rows, or folds the rows ``depth`` at a time.

    ``single`` multiplies the model's Gram matrix in float32; if ``may_stop_at_model``, that model's own
    answer stands where it is accurate enough. After ``patience`` iterations the plan ``instead`` takes over,
    or without one the dense solve. A dense model, to check an answer found without one, costs as much as
    ``model_cost`` iterations. ``tol``, if given, replaces the fit's.
    """

    solver: str
    preconditioner: str
    size: int | None = None
    single: bool = False
    patience: int | None = None
    model_cost: float = math.inf
    depth: int | None = None
    may_stop_at_model: bool = False
    instead: "Plan | None" = None
    tol: float | None = None


def _has_fused_passes(source: RowSource) -> bool:
    return compiled.native is not None or source.device.type != "cpu"


def _read_cost(source: RowSource) -> float:
    byte = READ_BYTE_AVX512 if compiled.INSTRUCTION_SETS[-1:] == ("avx512",) else READ_BYTE
    entries = sum(v.stored * (SPARSE_READ if v.sparse else byte * v.dtype.itemsize) for v in source.views)
    return entries * source.read_cost * (1 if _has_fused_passes(source) else 4)


def _pass_cost(source: RowSource, k: int, is_coarse: bool) -> float:
    stored, sweeps = sum(view.stored for view in source.views), k * (1 + len(source.views))
    products = max(sweeps - HIDDEN_PRODUCTS, 0) * stored
    readings = math.ceil(k / compiled.MAX_COLUMNS) if source.resident else 1
    return readings * _read_cost(source) + PASS_PRODUCT * products * (SINGLE if is_coarse else 1)


def coarse_pays(cov: Covariances, k: int) -> bool:
    """Whether passes in float32 save more than the exact pass that must then follow."""
    source = cov.source
    if compiled.native is None or source.device.type != "cpu" or any(view.sparse for view in source.views):
        return False
    exact = _pass_cost(source, k, False)
    return exact > ITERATION and _pass_cost(source, k, True) < 0.8 * exact


class _Costs:
    """What each way to solve ``pencil`` costs.

    An ``iteration`` makes an exact pass, a ``correction`` none, and one ``with_model`` the cheapest that
    serves. After passes in float32, ``closing`` pays for the exact one and a correction.
    """

    def __init__(self, pencil: Pencil, k: int, tol: float, allowed: float) -> None:
        self.cov, self.k, self.tol, self.allowed = pencil.cov, k, tol, allowed
        cov, source = self.cov, self.cov.source
        self.fold_tol, self.left_over = max(tol, ITERATION_SHARE * allowed), pencil.left_over(k)
        self.height, self.width = source.height, sum(cov.widths)
        self.stored, self.read = sum(view.stored for view in source.views), _read_cost(source)
        self.stretch, self.is_tried = 1.0, False  # the best case, until a trial tells
        algebra = 300 * k * self.width + ITERATION
        self.iteration = _pass_cost(source, k, False) + algebra
        self.correction = algebra + 8 * k * self.width**2
        is_coarse = allowed >= EPS or coarse_pays(cov, k)
        self.with_model = _pass_cost(source, k, is_coarse) + self.correction
        self.closing = self.iteration + self.with_model if is_coarse and allowed < EPS else 0

    def factor(self, widths: list[int], is_rough: bool = False) -> float:
        whitening = 1.5 * sum(width**3 for width in widths)
        if len(widths) == 1:
            return whitening
        return whitening + ((3 if is_rough else 6) * min(widths) ** 3 + math.prod(widths) * sum(widths))

    def gram(self, rows: float, single: bool) -> float:
        by_panels = rows * self.width * (self.width / 2 * (SINGLE if single else 1) + PACKING)
        return min(by_panels, ENTRY_COST * self.stored**2 / self.height / 2) + self.read

    def trial(self, single: bool) -> float:
        return (single and not self.is_tried) * (sum(width**3 for width in self.cov.widths) + ITERATION)

    def fits(self, widths: list[int], extra: int = 0) -> bool:
        return self.cov.source.has_memory(1.5 * (model_numbers(widths) + extra))

    def direct(self) -> float:
        cov = self.cov
        wide = [i for i in cov.views if is_wide(cov, i)]
        widths = [self.height if i in wide else width for i, width in enumerate(cov.widths)]
        if not self.fits(widths):
            return math.inf
        if not wide:
            return self.gram(self.height, False) + self.factor(widths)
        views = [cov.source.views[i] for i in wide]
        reduction = sum(
            self.height * v.stored * (100 if v.sparse else 1.5) + 5 * self.height**3 for v in views
        )
        return reduction + self.height * sum(widths) ** 2 / 2 + self.factor(widths)

    def exact(self, single: bool) -> float:
        if not self.fits(self.cov.widths) or (single and self.stretch == math.inf):
            return math.inf
        building = self.gram(self.height, single) + self.factor(self.cov.widths, single)
        return self.trial(single) + building + (self.checking() if single else self.iteration)

    def checking(self) -> float:
        """What follows a float32 Gram matrix: nothing, one pass and its corrections, or several passes."""
        error = TYPICAL_ENTRY * entry_error(self.height) * self.stretch
        if error < self.allowed:
            return 0
        noise = error * max(self.cov.widths)
        passes = 1 if noise < MAX_NOISE / self.k else 3 if noise < MAX_NOISE else 8
        return passes * self.iteration + max(passes, 3) * self.correction

    def model_in_iterations(self) -> float:
        cost = self.exact(False)
        return 0 if cost < NEGLIGIBLE else cost / self.iteration

    def iterating(self, rows: float, tol: float) -> float:
        """With a sketch of so many ``rows``, an iteration leaves about width / rows of the error."""
        share = max(self.cov.widths) / rows
        # A sketch blurs neighbouring correlations, and more pairs have closer ones.
        if len(self.cov.widths) == 2:
            share *= 1 + self.k**0.6
        log_rate = math.log(min(share, 0.7))
        cost = (1 + math.log(min(max(tol, 1e-20), 0.1)) / log_rate) * self.with_model + self.closing
        if 0 < self.left_over <= MOST_LEFT_OVER:
            cost += (1 + math.log(TOTAL_TOL) / log_rate) * _pass_cost(self.cov.source, self.left_over, False)
        return cost

    def sketches(self) -> list[tuple[float, Plan]]:
        """Folds where the rows allow them; else stored sketches, which stay a small share of the data."""
        widths, found = self.cov.widths, []
        factor = self.factor(widths, True)
        if can_fold(self.cov.source) and self.fits(widths):
            precisions = (False,) if self.stretch == math.inf else (True, False)
            depths = [depth for depth in DEPTHS if self.height / depth >= FOLDED_ROWS * max(widths)]
            for depth, single in product(depths, precisions):
                building = self.trial(single) + self.gram(self.height / depth, single) + factor
                plan = Plan("lobpcg", "sketch", single=single, depth=depth, tol=self.fold_tol)
                found.append((building + self.iterating(self.height / (depth - 1), self.fold_tol), plan))
            return found
        for size in (rows * self.width for rows in SIZES):
            if size <= self.height / 8 and self.fits(widths, size * self.width):
                cost = 2 * self.read + size * self.width**2 / 2 + factor + self.iterating(size, self.tol)
                found.append((cost, Plan("lobpcg", "sketch", size)))
        return found


def make_plan(
    pencil: Pencil,
    k: int,
    solver: str,
    preconditioner: str,
    size: int | None,
    tol: float,
    allowed: float = 0.0,
) -> Plan:
    """Fill in what the options leave to ``"auto"``, or as None, by what should be fastest.

    ``allowed`` is the error that float32 arithmetic may leave in an eigenvalue.
    """
    cov, is_free = pencil.cov, solver == preconditioner == "auto" and size is None
    if solver == "direct" or cov.source.has_gram or (is_free and cov.kept_gram is not None):
        return Plan("direct", "exact")
    costs = _Costs(pencil, k, tol, allowed)
    if is_free:
        return _fastest(costs)
    solver, sketches = "lobpcg" if solver == "auto" else solver, costs.sketches()
    if preconditioner == "auto":
        cheapest = min([costs.exact(False), *(cost for cost, _ in sketches)])
        dense = cheapest < max(NEGLIGIBLE, 4 * BLIND_ITERATIONS * costs.iteration)
        preconditioner = "sketch" if size is not None or dense else "block"
    if preconditioner == "sketch" and size is None:
        if sketches and costs.exact(False) >= NEGLIGIBLE:
            chosen = _cheapest(costs, costs.sketches)
            return replace(chosen, solver=solver, model_cost=costs.model_in_iterations())
        size = max(default_sketch_size(costs.height, cov.widths[i], cov.has_ridge(i)) for i in cov.views)
    return Plan(solver, preconditioner, size, model_cost=costs.model_in_iterations())


def _fastest(costs: _Costs) -> Plan:
    direct = costs.direct()
    if direct < NEGLIGIBLE:
        return Plan("direct", "exact")
    patience = None if direct == math.inf else max(10, round(direct / costs.iteration))
    in_single = Plan("lobpcg", "exact", single=True, may_stop_at_model=True)
    blind = Plan("lobpcg", "block", patience=patience, model_cost=costs.model_in_iterations())

    def options() -> list[tuple[float, Plan]]:
        """What the others cost depends on gaps that are not known yet, so they must promise a clear gain."""
        others = [(cost, replace(plan, patience=patience)) for cost, plan in costs.sketches()]
        return [
            (direct, Plan("direct", "exact")),
            (1.1 * costs.exact(True), in_single),
            *((1.2 * cost, plan) for cost, plan in others),
            (2 * BLIND_ITERATIONS * costs.iteration, blind),
        ]

    if costs.trial(True) > TRIAL_SHARE * direct:
        costs.stretch = math.inf
    chosen = _cheapest(costs, options)
    if chosen.single and chosen.depth is not None and costs.exact(True) < direct:
        patience = max(15, round(costs.exact(True) / costs.with_model))
        return replace(chosen, patience=patience, instead=in_single)
    return chosen


def _cheapest(costs: _Costs, options: Callable[[], list[tuple[float, Plan]]]) -> Plan:
    """A plan in float32 is tried on a few rows first, so that no Gram matrix has to be formed again."""
    best = min(options(), key=itemgetter(0))[1]
    if not best.single:
        return best
    costs.stretch, costs.is_tried = tried_stretch(costs.cov, costs.height // (best.depth or 1)), True
    return min(options(), key=itemgetter(0))[1]


def longest_call(cov: Covariances, k: int, chosen: Plan) -> float:
    """A bound on the multiply-adds of any one factorisation or product that the plan leads to."""
    widest, has_model = max(cov.widths), chosen.preconditioner in ("exact", "sketch")
    may_build_model = (
        has_model or min(chosen.model_cost, chosen.patience or math.inf) <= 10 * BLIND_ITERATIONS
    )
    side = max(widest if may_build_model else 0, chosen.size or 0, 10 * k, len(cov.source.counts))
    return FACTORISATIONS["svd"] * widest * min(side, widest) ** 2
