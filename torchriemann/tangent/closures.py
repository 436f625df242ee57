"""Costs that reach an optimizer through its parameters: as a closure, or as gradients already taken."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _random
from .._checks import warn
from .._torch_internals import write_count
from ..manifolds.product import Point
from .evaluation import Evaluation
from .objective import CostOutput, Measurement, Objective, checked_loss, gradients_set_aside
from .second_derivatives import MATCH_POWER, is_reentrant_checkpoint, nodes_behind

ACCUMULATED = (
    "Gradients were accumulated in .grad before this step, but the method evaluates the cost at other points "
    "too, and so can use only what the closure computes. Loop over all micro-batches within the closure, or "
    "call zero_grad() if those gradients are not meant for it."
)


class ClosureObjective(Objective):
    """A closure over the parameters, which may call ``backward``. Evaluating writes to the parameters."""

    def __init__(self, closure: Callable[[], Any], parameters: Sequence[Tensor]) -> None:
        super().__init__(parameters)
        if any(p.is_inference() for p in parameters):
            raise ValueError(
                "params holds a tensor that was made under torch.inference_mode(), for which autograd gives "
                "no gradient. Make the parameters outside that mode, or use minimize, which copies its start."
            )
        self.closure, self.parameters = closure, parameters
        self.start = self.product.point(parameters)
        self.loaded = self.start  # the point that the parameters hold
        self.accumulated: list[Any] = []  # the parameters that came with a gradient; until the first call

    def _call_closure(self) -> Any:
        return self.closure()

    def load(self, x: Point) -> None:
        """Write ``x`` into the parameters, unless they hold it already."""
        if x is self.loaded:
            return
        self.loaded = x
        self.writes += 1
        with torch.no_grad():
            for parameter, value in zip(self.parameters, x, strict=True):
                parameter.copy_(value)

    def call(self, x: Point) -> CostOutput:
        self.load(x)
        accumulated, self.accumulated = self.accumulated, []
        with gradients_set_aside(self.parameters):
            # NaN survives whatever is added to it, and so shows whether the closure clears the gradients.
            markers = [torch.full_like(p, torch.nan) for p in accumulated]
            for p, marker in zip(accumulated, markers, strict=True):
                p.grad = marker
            loss = self._call_closure()
            uncleared = _without_markers(accumulated, markers)
            grads = [p.grad for p in self.parameters]
        if uncleared:
            self._warn_unless_repeated(loss, uncleared)
        has_called_backward = any(grad is not None for grad in grads)
        if not has_called_backward:
            return CostOutput(checked_loss(loss), self.parameters)
        if isinstance(loss, float):
            loss = torch.tensor(loss, dtype=torch.float64, device="cpu")
        return CostOutput(checked_loss(loss), self.parameters, grads)

    def _warn_unless_repeated(self, loss: Any, parameters: list[Any]) -> None:
        """Nothing is dropped if their gradients are those of the closure's own loss."""
        if not (isinstance(loss, Tensor) and loss.requires_grad and loss.numel() == 1):
            return  # the evaluation has more to say of that
        if not any(map(is_reentrant_checkpoint, nodes_behind(loss))):
            grads = torch.autograd.grad(loss, parameters, retain_graph=True, materialize_grads=True)
            pairs = [(p.grad.to_dense(), grad.to_dense()) for p, grad in zip(parameters, grads, strict=True)]
            allowed = self.product.eps**MATCH_POWER
            if all((given - own).norm() <= allowed * given.norm() for given, own in pairs):
                return
        warn(ACCUMULATED)


def _without_markers(parameters: list[Any], markers: list[Tensor]) -> list[Any]:
    """Remove the markers that the closure has not added to, and return the parameters of those still NaN."""
    uncleared = []
    for p, marker in zip(parameters, markers, strict=True):
        if p.grad is None or not marker.isnan().all():  # it was cleared
            if p.grad is marker and not marker.any():
                p.grad = None
        elif p.grad is marker and write_count(marker) == 0:
            uncleared.append(p)
            p.grad = None
        elif p.grad.to_dense().isnan().all():
            raise ValueError(f"{ACCUMULATED} The parameters are left as they were.")
    return uncleared


class RecordedObjective(ClosureObjective):
    """The gradients that ``backward`` has left in ``.grad``; its graph gives the Hessian products."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__(lambda: None, parameters)

    def evaluate(
        self, x: Point, second_order: bool = False, draws: _random.Snapshot | None = None
    ) -> Evaluation:
        if x is not self.start:
            raise ValueError(
                "Autograd cannot differentiate this loss twice, so Hessian products need gradients at other "
                "points. Pass step a closure that returns the minibatch's loss."
            )
        return super().evaluate(x, second_order, draws)

    def _measure(self, x: Point, second_order: bool) -> Measurement:
        grads = [p.grad for p in self.parameters]
        is_usable = any(grad is not None and (grad.requires_grad or not second_order) for grad in grads)
        if not is_usable:
            raise ValueError(
                "This optimizer needs Hessian products. Pass step a closure that returns the minibatch's "
                "loss, or call loss.backward(create_graph=True) before it."
            )
        return self._assemble(None, self.parameters, self._in_units(grads), second_order, draws=None)
