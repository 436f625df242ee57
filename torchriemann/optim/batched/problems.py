"""The cost of a batch of problems: its values, gradients and Euclidean Hessian products."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._dtypes import widest_dtype
from ...manifolds.product import Point
from ...tangent.evaluation import ORDINARY_RANGE_POWER, UNIT_HEADROOM
from ...tangent.functions import FunctionObjective, from_numbers
from ...tangent.inference import ordinary, recording
from ...tangent.objective import CostOutput, refuse_complex_loss
from ...tangent.second_derivatives import CENTRAL_STEP_POWER, Graph, is_autograd_refusal
from .product import BatchProduct, dots, lengths, scaled


class Measured(NamedTuple):
    """Each problem's cost and Euclidean gradient in its own unit, and perhaps the graph that led to them."""

    value: Tensor
    egrad: Tensor
    graph: Graph | None


class Problems(FunctionObjective):
    """A function that returns one loss for each problem. Autograd differentiates their weighted sum.

    What is minimised is each loss, negated if ``maximize``, plus ``decay |x|^2 / 2``, all divided by that
    problem's entry of ``units``: a power of two that keeps its derivatives within the dtype's range.
    """

    product: BatchProduct

    def __init__(
        self,
        cost: Callable[..., Any],
        x0: Tensor | Sequence[Tensor],
        grad: Callable[[Any], Any] | None,
        hess: Callable[[Any, Any], Any] | None,
    ) -> None:
        super().__init__(cost, x0, grad, hess, "x0")
        self.product = product = BatchProduct(self.parameters)
        self.units = torch.ones(product.count, 1, dtype=widest_dtype(product.device), device=product.device)
        self.decay = 0.0
        self._losses = self.units  # of the last call

    @property
    def _weights(self) -> Tensor:
        return (-1 if self.maximize else 1) / self.units

    def call(self, x: Point) -> CostOutput:
        if self.grad is None:
            pairs = zip(x, self.parameters, strict=True)
            leaves = [ordinary(part).detach().to(p.dtype).requires_grad_() for part, p in pairs]
            losses = self._column_of(self.cost(*leaves))
            return CostOutput((losses * self._weights).sum(), leaves)
        with torch.no_grad():
            losses = self._column_of(from_numbers(self.cost(*self._copies(x))))
        egrad = scaled(self.product.join(self._supplied("grad", self.grad, x)), self._weights)
        return CostOutput(losses.sum(), x, self.product.split(egrad))

    def _column_of(self, losses: Any) -> Tensor:
        count = self.product.count
        refuse_complex_loss(losses)
        if not isinstance(losses, Tensor) or losses.shape != (count,) or not losses.is_floating_point():
            got = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else type(losses).__name__
            raise ValueError(
                f"With batched=True, the cost must return a real tensor of shape ({count},), with one value "
                f"for each problem, got {got}. Sum over all dimensions but the first."
            )
        column = losses.to(self.units)[:, None]
        self._losses = column.detach().clone()  # the cost may write to its result again
        return column

    def measured(self, x: Point, second_order: bool = False) -> Measured:
        """A problem that is outside its cost's domain has NaN or infinity in its own rows alone."""
        self.check_deadline()
        self.n_evaluations += 1
        found = self.measure(x, second_order, None)
        value, egrad, graph = self._losses * self._weights, found.egrad, found.graph
        if self.decay:
            flat = self.product.join(x)
            pull = scaled(flat, self.decay / self.units)
            value, egrad = value + dots(pull, flat) / 2, egrad + pull
        # Autograd would take the hidden part of a hand-written backward for a constant, and say nothing.
        if graph is not None and graph.has_foreign_backward():
            self.twice_differentiable, graph = False, None
        return Measured(value, egrad, graph)

    def choose_units(self, egrad: Tensor) -> bool:
        """From the first gradients. Returns whether any problem has needed a unit."""
        largest = torch.finfo(self.product.dtype).max
        orders = egrad.abs().amax(-1, keepdim=True).to(self.units).log2().nan_to_num(0, 0, 0).round()
        widest = math.floor(math.log2(largest)) - UNIT_HEADROOM
        is_extreme = orders.abs() > ORDINARY_RANGE_POWER * math.log2(largest)
        self.units = torch.where(is_extreme, orders.clamp(-widest, widest).exp2(), 1)
        return bool(is_extreme.any())

    def euclidean_hessian(self, x: Point, graph: Graph | None, u: Tensor) -> Tensor:
        """By the user's function, by autograd, or else by differences of gradients."""
        self.check_deadline()
        self.n_hvp += 1
        image = self._supplied_rows(x, u) if self.supplies_hessian else self._by_autograd(graph, u)
        if image is None:
            return self._by_differences(x, u)
        return image + scaled(u, self.decay / self.units) if self.decay else image

    def _supplied_rows(self, x: Point, u: Tensor) -> Tensor:
        with recording():
            parts = self._despite_inference("hess", self.call_hessian, x, self.product.split(u))
        return scaled(self.product.join(parts), self._weights)

    def _by_autograd(self, graph: Graph | None, u: Tensor) -> Tensor | None:
        if graph is None or not self.twice_differentiable:
            return None
        try:
            images = graph.product(u)
        except Exception as error:
            if not is_autograd_refusal(error):
                raise
            self.twice_differentiable = False
            return None
        pairs = zip(images, self.product.split(u), strict=True)
        return self.product.join([0 * part if image is None else image.to_dense() for image, part in pairs])

    def _by_differences(self, x: Point, u: Tensor) -> Tensor:
        """Central ones, over a share of the point's size in the entries that move, or of 1 near zero."""
        product, size = self.product, lengths(u)
        direction, flat = scaled(u, torch.where(size > 0, 1 / size, 0)), product.join(x)
        scale = dots(flat.abs(), direction.abs())
        share = product.eps**CENTRAL_STEP_POWER
        t = share * torch.where(scale > share, scale, scale.clamp_min(share))
        ahead, behind = (self.measured(product.split(flat + scaled(direction, s))).egrad for s in (t, -t))
        return scaled(ahead - behind, size / (2 * t))
