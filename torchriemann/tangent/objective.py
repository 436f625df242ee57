"""A cost on a product manifold: its value, gradient and Hessian at a point."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._collective import Ranks
from ..manifolds.product import Point, Product
from .batching import Batcher, in_slabs
from .space import Space


class Objective:
    """A cost, with counts of the work done on it.

    What is minimised is the loss, negated if ``maximize``, plus ``decay |x|^2 / 2`` for each parameter.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.product = Product(parameters)
        self.n_evaluations = self.n_hvp = 0
        self.ranks: Ranks | None = None
        self.batcher = Batcher()
        self.maximize, self.decays = False, [0.0] * len(parameters)

    def call(self, x: Point) -> tuple[Tensor, Sequence[Tensor], Sequence[Tensor | None] | None]:
        """The loss at ``x``, the tensors it was computed from, and its gradients if already taken."""
        raise NotImplementedError

    def evaluate(self, x: Point, second_order: bool = False) -> "Evaluation":
        """``second_order`` keeps the gradient's graph, for Hessian products to share."""
        self.n_evaluations += 1
        with torch.enable_grad():
            try:
                loss, leaves, grads = self.call(x)
            except torch.linalg.LinAlgError:
                if self.ranks is None:
                    raise
                return self._assemble(
                    x, x[0].new_tensor(math.nan), x, [None] * len(x), False
                )  # the others wait for it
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
        return self._assemble(x, loss.detach(), leaves, grads, exact and second_order)

    @torch.enable_grad()
    def _assemble(
        self,
        x: Point,
        loss: Tensor | None,
        leaves: Sequence[Tensor],
        grads: Sequence[Tensor | None],
        graph: bool,
    ) -> "Evaluation":
        filled = [
            torch.zeros_like(p) if g is None else g.to_dense() for g, p in zip(grads, leaves, strict=True)
        ]
        value, egrad = 0.0 if loss is None else float(loss), self.product.join(filled)
        if self.ranks is not None:
            # The graph stays local, and its products are averaged in turn.
            value, mean = float(self.ranks.mean(egrad.new_tensor(value))), self.ranks.mean(egrad)
            loss, egrad = None if loss is None else loss.new_tensor(value), mean + (egrad - egrad.detach())
        if self.maximize:
            value, egrad = -value, -egrad
        if any(self.decays):
            pull = self.product.join([decay * p for decay, p in zip(self.decays, leaves, strict=True)])
            value, egrad = value + float(pull.detach() @ self.product.join(x)) / 2, egrad + pull
        return Evaluation(self, x, loss, value, egrad, leaves if graph else None)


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
        self.loaded, self.watch_for_replicas = self.start, False

    def _watched(self) -> Any:
        """Without this, replicas would each follow their own loss, and silently drift apart."""

        def notice(module: torch.nn.Module, inputs: Any) -> None:
            if isinstance(module, torch.nn.parallel.DistributedDataParallel):
                self.ranks = Ranks(module.process_group)

        self.watch_for_replicas = False
        with torch.nn.modules.module.register_module_forward_pre_hook(notice):
            return self.closure()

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
            loss = self._watched() if self.watch_for_replicas else self.closure()
            grads = [p.grad for p in self.parameters]
        finally:
            for parameter, grad in zip(self.parameters, kept, strict=True):
                parameter.grad = grad
        if all(grad is None for grad in grads):
            return loss, self.parameters, None
        if isinstance(loss, float):
            loss = torch.tensor(loss, dtype=torch.float64, device="cpu")
        return loss, self.parameters, grads


class RecordedObjective(ClosureObjective):
    """The gradients that ``backward`` has left in ``.grad``; its graph gives the Hessian products."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__(lambda: None, parameters)

    def evaluate(self, x: Point, second_order: bool = False) -> "Evaluation":
        grads = [p.grad for p in self.parameters]
        if all(g is None or (second_order and not g.requires_grad) for g in grads):
            raise ValueError(
                "This optimizer needs Hessian products. Pass step a closure that returns the minibatch's "
                "loss, or call loss.backward(create_graph=True) before it."
            )
        return self._assemble(x, None, self.parameters, grads, second_order)


class Evaluation(Space):
    """The cost and its derivatives at the point ``x``; vectors are the product's flat ones."""

    def __init__(
        self,
        objective: Objective,
        x: Point,
        loss: Tensor | None,
        value: float,
        egrad: Tensor,
        leaves: Sequence[Tensor] | None,
    ) -> None:
        super().__init__(objective.product, x)
        self.objective = objective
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
    def cost_error(self) -> float:
        return self.product.cost_error(self.x, self.egrad)

    @cached_property
    def _to_riemannian(self) -> Callable[[Tensor, Tensor], Tensor]:
        return self.product.hessian_map(self.x, self.egrad)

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
        return self._to_riemannian(self._shared(self._euclidean_hessian(u)), u)

    def hessian_rows(self, rows: Tensor) -> Tensor:
        """The Hessian times each row, as one batch where the cost allows."""

        def slab(part: Tensor) -> Tensor:
            if len(part) == 1:
                return self._to_riemannian(self._shared(self._euclidean_hessian(part[0])), part[0])[None]
            if self._leaves is None:
                return self._to_riemannian(torch.stack([self._euclidean_hessian(u) for u in part]), part)
            return self._to_riemannian(
                self._shared(self.objective.batcher(self._euclidean_hessian, part)), part
            )

        self.objective.n_hvp += len(rows)
        return in_slabs(slab, rows)

    def _shared(self, products: Tensor) -> Tensor:
        ranks = self.objective.ranks
        return products if ranks is None or self._leaves is None else ranks.mean(products)

    def _euclidean_hessian(self, u: Tensor) -> Tensor:
        if self._leaves is None:
            return self._gradient_difference(u)
        if not self._graph.requires_grad:
            return torch.zeros_like(u)
        parts = torch.autograd.grad(self._graph, self._leaves, u, retain_graph=True, allow_unused=True)
        return self.product.join(
            [0 * v if h is None else h.to_dense() for h, v in zip(parts, self.product.split(u), strict=True)]
        )

    def _gradient_difference(self, u: Tensor) -> Tensor:
        # A straight ambient step keeps the truncation error in the cost alone, not in the geometry.
        length = float(u.norm())
        if length == 0:
            return torch.zeros_like(u)
        t = self.product.eps**0.5 * (float(self.flat.norm()) or 1.0) / length
        return (self.objective.evaluate(self.product.split(self.flat + t * u)).egrad - self.egrad) / t

    def gradient_error(self) -> float:
        """How far the gradient may be off because the manifold itself is approximate."""
        return self.cost_error and self.cost_error / self.product.step_limit(
            self.x, self.grad / self.grad_norm
        )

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
