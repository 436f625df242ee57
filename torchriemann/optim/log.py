"""The clock and the history of one run of ``minimize``, and what the user sees of them."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import geoopt
from torch import Tensor

from ..manifolds.parameter import unchecked
from ..manifolds.product import Point
from ..tangent.evaluation import Evaluation
from ..tangent.functions import FunctionObjective
from ..tangent.inference import ordinary
from ..tangent.objective import OutOfTime
from .result import Result, Status
from .stopping.rules import Ruling


class Standing(NamedTuple):
    """How a run stands, and what it has cost."""

    status: Status
    message: str
    n_evaluations: int
    n_hvp: int


class Log:
    """Figures are in the user's own sign, unit and metric. All ranks have rank 0's, but for the time."""

    def __init__(
        self,
        objective: FunctionObjective,
        seconds: float,
        callback: Callable[[Result], Any] | None,
        report: Callable[..., None],
    ) -> None:
        self.objective = objective
        self.callback = callback
        self.report = report  # to the progress bar
        self.seconds = seconds
        self.began = time.perf_counter()
        self.deadline = self.began + seconds
        self.history: list[dict[str, float]] = []
        self.latest: Evaluation | None = None  # of the last iterate; a rank that serves has only its point
        self.x: Point = []

    def arm_deadline(self) -> None:
        """Let time run out within an iteration; but not with several ranks, which must stop together."""
        if self.objective.replicas is None:
            self.objective.deadline = self.deadline

    def check_time(self) -> None:
        """Raise :class:`OutOfTime` between iterations. Among several ranks, the first one's clock decides."""
        if self.deadline == math.inf:
            return
        is_late = time.perf_counter() > self.deadline
        if self.objective.replicas is not None:
            is_late = self.objective.replicas.first(is_late)
        if is_late:
            raise OutOfTime

    def standing(self, status: Status, message: str) -> Standing:
        """The status and message, with the work done so far."""
        return Standing(status, message, self.objective.n_evaluations, self.objective.n_hvp)

    def record(self, ruling: Ruling) -> bool:
        """Add an iterate, and return whether the callback asks to stop."""
        objective, at = self.objective, ruling.point
        self.latest = at
        value = (-at.value if objective.maximize else at.value) * at.unit
        grad_norm = at.under(objective.product).grad_norm * at.unit
        return self.publish(at.x, value, grad_norm, self.standing(ruling.status, ruling.message))

    def publish(self, x: Point, value: float, grad_norm: float, standing: Standing) -> bool:
        """The part of :meth:`record` that every rank does. Any rank's callback stops them all."""
        replicas = self.objective.replicas
        if replicas is None:
            return self._append(x, value, grad_norm, standing)
        with replicas.task("publish", x, value, grad_norm, standing):
            return replicas.on_any_rank(self._append(x, value, grad_norm, standing))

    def _append(self, x: Point, value: float, grad_norm: float, standing: Standing) -> bool:
        row = {
            "iteration": len(self.history),
            "value": value,
            "grad_norm": grad_norm,
            "n_evaluations": standing.n_evaluations,
            "n_hvp": standing.n_hvp,
            "time": time.perf_counter() - self.began,
        }
        self.history.append(row)
        self.x = x
        if row["iteration"] == 0:  # the start is no progress to report
            return False
        self.report(value=value, grad_norm=grad_norm)
        return self.callback is not None and bool(self.callback(self.result(standing)))

    def result(self, standing: Standing) -> Result:
        """At the point that was recorded last."""
        objective, row = self.objective, self.history[-1]
        parts = zip(self.x, objective.parameters, objective.product.manifolds, strict=True)
        points = [like_start(x, start, manifold) for x, start, manifold in parts]
        return Result(
            x=points[0] if objective.single else points,
            value=row["value"],
            grad_norm=row["grad_norm"],
            status=standing.status,
            iterations=len(self.history) - 1,
            n_evaluations=standing.n_evaluations,
            n_hvp=standing.n_hvp,
            history=self.history,
            message=standing.message,
        )


def like_start(x: Tensor, start: Tensor, manifold: geoopt.Manifold) -> Tensor:
    """A copy of ``x`` with the device and dtype of ``start``, and on its manifold unless it was plain."""
    copy = ordinary(x.to(start.device, start.dtype, copy=True))
    is_plain = not hasattr(start, "manifold") and isinstance(manifold, geoopt.Euclidean)
    return copy if is_plain else unchecked(copy, manifold)
