"""A cost on a product manifold: how it is called, and how its value and gradient are assembled."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .. import _random
from .._dtypes import widest_dtype
from .._memory import LEAST_MAPPED, keep_freed_blocks
from .._precision import callers_float32
from ..manifolds.product import Point, Product
from .batching import Batcher, row_by_row
from .evaluation import Evaluation
from .inference import call_with_ordinary_tensors, is_inference_refusal, recording
from .replicas import Replicas
from .second_derivatives import Differences, Graph, is_autograd_refusal, is_reentrant_checkpoint, nodes_behind
from .sparse_products import SparseFactors, has_sparse_factor

T = TypeVar("T")


class OutOfTime(Exception):
    """The objective's deadline has passed."""


class CostOutput(NamedTuple):
    """A loss, the tensors that it was computed from, and its gradients if they came with it."""

    loss: Any
    leaves: Sequence[Tensor]
    grads: Sequence[Tensor | None] | None = None


class Measurement(NamedTuple):
    """The user's loss at a point, and its flat gradient in the objective's unit."""

    loss: Tensor | None
    value: float | Tensor  # a tensor until it is read from its device
    egrad: Tensor
    graph: Graph | None
    draws: _random.Snapshot | None


class Objective:
    """A cost, with counts of the work done on it.

    What is minimised is the loss, negated if ``maximize``, plus ``decay |x|^2 / 2`` for each parameter,
    all divided by ``unit``: a power of two that keeps derivatives within the dtype's range.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.product = Product(parameters)
        if self.product.size * self.product.dtype.itemsize >= LEAST_MAPPED:
            keep_freed_blocks()
        self.n_evaluations = self.n_hvp = 0
        self.replicas: Replicas | None = None  # if the loss is a mean over ranks
        self.batcher = Batcher()
        self.maximize = False
        self.decays = [0.0] * len(parameters)
        self.anchors: list[Tensor | None] = [None] * len(parameters)  # what decay pulls towards, if not zero
        self.unit = 1.0
        self._needs_backward: bool | None = None  # whether the cost has a reentrant checkpoint
        self.supplies_hessian = False  # whether the user has given a function for its products
        self.twice_differentiable = True  # until autograd is seen to fail
        self.meets_inference_tensors = False  # until autograd is seen to refuse one
        self._sparse: SparseFactors | None = None  # if the cost multiplies by constant sparse matrices
        self.differences = Differences()
        self.writes = 0  # to the tensors that the loss is computed from; each spoils earlier graphs
        self.deadline = math.inf
        self.is_noisy = False  # a minibatch's loss, which TF32 does no harm to

    def call(self, x: Point) -> CostOutput:
        """Run the user's code at ``x``, and check the loss that it returns."""
        raise NotImplementedError

    def call_hessian(self, x: Point, u: Point) -> Point:
        """The loss's Euclidean Hessian times ``u``, if the objective ``supplies_hessian``."""
        raise NotImplementedError

    @property
    def work(self) -> int:
        """Evaluations and Hessian products so far, which cost about the same."""
        return self.n_evaluations + self.n_hvp

    def check_deadline(self) -> None:
        """Raise :class:`OutOfTime` once the deadline has passed."""
        if time.perf_counter() > self.deadline:
            raise OutOfTime

    def evaluate(
        self, x: Point, second_order: bool = False, draws: _random.Snapshot | None = None
    ) -> Evaluation:
        """The cost and its gradient at ``x``.

        ``second_order`` keeps what Hessian products will need. With the ``draws`` of another evaluation, a
        random cost, such as one with dropout, is the function that it was there.
        """
        self.check_deadline()
        self.n_evaluations += 1
        found = self.measure_over_ranks(x, second_order, draws)
        value, egrad = found.value, found.egrad
        if self.maximize:
            value, egrad = -value, -egrad
        value = value / self.unit  # the gradient is in that unit already
        if any(self.decays):
            pairs = zip(x, self.anchors, strict=True)
            flat = self.product.join([part if anchor is None else part - anchor for part, anchor in pairs])
            pull = self.decayed(flat)
            value = value + _unread(pull @ flat) / 2
            egrad = egrad + pull
        return Evaluation(self, x, found.loss, value, egrad, found.graph, found.draws)

    def measure_over_ranks(self, x: Point, second_order: bool, draws: _random.Snapshot | None) -> Measurement:
        """The loss and its gradient; their means over the ranks, if there are replicas."""
        if self.replicas is None:
            return self.measure(x, second_order, draws)
        return self.replicas.measure(self, x, second_order, draws)

    def measure(self, x: Point, second_order: bool, draws: _random.Snapshot | None) -> Measurement:
        """This rank's own loss and gradient."""
        same_draws = nullcontext() if draws is None else draws.replayed()
        with recording(), same_draws, callers_float32() if self.is_noisy else nullcontext():
            return self._despite_inference("The cost", self._measure, x, second_order)

    def _measure(self, x: Point, second_order: bool) -> Measurement:
        draws = _random.Snapshot(self.product.device) if second_order else None
        try:
            loss, leaves, grads = self.call(x)
        except torch.linalg.LinAlgError:
            if self.replicas is None:
                raise
            # The other ranks wait for this one's share, and a NaN makes them all reject the point.
            loss, leaves, grads = CostOutput(x[0].new_tensor(math.nan), x)
        if grads is None and self._needs_backward is None and loss.requires_grad:
            self._survey(loss)
        if grads is None and self._needs_backward and loss.requires_grad:
            grads = _gradients_by_backward(loss, leaves)
        if grads is not None:
            return self._assemble(loss, leaves, self._in_units(grads), with_graph=False, draws=draws)
        with_graph = second_order and self.twice_differentiable and not self.supplies_hessian
        try:
            grads = self._differentiate(loss, leaves, with_graph)
        except Exception as error:
            if not (with_graph and is_autograd_refusal(error)):
                raise
            # Hessian products will be differences, so the cost is called again for its gradient alone.
            self.twice_differentiable = False
            self.n_evaluations += 1
            with draws.replayed():  # type: ignore[union-attr]
                return self._measure(x, second_order)
        return self._assemble(loss, leaves, grads, with_graph, draws)

    def _survey(self, loss: Tensor) -> None:
        """Learn from the cost's first graph what its backward passes need."""
        nodes = list(nodes_behind(loss))
        self._needs_backward = any(map(is_reentrant_checkpoint, nodes))
        if any(map(has_sparse_factor, nodes)):
            self._sparse = SparseFactors()

    def _despite_inference(self, name: str, function: Callable[..., T], *arguments: Any) -> T:
        """Call what runs the user's code ``name``, even if that uses tensors of inference mode.

        Stand-ins for those slow the call, so they come only after a refusal.
        """
        if not self.meets_inference_tensors:
            try:
                return function(*arguments)
            except RuntimeError as error:
                if not is_inference_refusal(error):
                    raise
            self.meets_inference_tensors = True
        return call_with_ordinary_tensors(name, function, *arguments)

    def supplied_product(self, x: Point, u: Tensor) -> Tensor:
        """The loss's Euclidean Hessian times a flat vector, or each row, by the user's function."""
        if self.replicas is None:
            return self.own_supplied_product(x, u)
        return self.replicas.supplied_product(self, x, u)

    def autograd_product(self, graph: Graph, u: Tensor) -> Tensor | None:
        """The same from a graph that no write has spoilt; None if autograd refuses a second derivative."""
        if self.replicas is None:
            products = self.own_autograd_product(graph, u)
        else:
            products = self.replicas.autograd_product(self, u)
        self.twice_differentiable &= products is not None
        return products

    def own_supplied_product(self, x: Point, u: Tensor) -> Tensor:
        """This rank's share of :meth:`supplied_product`."""

        def product(v: Tensor) -> Tensor:
            self.check_deadline()
            with recording():
                parts = self._despite_inference("hess", self.call_hessian, x, self.product.split(v))
            return self.product.join(parts)

        products = row_by_row(product, u)
        return products if self.unit == 1 else products / self.unit

    def own_autograd_product(self, graph: Graph, u: Tensor) -> Tensor | None:
        """This rank's share of :meth:`autograd_product`."""

        def product(v: Tensor) -> Tensor:
            pairs = zip(graph.product(v), self.product.split(v), strict=True)
            return self.product.join(
                [0 * part if image is None else image.to_dense() for image, part in pairs]
            )

        try:
            return product(u) if u.ndim == 1 else self.batcher(product, u)
        except Exception as error:
            if not is_autograd_refusal(error):
                raise
            return None

    def _differentiate(
        self, loss: Tensor, leaves: Sequence[Tensor], with_graph: bool
    ) -> Sequence[Tensor | None]:
        grads: Sequence[Tensor | None] = [None] * len(leaves)
        if loss.requires_grad:
            # Dividing at the root keeps the whole backward pass in range, not only its result.
            root = None if self.unit == 1 else torch.full_like(loss, 1 / self.unit)
            if self._sparse is not None:
                self._sparse.speed_up([loss])
            grads = torch.autograd.grad(loss, leaves, root, create_graph=with_graph, allow_unused=True)
            if self._sparse is not None and with_graph:
                self._sparse.speed_up(grads)
        # Outside its domain a cost may return a constant NaN or infinity, which is no mistake.
        if all(grad is None for grad in grads) and loss.isfinite():
            raise ValueError(
                "The cost does not depend on the parameters through autograd. Compute it from them "
                "with torch operations, without detach(), item() or no_grad()."
            )
        return grads

    def _in_units(self, grads: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
        if self.unit == 1:
            return grads
        return [None if grad is None else grad / self.unit for grad in grads]

    def _assemble(
        self,
        loss: Tensor | None,
        leaves: Sequence[Tensor],
        grads: Sequence[Tensor | None],
        with_graph: bool,
        draws: _random.Snapshot | None,
    ) -> Measurement:
        pairs = zip(grads, leaves, strict=True)
        egrad = self.product.join(
            [torch.zeros_like(leaf) if grad is None else grad.to_dense() for grad, leaf in pairs]
        )
        graph = Graph(loss, egrad, leaves, self.writes) if with_graph else None
        if loss is None:
            return Measurement(None, 0.0, egrad.detach(), graph, draws)
        loss = loss.detach()
        return Measurement(loss, _unread(loss), egrad.detach(), graph, draws)

    def decayed(self, flat: Tensor) -> Tensor:
        """Each parameter's part times its weight decay."""
        parts = zip(self.decays, self.product.split(flat), strict=True)
        return self.product.join([decay / self.unit * part for decay, part in parts])


def _unread(scalar: Tensor) -> Any:
    """A number if that takes no wait, and else a tensor with a number's range."""
    return float(scalar) if scalar.is_cpu else scalar.reshape(()).to(widest_dtype(scalar.device))


def _gradients_by_backward(loss: Tensor, leaves: Sequence[Tensor]) -> list[Tensor | None]:
    """The leaves' own ``.grad`` is left as it was."""
    with gradients_set_aside(leaves):
        loss.backward()
        return [leaf.grad for leaf in leaves]


@contextmanager
def gradients_set_aside(leaves: Sequence[Tensor]) -> Iterator[None]:
    """Within it, ``backward`` starts from no gradient, and does not add to the user's."""
    kept = [leaf.grad for leaf in leaves]
    try:
        for leaf in leaves:
            leaf.grad = None
        yield
    finally:
        for leaf, grad in zip(leaves, kept, strict=True):
            leaf.grad = grad


def refuse_complex_loss(loss: Any) -> None:
    """A Hermitian form is real in value, but not in dtype, so this mistake has a remedy of its own."""
    if isinstance(loss, Tensor) and loss.is_complex():
        raise ValueError(
            f"The cost must return a real scalar tensor, got dtype {loss.dtype}. If its imaginary part is "
            "only rounding, return its .real."
        )


def checked_loss(loss: Any) -> Tensor:
    """The loss itself, if it is a real scalar tensor."""
    refuse_complex_loss(loss)
    if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.is_floating_point():
        got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
        raise ValueError(f"The cost must return a real scalar tensor, got {got}. Return its sum or mean.")
    return loss
