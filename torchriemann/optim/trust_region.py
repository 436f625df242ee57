"""The Riemannian trust-region method of Absil, Baker and Gallivan."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._checks import check_int, check_real
from ..tangent.objective import Evaluation
from .solver import Params, Solver, State, achieved_ratio, is_negligible
from .truncated_cg import truncated_cg


class TrustRegion(Solver):
    """Trust regions with truncated conjugate gradients; a rejected step counts as an iteration.

    Hessian products are exact, unless the closure calls ``backward``: then they are differences of
    gradients.

    Args:
        preconditioner: A positive definite approximation of the inverse Hessian, called as ``P(u)`` or
            ``P(x, u)``. With several parameters, ``x``, ``u`` and the result are lists.
        radius: The first radius; by default it is taken from the cost's curvature.
        max_radius: A bound on the radius.
        max_inner: A bound on the Hessian products of one iteration.
        kappa, theta: An inner solve lowers the residual by ``min(kappa, (|grad| / |first grad|)**theta)``.
    """

    second_order = True

    def __init__(
        self,
        params: Params,
        preconditioner: Callable[..., Any] | None = None,
        *,
        radius: float | None = None,
        max_radius: float | None = None,
        max_inner: int | None = None,
        kappa: float = 0.1,
        theta: float = 1.0,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        if preconditioner is not None and not callable(preconditioner):
            raise ValueError(f"preconditioner must be None or a function, got {preconditioner!r}.")
        options = {"radius": radius, "max_radius": max_radius, "max_inner": max_inner}
        super().__init__(params, {**options, "kappa": kappa, "theta": theta}, weight_decay, maximize)
        self.preconditioner = preconditioner  # not an option, so that state dicts hold no code

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "preconditioner": self.preconditioner}

    def _check_options(self, options: dict[str, Any]) -> None:
        for name in ("radius", "max_radius"):
            if options[name] is not None:
                check_real(name, options[name], positive=True)
        if options["max_inner"] is not None:
            check_int("max_inner", options["max_inner"])
        check_real("kappa", options["kappa"], positive=True, below=1)
        check_real("theta", options["theta"])

    def _iterate(self, current: Evaluation, state: State, tol: float) -> Evaluation:
        options, product = self.options, current.product
        cap = options["max_radius"] or math.inf
        radius = state.get("radius") or options["radius"] or options["max_radius"]
        progress = min(current.grad_norm / (state["first_grad_norm"] or current.grad_norm), 1.0)
        forcing = max(min(options["kappa"], progress ** options["theta"]), product.eps**0.5)
        model = truncated_cg(
            current,
            radius and min(radius, cap),
            goal=max(forcing * current.grad_norm, min(tol, current.grad_norm) / 2),
            limit=options["max_inner"] or 2 * product.size + 10,
            precondition=self._precondition(current),
        )
        if is_negligible(current, model.step):
            state["stalled"], state["radius"] = True, None
            return current
        trial, ratio = achieved_ratio(current, model.step, model.decrease, state["peak"])
        state["radius"] = model.radius
        if ratio < 0.25:
            state["radius"] = model.length / 4
        elif ratio > 0.75 and model.on_boundary:
            state["radius"] = min(2 * model.radius, cap)
        return trial if ratio > 0.1 else current

    def _precondition(self, at: Evaluation) -> Callable[[Tensor], Tensor] | None:
        function, product = self.preconditioner, at.product
        if function is None:
            return None
        single = len(at.x) == 1
        point = [] if _takes_one_argument(function) else [at.x[0] if single else list(at.x)]

        def apply(u: Tensor) -> Tensor:
            parts = product.split(u.clone())
            out = [function(*point, parts[0])] if single else function(*point, parts)
            if [getattr(part, "shape", None) for part in out] != product.shapes:
                raise ValueError("preconditioner must return tensors of the shapes it was given.")
            return product.proju(at.x, product.join(out))

        return apply


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(getattr(function, "forward", function)).bind(None)
    except (TypeError, ValueError):
        return False
    return True
