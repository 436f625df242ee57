"""A cost and its derivatives at one point."""

import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .. import _random
from .._caching import cached_property
from ..manifolds.product import Point, Product
from .batching import in_slabs, row_by_row
from .second_derivatives import MATCH_POWER, Differences, Graph, gradient_difference
from .space import Space, Unread, dot, length, numbers, unread_dot

if TYPE_CHECKING:
    from .objective import Objective

# The squared norm of a Hessian product has four factors of the derivatives' size. Sizes within this power
# of the dtype's largest number, either way, keep it in range.
SAFE_RANGE_POWER = 1 / 4
# If the point and the gradient are both within this power, the derivatives' size needs no closer look.
ORDINARY_RANGE_POWER = 1 / 8
# A unit stays this many binary orders inside the dtype's range, so that it and its inverse are normal.
UNIT_HEADROOM = 4
# To round a point differently, its entries move by this many eps.
WOBBLE = 4
# Projecting a gradient onto the tangent space errs by about this many eps of its entries.
PROJECTION_ROUNDINGS = 8


class Evaluation(Space):
    """The cost and its derivatives at the point ``x``; vectors are the product's flat ones.

    ``value`` and the derivatives are in the objective's ``unit``; ``loss`` is what the user returned.
    ``draws`` is the state of torch's generator before the call, if Hessian products may have to repeat it.

    Each number that is read from a GPU waits for it. So there a solver first asks for all that it will need,
    and then takes them at once by :meth:`read`.
    """

    def __init__(
        self,
        objective: "Objective",
        x: Point,
        loss: Tensor | None,
        value: float | Tensor,
        egrad: Tensor,
        graph: Graph | None,
        draws: _random.Snapshot | None,
    ) -> None:
        super().__init__(objective.product, x)
        self.objective = objective
        self.loss = loss
        self._value = value
        self.egrad = egrad
        self.draws = draws
        self._graph = graph
        self._graph_is_checked = False
        self.prepared: object = None  # what a solver has worked out ahead for its iteration from this point
        # These begin as the objective's, but may come to differ from them.
        self.unit = objective.unit
        self.has_supplied_hessian = objective.supplies_hessian
        self.differences = objective.differences

    @property
    def second_order(self) -> bool:
        """Whether it was evaluated with Hessian products in mind."""
        return self.draws is not None or self._graph is not None

    @property
    def has_exact_hessian(self) -> bool:
        """Whether products come from autograd. A backward that it may not see through is put to the test."""
        objective = self.objective
        if self._graph is None or not objective.twice_differentiable:
            return False
        if not self._graph_is_checked:
            self._graph_is_checked = True
            if self._graph.has_foreign_backward():
                objective.twice_differentiable &= self._autograd_matches_differences()
        return objective.twice_differentiable

    def under(self, product: Product) -> "Evaluation":
        """The same evaluation in the metric of ``product``, which differs from this one's by its weights."""
        if product is self.product:
            return self
        twin = self._twin(self._graph)
        twin.product = product
        return twin

    def by_differences(self, differences: Differences | None = None) -> "Evaluation":
        """The same evaluation, with Hessian products from differences of gradients."""
        twin = self._twin(None)
        twin.has_supplied_hessian = False
        twin.differences = differences or self.differences
        return twin

    def _twin(self, graph: Graph | None) -> "Evaluation":
        """A copy without the cached properties, which may depend on what the caller changes."""
        twin = Evaluation(self.objective, self.x, self.loss, self._value, self.egrad, graph, self.draws)
        twin.product = self.product
        twin.unit = self.unit
        twin.has_supplied_hessian = self.has_supplied_hessian
        twin.differences = self.differences
        twin._graph_is_checked = self._graph_is_checked
        return twin

    def at(self, y: Point, second_order: bool = False, draws: _random.Snapshot | None = None) -> "Evaluation":
        """:meth:`Objective.evaluate`, in this evaluation's metric."""
        return self.objective.evaluate(y, second_order, draws).under(self.product)

    def read(self, *scalars: Unread) -> list[float]:
        """The values of ``scalars``. The same wait brings the cost and the norms that solvers look at."""
        if self.egrad.is_cpu:  # nothing waits, so those are left until they are needed
            return list(map(float, scalars))
        unread: dict[str, Unread] = {}
        if isinstance(self._value, Tensor):
            unread["value"] = self._value
        if "grad_norm" not in vars(self):
            unread["extent"], unread["egrad_norm"] = (unread_dot(u, u) for u in (self.flat, self.egrad))
            unread["grad_norm"] = self.unread_inner(self.grad, self.grad)
        found = numbers([*scalars, *unread.values()])
        for name, number in zip(unread, found[len(scalars) :], strict=True):
            if name == "value":
                self._value = number
            elif sys.float_info.min < number < math.inf:  # other squares need the properties' own care
                vars(self)[name] = math.sqrt(number)
        return found[: len(scalars)]

    @property
    def value(self) -> float:
        if isinstance(self._value, Tensor):
            self._value = float(self._value)
        return self._value

    @cached_property
    def egrad_norm(self) -> float:
        return length(self.egrad)

    @cached_property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.egrad_norm)

    @cached_property
    def grad(self) -> Tensor:
        """The Riemannian gradient."""
        return self.product.egrad2rgrad(self.x, self.egrad)

    @cached_property
    def grad_norm(self) -> float:
        return self.norm(self.grad)

    @cached_property
    def cost_error(self) -> float:
        """How far the value may be off because the manifold itself is approximate."""
        return self.product.cost_error(self.x, self.egrad, self.unit)

    def require_finite(self) -> None:
        """Raise unless the value and the gradient are finite."""
        if not self.finite:
            part = "gradient" if math.isfinite(self.value) else "value"
            raise ValueError(
                f"The cost's {part} is NaN or infinite at the current parameters, which are left as they "
                "were. Check the data, and any log, root or division in the cost."
            )

    def in_range(self) -> "Evaluation":
        """This evaluation, or one in a new unit if products of derivatives could overflow or underflow.

        Units are powers of two, and so change no digit. The objective keeps the new one.
        """
        largest = torch.finfo(self.product.dtype).max
        low, high = largest**-ORDINARY_RANGE_POWER, largest**ORDINARY_RANGE_POWER
        if low < self.extent < high and self.finite and low < self.grad_norm < high:
            return self
        size = self._size_of_derivatives()
        is_measurable = 0 < size < math.inf
        if not is_measurable or largest**-SAFE_RANGE_POWER < size < largest**SAFE_RANGE_POWER:
            return self

        exponent = round(math.log2(size) + math.log2(self.unit))  # of the unit in which that size is 1
        widest = math.floor(math.log2(largest)) - UNIT_HEADROOM
        unit = 2.0 ** min(max(exponent, -widest), widest)
        if unit == self.unit:
            return self
        self.objective.unit = unit
        rescaled = self.at(self.x, self.second_order, self.draws)
        if rescaled.finite:
            return rescaled
        self.objective.unit = self.unit  # the new one is of no help
        return self

    def _size_of_derivatives(self) -> float:
        """About the root of the norm of the Hessian times the gradient: solvers form no larger vector."""
        radius = self.size or 1.0
        slope = 0.0
        if self.finite:
            before_projection = dot(self.egrad.abs(), self.flat.abs()) / radius
            slope = max(self.grad_norm, before_projection)
            if not 0 < slope < math.inf:
                slope = self.egrad_norm
        if slope == 0:  # the gradient may itself have left the range
            slope = abs(self.value) / radius
        return slope / math.sqrt(radius)

    @cached_property
    def _to_riemannian(self) -> Callable[[Tensor, Tensor], Tensor]:
        return self.product.hessian_map(self.x, self.egrad)

    def hessian(self, u: Tensor) -> Tensor:
        """The Riemannian Hessian times the tangent vector ``u``."""
        self.objective.n_hvp += 1
        return self._to_riemannian(self._euclidean_hessian(u), u)

    def hessian_rows(self, rows: Tensor) -> Tensor:
        """The Hessian times each row, as one batch where the cost allows."""

        def slab(part: Tensor) -> Tensor:
            if len(part) == 1:
                return self._to_riemannian(self._euclidean_hessian(part[0]), part[0])[None]
            return self._to_riemannian(self._euclidean_hessian(part), part)

        self.objective.n_hvp += len(rows)
        return in_slabs(slab, rows)

    def _euclidean_hessian(self, u: Tensor) -> Tensor:
        """For one vector or for rows, from the best source that the cost has."""
        objective = self.objective
        objective.check_deadline()
        if self.has_supplied_hessian:
            return self._completed(objective.supplied_product(self.x, u), u)
        products = self._by_autograd(u) if self.has_exact_hessian else None
        if products is not None:
            return products
        return row_by_row(lambda row: self._difference(row, self.differences), u)

    def _completed(self, products: Tensor, u: Tensor) -> Tensor:
        """From products with the Hessian of the loss to those of the whole objective."""
        objective = self.objective
        if objective.maximize:
            products = -products
        if any(objective.decays):
            products = products + objective.decayed(u)
        return products

    def _by_autograd(self, u: Tensor) -> Tensor | None:
        """None if autograd cannot give the products."""
        objective = self.objective
        is_spoilt = self._graph is not None and self._graph.writes != objective.writes
        if is_spoilt:  # a trial point has been written into the tensors that it had saved
            self._graph = objective.evaluate(self.x, second_order=True, draws=self.draws)._graph
        if self._graph is None or not objective.twice_differentiable:
            return None
        products = objective.autograd_product(self._graph, u)
        return None if products is None else self._completed(products, u)

    def _difference(self, u: Tensor, differences: Differences) -> Tensor:
        def egrad_at(flat: Tensor) -> Tensor | None:
            nearby = self._nearby(flat, self.draws)
            return None if nearby is None else nearby.egrad

        return gradient_difference(self, self.value, self.egrad, egrad_at, u, differences)

    def _autograd_matches_differences(self) -> bool:
        """Along one direction that moves every entry by its own size, so that units hide no part."""
        eps = self.product.eps
        typical = self.extent / math.sqrt(len(self.flat)) or 1.0
        sizes = torch.where(self.flat.abs() > eps * typical, self.flat.abs(), typical)
        u = sizes * _random.normal(sizes.shape, sizes, _random.seeded(0))
        exact = self._by_autograd(u)
        if exact is None:
            return False
        measured = self._difference(u, Differences(central=True))
        # Differences that are NaN say nothing against autograd.
        differs = length(sizes * (exact - measured)) > eps**MATCH_POWER * length(sizes * measured)
        return not differs

    def _nearby(self, flat: Tensor, draws: _random.Snapshot | None = None) -> "Evaluation | None":
        """The cost at an ambient point just off the manifold, or None if it is not defined there."""
        try:
            nearby = self.at(self.product.split(flat), draws=draws)
        except torch.linalg.LinAlgError:
            return None
        return nearby if nearby.finite else None

    def rounded_differently(self, sign: int = 1) -> "Evaluation | None":
        """The cost with every entry of the point moved by a few units in the last place."""
        wobble = sign * WOBBLE * self.product.eps * _random.irregular_signs(len(self.flat), self.flat)
        return self._nearby(self.flat * (1 + wobble))

    def gradient_error(self) -> float:
        """How far the gradient may be off because the manifold itself is approximate."""
        if not (self.cost_error and self.grad_norm):
            return 0.0
        return self.cost_error / self.product.step_limit(self.x, self.grad / self.grad_norm)

    def gradient_noise(self) -> float:
        """How far the gradient moves when the point is rounded differently: no solver gets below it.

        That is rounding for a smooth cost, but it includes the jump at a kink and a random cost's scatter.
        """
        other = self.rounded_differently()
        if other is None:
            return 0.0
        signs = _random.irregular_signs(len(self.flat), self.flat)
        in_projection = PROJECTION_ROUNDINGS * self.product.eps * self.egrad * signs
        errors = other.egrad - self.egrad, in_projection
        return sum(self.norm(self.product.egrad2rgrad(self.x, error)) for error in errors)
