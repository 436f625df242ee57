"""Numerical checks of a cost's derivatives, by the rate at which its Taylor models fail."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Generator, Tensor

from .._plot import axes
from .objective import Evaluation, FunctionObjective
from .space import as_parameters

Curve = tuple[list[float], list[float]]


@dataclass(frozen=True)
class Check:
    """A verdict. ``figures`` holds what was measured, and ``failures`` what was wrong.

    ``curves`` maps a name to step lengths and the errors at them.
    """

    failures: list[str]
    figures: dict[str, float]
    curves: dict[str, Curve] = field(repr=False)

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def plot(self, ax: Any = None) -> Any:
        """Draw the errors against the step length, and return the Matplotlib axes."""
        ax = axes(ax)
        for name, curve in self.curves.items():
            ax.loglog(*curve, marker=".", label=f"{name}, slope {self.figures[name]:.2f}")
        ax.set(xlabel="step length", ylabel="error", title="passed" if self.passed else "failed")
        ax.legend()
        return ax


class Report:
    """Collects measurements into a :class:`Check`."""

    def __init__(self, eps: float) -> None:
        self.eps, self.check = eps, Check([], {}, {})

    def small(self, name: str, error: Tensor | float, scale: Tensor | float) -> None:
        """Pass if ``error`` is rounding beside ``scale``; differences of transports need the slack."""
        relative = self.check.figures[name] = float(error) / (float(scale) or 1.0)
        if not relative <= max(self.eps**0.5 * 30, 1e-6):
            self.check.failures.append(f"{name}: relative error {relative:.2g}")

    def order(
        self, name: str, expected: int, error_and_noise: Callable[[float], tuple[float, float]]
    ) -> None:
        """Pass if the error falls like ``t**expected`` over the last decade before rounding takes over."""
        lengths = [10 ** (-i / 4) for i in range(2, round(-3 * math.log10(self.eps)))]
        errors, noises = zip(*map(error_and_noise, lengths), strict=True)
        clear = [i for i in range(len(lengths)) if noises[i] < errors[i] < math.inf]
        window = [i for i in clear if i >= clear[-1] - 4]
        slope = math.inf  # the model is exact
        if not math.isfinite(errors[-1]):
            slope = math.nan
        elif len(window) > 1:
            slope = math.log(errors[window[0]] / errors[window[-1]]) / math.log(
                lengths[window[0]] / lengths[window[-1]]
            )
        self.check.figures[name], self.check.curves[name] = slope, (lengths, list(errors))
        # A window among the longest steps is too far from the limit to say more than that errors are tiny.
        if not slope > expected - 0.5 and not (window and window[-1] < 3 and math.isfinite(slope)):
            self.check.failures.append(f"{name}: the error falls with slope {slope:.2f}, not {expected}")


def _start(cost: Callable[..., Tensor], x: Any, second_order: bool) -> Evaluation:
    parameters = as_parameters("x", x)
    objective = FunctionObjective(cost, parameters)
    at = objective.evaluate(objective.product.point(parameters), second_order)
    at.require_finite()
    return at


def _direction(at: Evaluation, generator: Generator | None) -> Tensor:
    """A random tangent vector as long as the point, or as the manifold allows."""
    u = at.random(1, generator)[0]
    return u * at.reach(u) if u.any() else u


def _taylor(
    at: Evaluation, u: Tensor, slope: float, bend: float, bend_noise: float
) -> Callable[[float], tuple[float, float]]:
    noise = 30 * at.product.eps * (abs(at.value) + float((at.egrad * at.flat).abs().sum()))
    # Some retractions do not return exactly to the point for a zero step.
    noise += 10 * abs(at.objective.evaluate(at.product.retr(at.x, 0 * u)).value - at.value)

    def error_and_noise(t: float) -> tuple[float, float]:
        try:
            value = at.objective.evaluate(at.product.retr(at.x, t * u)).value
        except torch.linalg.LinAlgError:
            return math.inf, noise
        floor = noise + 30 * at.product.eps * (abs(value) + t * abs(bend)) + t * t * bend_noise
        return abs(value - at.value - t * slope - t * t * bend / 2), floor

    return error_and_noise


def _acceleration(at: Evaluation, u: Tensor) -> tuple[float, float]:
    """``<grad, c''(0)>`` for the curve ``c(t) = retr(x, t u)``, and its rounding error.

    It vanishes for a second-order retraction. It comes from the Euler-Lagrange equation of the
    metric, so it owes nothing to the Hessian that is being checked.
    """
    product, g, h = at.product, at.grad, at.product.eps**0.25
    if at.grad_norm == 0:
        return 0.0, 0.0
    ahead, behind = (product.join(product.retr(at.x, t * u)) for t in (h, -h))

    def rate(along: Tensor, a: Tensor, b: Tensor) -> float:
        t = product.eps ** (1 / 3) * float(u.norm() / along.norm())
        ends = [product.inner(product.split(at.flat + s * along), a, b) for s in (t, -t)]
        return (ends[0] - ends[1]) / (2 * t)

    terms = at.inner(g, (ahead - 2 * at.flat + behind) / h**2), rate(u, u, g), -rate(g, u, u) / 2
    return sum(terms), 10 * h**2 * (sum(map(abs, terms)) + float(at.lower(g).norm() * at.flat.norm()))


@torch.no_grad()
def check_gradient(
    cost: Callable[..., Tensor], x: Tensor | Sequence[Tensor], generator: Generator | None = None
) -> Check:
    """Check that the Riemannian gradient at ``x`` is tangent, and predicts the cost to first order."""
    at = _start(cost, x, False)
    report, u = Report(at.product.eps), _direction(at, generator)
    report.small(
        "gradient is tangent",
        (at.product.proju(at.x, at.grad) - at.grad).norm(),
        at.grad.norm() + at.gradient_noise() / at.product.eps**0.5,
    )
    report.order("first-order model", 2, _taylor(at, u, at.inner(at.grad, u), 0.0, 0.0))
    return report.check


@torch.no_grad()
def check_hessian(
    cost: Callable[..., Tensor], x: Tensor | Sequence[Tensor], generator: Generator | None = None
) -> Check:
    """Check that the Riemannian Hessian at ``x`` is tangent, self-adjoint, and right to second order.

    Any point and any retraction will do.
    """
    at = _start(cost, x, True)
    report, u, v = Report(at.product.eps), _direction(at, generator), _direction(at, generator)
    hu, hv = at.hessian(u), at.hessian(v)
    report.small("Hessian is tangent", (at.product.proju(at.x, hu) - hu).norm(), hu.norm())
    report.small("Hessian is self-adjoint", abs(at.inner(hu, v) - at.inner(u, hv)), at.norm(hu) * at.norm(v))
    extra, noise = _acceleration(at, u)
    report.order(
        "second-order model", 3, _taylor(at, u, at.inner(at.grad, u), at.inner(hu, u) + extra, noise)
    )
    return report.check
