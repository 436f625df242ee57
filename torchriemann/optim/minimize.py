"""``minimize``: one loop that drives every closure-based optimizer."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice, check_int, check_real, warn_unconverged
from .._precision import in_full_float32, with_callers_autocast, without_autocast
from .._progress import progress_bar
from ..tangent.decompositions import decomposition_objective
from ..tangent.functions import FunctionObjective
from ..tangent.inference import ordinary
from ..tangent.lanczos import NonFiniteCurvature
from ..tangent.objective import OutOfTime
from ..tangent.replicas import run_together
from .batched.methods import BATCHED_METHODS
from .batched.problems import Problems
from .batched.report import reported
from .batched.run import BatchRun
from .log import Log, Standing
from .result import BatchResult, Result, Status
from .solvers.base import Solver
from .solvers.conjugate_gradient import ConjugateGradient
from .solvers.cubic_newton import CubicNewton
from .solvers.gradient_descent import GradientDescent
from .solvers.lbfgs import LBFGS
from .solvers.nystrom_cubic import NystromCubicNewton
from .solvers.subspace_descent import SubspaceDescent
from .solvers.trust_region import TrustRegion
from .stopping.convergence import RemainingStep
from .stopping.rules import (
    OUT_OF_ITERATIONS,
    OUT_OF_TIME,
    RUN_AWAY,
    STOPPED,
    GradientTolerance,
    Ruling,
    has_run_away,
)

METHODS: dict[str, Callable[..., Solver]] = {
    "gd": GradientDescent,
    "cg": ConjugateGradient,
    "lbfgs": LBFGS,
    "trust-region": TrustRegion,
    "cubic": CubicNewton,
    "nystrom-cubic": NystromCubicNewton,
    "subspace": SubspaceDescent,
}

# The defaults of max_iter. A second-order iteration does the work of many first-order ones.
FIRST_ORDER_ITERATIONS, SECOND_ORDER_ITERATIONS = 10000, 1000

AT_BOUNDARY = (
    "the point is too close to the manifold's boundary for its geometry to be computed, so the cost seems to "
    "have no minimum inside. Lower the rank, add a penalty, or use float64."
)
NO_CURVATURE = (
    "the cost's Hessian is NaN or infinite at the last iterate. Smooth or bound the cost there, or use a "
    "first-order method."
)


def minimize(
    cost: Callable[..., Any],
    x0: Tensor | Sequence[Tensor],
    method: str = "trust-region",
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    verbose: bool = False,
    *,
    grad: Callable[[Any], Any] | None = None,
    hess: Callable[[Any, Any], Any] | None = None,
    max_time: float | None = None,
    batched: bool = False,
    **options: Any,
) -> Result:
    """Find a local minimum of a smooth cost whose arguments lie on manifolds.

    Use it for a cost that is the same at every call. To train on minibatches, use
    :class:`~torchriemann.optim.RiemannianAdam` in a loop of your own.

    Args:
        cost: Takes one tensor for each entry of ``x0``, and returns a scalar tensor. With ``grad`` it may
            return a plain number.
        x0: The start, which is left unchanged: a :class:`~torchriemann.ManifoldParameter` or a list of them.
            Plain tensors are Euclidean.
        method: ``"trust-region"`` (:class:`~torchriemann.optim.TrustRegion`),
            ``"lbfgs"`` (:class:`~torchriemann.optim.LBFGS`),
            ``"cg"`` (:class:`~torchriemann.optim.ConjugateGradient`),
            ``"gd"`` (:class:`~torchriemann.optim.GradientDescent`),
            ``"cubic"`` (:class:`~torchriemann.optim.CubicNewton`),
            ``"nystrom-cubic"`` (:class:`~torchriemann.optim.NystromCubicNewton`) or
            ``"subspace"`` (:class:`~torchriemann.optim.SubspaceDescent`).
        tol: A bound on the Riemannian gradient's norm. By default there is none: the run has converged
            when the Newton step that remains is negligible, whatever the start, the cost's scale and the
            variables' units. To get there, it may rescale variables and finish with Newton steps.
        max_iter: A bound on the iterations; by default 1,000 for the trust-region and cubic methods, and
            10,000 for the others.
        callback: Called with the :class:`~torchriemann.Result` so far after each iteration. Returning True
            stops the run.
        verbose: Show a progress bar.
        grad: ``grad(x)`` is the Euclidean gradient, used instead of autograd's. ``x`` and the result are
            tensors shaped like ``x0``, or lists of them if ``x0`` is a list. For a complex ``x`` it is
            ``df/dRe + i df/dIm``, as in autograd.
        hess: ``hess(x, u)`` is the Euclidean Hessian times ``u``, likewise. First-order methods need it only
            for the default test of convergence. Given ``grad`` alone, products are differences of it.
        max_time: Seconds after which the run ends at its latest iterate; by default there is no limit. A
            call of the cost is never cut.
        batched: Solve many independent problems at once, by ``"trust-region"``, ``"cg"`` or ``"lbfgs"``. The
            first dimension of ``x0`` counts them, and ``cost`` returns one value for each, which must depend
            on that problem's point alone. Each has its own steps and verdict, and one that fails leaves the
            others alone.
        **options: Passed to the method's optimizer, such as ``maximize=True``. With ``distributed=True``
            the cost is the mean over the ranks of the default process group, and all get the same result.

    Returns:
        A :class:`~torchriemann.Result`, which is a :class:`~torchriemann.BatchResult` if ``batched``. A run
        that has not converged warns with ``ConvergenceWarning``, unless the callback ended it.

    Raises:
        ValueError: If ``x0`` is not on its manifold, or if at ``x0`` the cost is not a finite real scalar
            with a finite gradient. In a batch, that raises only if it is so for every problem.

    Example:
        The least eigenvalue of a symmetric matrix is the minimum of its quadratic form on the sphere.

        >>> import torch
        >>> import torchriemann as tr
        >>> A = torch.diag(torch.arange(1.0, 6.0, dtype=torch.float64))
        >>> x = tr.ManifoldParameter(torch.ones(5, dtype=A.dtype) / 5**0.5, tr.Sphere())
        >>> result = tr.minimize(lambda x: x @ A @ x, x)
        >>> result.converged, round(result.value, 6)
        (True, 1.0)

    See Also:
        :func:`~torchriemann.check_gradient` and :func:`~torchriemann.check_hessian` test a cost's
        derivatives.
    """
    if not isinstance(batched, bool):
        raise TypeError(f"batched must be True or False, got {batched!r}.")
    cost, grad, hess, callback = map(with_callers_autocast, (cost, grad, hess, callback))
    arguments = cost, x0, method, tol, max_iter, callback, verbose, grad, hess, max_time
    with without_autocast():
        result = _run_batch(*arguments, options) if batched else run(*arguments, **options)
    if isinstance(result, BatchResult):
        _warn_of_failures(result)
    elif result.status not in (Status.CONVERGED, Status.STOPPED):
        warn_unconverged(
            f"minimize did not converge: {result.message} The gradient's norm is {result.grad_norm:.3g}."
        )
    return result


@torch.no_grad()
@in_full_float32
def run(
    cost: Callable[..., Any],
    x0: Tensor | Sequence[Tensor],
    method: str,
    tol: float | None,
    max_iter: int | None,
    callback: Callable[[Result], Any] | None,
    verbose: bool,
    grad: Callable[[Any], Any] | None = None,
    hess: Callable[[Any, Any], Any] | None = None,
    max_time: float | None = None,
    **options: Any,
) -> Result:
    """:func:`minimize` without its warning."""
    check_choice("method", method, METHODS)
    by_hand = decomposition_objective(cost, x0) if grad is None and hess is None else None
    objective = by_hand or FunctionObjective(cost, x0, grad, hess, "x0")
    solver, tol, limit, seconds = _settings(objective, method, tol, max_iter, max_time, options)
    solver.prepare(objective)
    with progress_bar(verbose, method) as report:
        log = Log(objective, seconds, callback, report)
        ending = run_together(
            objective, lambda: _iterate(solver, objective, tol, limit, log), publish=log.publish
        )
    return log.result(ending)


@torch.no_grad()
@in_full_float32
def _run_batch(
    cost: Callable[..., Any],
    x0: Tensor | Sequence[Tensor],
    method: str,
    tol: float | None,
    max_iter: int | None,
    callback: Callable[[Result], Any] | None,
    verbose: bool,
    grad: Callable[[Any], Any] | None,
    hess: Callable[[Any, Any], Any] | None,
    max_time: float | None,
    options: dict[str, Any],
) -> BatchResult:
    check_choice("With batched=True, method", method, BATCHED_METHODS)
    problems = Problems(cost, x0, grad, hess)
    solver, tol, limit, seconds = _settings(problems, method, tol, max_iter, max_time, options)
    if solver.options["distributed"]:
        raise ValueError(
            "distributed=True averages one cost. With batched=True, give each rank its own problems."
        )
    problems.maximize, problems.decay = solver.options["maximize"], solver.options["weight_decay"]
    with progress_bar(verbose, method) as report:
        began = time.perf_counter()
        return reported(BatchRun(problems, solver, method, tol, limit), began, seconds, callback, report)


def _warn_of_failures(results: BatchResult) -> None:
    failed = [
        i for i, status in enumerate(results.status) if status not in (Status.CONVERGED, Status.STOPPED)
    ]
    if failed:
        warn_unconverged(
            f"minimize did not converge for {len(failed)} of {len(results.status)} problems; "
            f"result.converged tells which. For the first, at index {failed[0]}, "
            f"{results.message[failed[0]]}",
            stacklevel=3,
        )


def _settings(
    objective: FunctionObjective,
    method: str,
    tol: float | None,
    max_iter: int | None,
    max_time: float | None,
    options: dict[str, Any],
) -> tuple[Solver, float | None, int, float]:
    """The method's optimizer, and the checked bounds on the gradient, the iterations and the seconds."""
    # An optimizer must have parameters. These are never written, since the objective holds the points.
    stand_ins = [ordinary(p).detach().requires_grad_() for p in objective.parameters]
    solver = METHODS[method](stand_ins, **options)
    default_limit = SECOND_ORDER_ITERATIONS if solver.second_order else FIRST_ORDER_ITERATIONS
    limit = default_limit if max_iter is None else check_int("max_iter", max_iter, 0)
    tol = None if tol is None else check_real("tol", tol)
    seconds = math.inf if max_time is None else check_real("max_time", max_time)
    return solver, tol, limit, seconds


def _iterate(
    solver: Solver, objective: FunctionObjective, tol: float | None, limit: int, log: Log
) -> Standing:
    """Record iterates until a ruling or the callback ends the run."""
    for ruling, is_new_iterate in _rulings(solver, objective, tol, limit, log):
        wants_to_stop = is_new_iterate and log.record(ruling)
        if wants_to_stop and ruling.status is not Status.CONVERGED:
            return log.standing(Status.STOPPED, STOPPED)
    return log.standing(ruling.status, ruling.message)


def _rulings(
    solver: Solver, objective: FunctionObjective, tol: float | None, limit: int, log: Log
) -> Iterator[tuple[Ruling, bool]]:
    """The ruling on each iterate, and whether that is a new one: a run can also end within an iteration."""
    current = objective.start(solver.second_order, for_solver=True)
    start = current.by_differences()  # without the graph, which would be kept for the whole run
    rule = RemainingStep(solver, start) if tol is None else GradientTolerance(solver, tol)
    log.arm_deadline()  # only now, so that there is always a start to return
    try:
        for iteration in range(limit + 1):
            is_last = iteration == limit
            if has_run_away(start, current):
                ruling = Ruling(Status.STALLED, current, message=RUN_AWAY)
            else:
                ruling = rule.judge(current, iteration, is_last)
            if ruling.status is Status.RUNNING and is_last:
                ruling = Ruling(Status.MAX_ITER, ruling.point, message=OUT_OF_ITERATIONS.format(limit))
            current = ruling.point
            yield ruling, True
            if ruling.status is not Status.RUNNING:
                return
            log.check_time()
            current = (ruling.following or solver.advance(current, rule.inner_tol(current))).in_range()
    except OutOfTime:
        ruling = Ruling(Status.MAX_TIME, current, message=OUT_OF_TIME.format(log.seconds))
    except (NonFiniteCurvature, torch.linalg.LinAlgError) as error:
        if current.x is start.x:  # there is no progress to keep, and the error says more
            raise
        message = NO_CURVATURE if isinstance(error, NonFiniteCurvature) else AT_BOUNDARY
        ruling = Ruling(Status.STALLED, current, message=message)
    yield ruling, current is not log.latest
