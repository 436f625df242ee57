"""A cost on a product manifold: its value, gradient and Hessian at a point."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._checks import check_tensor
from ..manifolds.parameter import check_on_manifold, manifold_of
from ..manifolds.product import Point, Product


def as_parameters(name: str, given: Any) -> list[Any]:
    """One parameter or several, as a list, each checked to be on its manifold."""
    parameters = list(given) if hasattr(given, "__iter__") and not hasattr(given, "shape") else [given]
    if not parameters:
        raise ValueError(f"{name} is empty. Pass a ManifoldParameter or a list of them.")
    for parameter in parameters:
        check_tensor(name, parameter)
        check_on_manifold(name, parameter, manifold_of(parameter))
    return parameters


class Objective:
    """A cost, with counts of the work done on it.

    What is minimised is the loss, negated if ``maximize``, plus ``decay |x|^2 / 2`` for each parameter.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.product = Product(parameters)
        self.n_evaluations = self.n_hvp = 0
        self.maximize, self.decays = False, [0.0] * len(parameters)

    def call(self, x: Point) -> tuple[Tensor, Sequence[Tensor], Sequence[Tensor | None] | None]:
        """The loss at ``x``, the tensors it was computed from, and its gradients if already taken."""
        raise NotImplementedError

    def evaluate(self, x: Point, second_order: bool = False) -> "Evaluation":
        """``second_order`` keeps the gradient's graph, for Hessian products to share."""
        self.n_evaluations += 1
        with torch.enable_grad():
            loss, leaves, grads = self.call(x)
            if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
                got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
                raise ValueError(
                    f"The cost must return a real scalar tensor, got {got}. Return its sum or mean."
                )
            exact = grads is None
            if grads is None and loss.requires_grad:
                grads = torch.autograd.grad(loss, leaves, create_graph=second_order, allow_unused=True)
            if grads is None or all(g is None for g in grads):
                if loss.isfinite():
                    raise ValueError(
                        "The cost does not depend on the parameters through autograd. Compute it from them "
                        "with torch operations, without detach(), item() or no_grad()."
                    )
                grads = [None] * len(leaves)
            filled = [
                torch.zeros_like(p) if g is None else g.to_dense() for g, p in zip(grads, leaves, strict=True)
            ]
            egrad = self.product.join(filled)
            value = float(loss.detach())
            if self.maximize:
                value, egrad = -value, -egrad
            if any(self.decays):
                pull = self.product.join([decay * p for decay, p in zip(self.decays, leaves, strict=True)])
                value, egrad = value + float(pull.detach() @ self.product.join(x)) / 2, egrad + pull
        return Evaluation(self, x, loss.detach(), value, egrad, leaves if exact and second_order else None)


class FunctionObjective(Objective):
    """A function of one tensor for each parameter. The parameters themselves are never touched."""

    def __init__(self, cost: Callable[..., Tensor], parameters: Sequence[Tensor]) -> None:
        super().__init__(parameters)
        self.cost, self.dtypes = cost, [p.dtype for p in parameters]

    def call(self, x: Point) -> tuple[Tensor, Sequence[Tensor], None]:
        leaves = [p.detach().to(dtype).requires_grad_() for p, dtype in zip(x, self.dtypes, strict=True)]
        return self.cost(*leaves), leaves, None


class ClosureObjective(Objective):
    """A closure over the parameters, which may call ``backward``. Evaluating writes to the parameters."""

    def __init__(self, closure: Callable[[], Any], parameters: Sequence[Tensor]) -> None:
        super().__init__(parameters)
        self.closure, self.parameters = closure, parameters
        self.start = self.product.point(parameters)
        self.loaded = self.start

    def load(self, x: Point) -> None:
        if x is not self.loaded:
            self.loaded = x
            with torch.no_grad():
                for parameter, value in zip(self.parameters, x, strict=True):
                    parameter.copy_(value)

    def call(self, x: Point) -> tuple[Tensor, Sequence[Tensor], Sequence[Tensor | None] | None]:
        self.load(x)
        kept = [p.grad for p in self.parameters]
        try:
            for parameter in self.parameters:
                parameter.grad = None
            loss = self.closure()
            grads = [p.grad for p in self.parameters]
        finally:
            for parameter, grad in zip(self.parameters, kept, strict=True):
                parameter.grad = grad
        if all(grad is None for grad in grads):
            return loss, self.parameters, None
        if isinstance(loss, float):
            loss = torch.tensor(loss, dtype=torch.float64, device="cpu")
        return loss, self.parameters, grads


class Evaluation:
    """The cost and its derivatives at the point ``x``; vectors are the product's flat ones."""

    def __init__(
        self,
        objective: Objective,
        x: Point,
        loss: Tensor,
        value: float,
        egrad: Tensor,
        leaves: Sequence[Tensor] | None,
    ) -> None:
        self.objective, self.product, self.x = objective, objective.product, x
        self.loss, self.value = loss, value
        self.egrad, self._graph, self._leaves = egrad.detach(), egrad, leaves

    @cached_property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.egrad.sum())

    @cached_property
    def grad(self) -> Tensor:
        return self.product.egrad2rgrad(self.x, self.egrad)

    @cached_property
    def grad_norm(self) -> float:
        return self.norm(self.grad)

    @cached_property
    def flat(self) -> Tensor:
        return self.product.join(self.x)

    @cached_property
    def _to_riemannian(self) -> Callable[[Tensor, Tensor], Tensor]:
        return self.product.hessian_map(self.x, self.egrad)

    @cached_property
    def lower(self) -> Callable[[Tensor], Tensor]:
        return self.product.lowering(self.x)

    def inner(self, u: Tensor, v: Tensor) -> float:
        return float(torch.dot(self.lower(u), v))

    def norm(self, u: Tensor) -> float:
        square = self.inner(u, u)
        return 0.0 if square < 0 else math.sqrt(square)

    def require_finite(self) -> None:
        if not self.finite:
            part = "gradient" if math.isfinite(self.value) else "value"
            raise ValueError(
                f"The cost's {part} is NaN or infinite at the current parameters, which are left as they "
                "were. Check the data, and any log, root or division in the cost."
            )

    def hessian(self, u: Tensor) -> Tensor:
        """The Riemannian Hessian times the tangent vector ``u``."""
        self.objective.n_hvp += 1
        return self._to_riemannian(self._euclidean_hessian(u), u)

    def _euclidean_hessian(self, u: Tensor) -> Tensor:
        if self._leaves is None:
            return self._gradient_difference(u)
        if not self._graph.requires_grad:
            return torch.zeros_like(u)
        parts = torch.autograd.grad(self._graph, self._leaves, u, retain_graph=True, materialize_grads=True)
        return self.product.join([part.to_dense() for part in parts])

    def _gradient_difference(self, u: Tensor) -> Tensor:
        # A straight ambient step keeps the truncation error in the cost alone, not in the geometry.
        length = float(u.norm())
        if length == 0:
            return torch.zeros_like(u)
        t = self.product.eps**0.5 * (float(self.flat.norm()) or 1.0) / length
        return (self.objective.evaluate(self.product.split(self.flat + t * u)).egrad - self.egrad) / t

    def gradient_noise(self) -> float:
        """How far the gradient moves when the point is rounded differently: no solver gets below it."""
        # Irregular but fixed signs, so that no generator's state is spent.
        wobble = (
            torch.arange(self.product.size, dtype=self.flat.dtype, device=self.flat.device).square().sin()
        )
        other = self.objective.evaluate(
            self.product.split(self.flat * (1 + 4 * self.product.eps * wobble.sign()))
        )
        if not other.finite:
            return 0.0
        errors = other.egrad - self.egrad, 8 * self.product.eps * self.egrad * wobble
        return sum(self.norm(self.product.egrad2rgrad(self.x, error)) for error in errors)
