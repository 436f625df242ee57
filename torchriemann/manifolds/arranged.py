"""A parameter of any shape, read as points: filters flattened, a wide matrix turned, padding left out."""

from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from . import adapters
from .base import HessianMap, Manifold
from .membership import allows_complex
from .verdicts import Verdict


class Arrangement(NamedTuple):
    """How the entries of a parameter of this ``shape`` form points. Both maps allow leading dimensions.

    Attributes:
        shape: The parameter's.
        dim: The dimension whose slices are flattened to the rows of a matrix. With None, the whole parameter
            is one vector if it ``is_vector``, and else stays as it is.
        is_vector: Whether a point is a vector.
        is_turned: Whether the matrix is then transposed.
        padding: An index along dimension 0 that takes no part.
    """

    shape: tuple[int, ...]
    dim: int | None
    is_vector: bool
    is_turned: bool = False
    padding: int | None = None

    @classmethod
    def fitting(
        cls, manifold: geoopt.Manifold, shape: tuple[int, ...], dim: int | None, padding: int | None
    ) -> "Arrangement":
        """The one that gives ``manifold`` points of a valid shape, if any does."""
        is_vector = manifold.ndim == 1
        own = cls(shape, None if is_vector and len(shape) == 1 else dim, is_vector, padding=padding)
        matrix = own.points(torch.empty(shape, device="meta"))
        if is_vector or matrix.ndim < 2 or manifold.check_point(matrix):
            return own
        return own._replace(is_turned=bool(manifold.check_point(matrix.mT)))

    @property
    def changes_nothing(self) -> bool:
        """Whether the parameter is already laid out as its manifold expects."""
        if self.is_turned or self.padding is not None:
            return False
        if self.dim is None:
            return not self.is_vector or len(self.shape) == 1
        return self.dim == 0 and len(self.shape) == 2

    @property
    def keeps_rows(self) -> bool:
        """Whether each index along dimension 0 is a point of its own."""
        return self.is_vector and self.dim == 0

    def points(self, tensor: Tensor) -> Tensor:
        """The points of a tensor that is shaped like the parameter. It is a view where it can be."""
        lead = tensor.ndim - len(self.shape)
        if self.padding is not None:
            before, _, after = tensor.tensor_split([self.padding, self.padding + 1], lead)
            tensor = torch.cat([before, after], lead)
        if self.dim is not None:
            tensor = tensor.movedim(lead + self.dim, lead)
            tensor = tensor.reshape(*tensor.shape[: lead + 1], tensor.shape[lead + 1 :].numel())
        elif self.is_vector:
            tensor = tensor.reshape(*tensor.shape[:lead], tensor.shape[lead:].numel())
        return tensor.mT if self.is_turned else tensor

    def restored(self, points: Tensor, rest: Tensor | None = None) -> Tensor:
        """The inverse of :meth:`points`. The padding row comes from ``rest``, or is zero."""
        shape = list(self.shape)
        if self.padding is not None:
            shape[0] -= 1
        tensor = points.mT if self.is_turned else points
        if self.dim is not None:
            lead = tensor.ndim - 2
            shape.insert(0, shape.pop(self.dim))
            tensor = tensor.reshape(*tensor.shape[:lead], *shape).movedim(lead, lead + self.dim)
        elif self.is_vector:
            tensor = tensor.reshape((*tensor.shape[:-1], *shape))
        if self.padding is None:
            return tensor
        lead = tensor.ndim - len(shape)
        row = tensor.new_zeros(()) if rest is None else rest.narrow(-len(shape), self.padding, 1).to(tensor)
        before, after = tensor.tensor_split([self.padding], lead)
        return torch.cat([before, row.expand(*tensor.shape[:lead], 1, *shape[1:]), after], lead)


class Arranged(Manifold):
    """The manifold of whole parameters whose ``arrangement`` gives points of ``base``. Solvers see this."""

    def __init__(self, base: geoopt.Manifold, arrangement: Arrangement) -> None:
        super().__init__()
        self.base, self.arrangement = base, arrangement

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.base.name

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return len(self.arrangement.shape)

    @property
    def allows_complex(self) -> bool:  # type: ignore[override]
        return allows_complex(self.base)

    def _points(self, *tensors: Tensor) -> list[Tensor]:
        return [self.arrangement.points(tensor) for tensor in tensors]

    def _vector(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """An adapter's result, as a tangent vector."""
        return self.arrangement.restored(function(self.base, *self._points(*tensors)))

    def _of_vectors(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        return lambda *vectors: self.arrangement.restored(function(*self._points(*vectors)))

    def projx(self, x: Tensor) -> Tensor:
        return self.arrangement.restored(self.base.projx(*self._points(x)), x)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.arrangement.restored(self.base.retr(*self._points(x, u)), x)

    def try_retr(self, x: Tensor, u: Tensor) -> Tensor:
        y = adapters.try_retr(self.base, *self._points(x, u))
        is_inside = adapters.is_inside(self.base, y)  # a line search takes NaN as a step too far
        return self.arrangement.restored(y if is_inside is True else y.where(is_inside, torch.nan), x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._vector(adapters.project, x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._vector(adapters.gradient, x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._vector(adapters.transport, x, y, v)

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        return self._vector(adapters.tangent_from_noise, x, noise)

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return self._of_vectors(adapters.lowering(self.base, *self._points(x)))

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        return self._of_vectors(adapters.hessian_map(self.base, *self._points(x, egrad)))

    def step_limit(self, x: Tensor, u: Tensor) -> Tensor | None:
        limit = adapters.step_limit(self.base, *self._points(x, u))
        return None if limit is None else limit.min()

    def cost_error(self, x: Tensor, egrad: Tensor) -> float:
        return adapters.cost_error(self.base, *self._points(x, egrad))

    def _best_vertex(self, egrad: Tensor) -> Tensor | None:
        is_whole = isinstance(self.base, Manifold) and self.arrangement.padding is None
        vertex = self.base._best_vertex(*self._points(egrad)) if is_whole else None
        return None if vertex is None else self.arrangement.restored(vertex)

    def _unresolved(self, x: Tensor) -> Tensor | None:
        mask = self.base._unresolved(*self._points(x)) if isinstance(self.base, Manifold) else None
        return None if mask is None else self.arrangement.restored(mask)

    def _as_start(self, x: Tensor) -> Tensor:
        (points,) = self._points(x)
        start = self.base._as_start(points) if isinstance(self.base, Manifold) else points
        return x if start is points else self.arrangement.restored(start, x)

    def tangent_dim(self, x: Tensor) -> int:
        points = self.arrangement.points(torch.empty(self.arrangement.shape, dtype=x.dtype, device="meta"))
        if not isinstance(self.base, Manifold):
            return points.numel()
        return points.shape[: points.ndim - self.base.ndim].numel() * self.base.tangent_dim(points)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if tuple(shape[len(shape) - self.ndim :]) != self.arrangement.shape:
            return False, f"{name} must end in the shape {self.arrangement.shape}, got {tuple(shape)}"
        return self.base.check_point(*self._points(torch.empty(shape, device="meta")), explain=True)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        return self.base.check_point_on_manifold(*self._points(x), explain=True, atol=atol, rtol=rtol)


# A parameter that is copied out of a solver's result keeps its manifold, and may be stored with it.
torch.serialization.add_safe_globals([Arrangement])
