"""The tangent space at one point, whose vectors are flat tensors and whose frames are their rows."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _random
from .._caching import cached_property
from .._checks import check_real_or_complex, check_tensor
from .._dtypes import widest_dtype
from .._precision import in_full_float32
from ..kernels.geometry import short_dot
from ..linalg.orthonormal import InnerProduct
from ..manifolds import Manifold
from ..manifolds.constraints import manifolds_of
from ..manifolds.parameter import check_on_manifold
from ..manifolds.product import Point, Product

# A number. If a GPU has computed it, it may still be a tensor there, to be read later along with others.
Unread = Tensor | float


def as_parameters(name: str, given: Any) -> list[Any]:
    """One parameter or several, as a list, each checked to be on its manifold."""
    is_collection = hasattr(given, "__iter__") and not hasattr(given, "shape")
    parameters = list(given) if is_collection else [given]
    if not parameters:
        raise ValueError(f"{name} is empty. Pass a ManifoldParameter or a list of them.")
    for parameter in parameters:
        check_real_or_complex(name, parameter)
    for parameter, manifold in zip(parameters, manifolds_of(parameters), strict=True):
        check_on_manifold(name, parameter, manifold)
    return parameters


# Below this, the terms of a float32 dot product that matter may have underflowed.
_SMALLEST_SAFE_DOT = torch.finfo(torch.float32).tiny / torch.finfo(torch.float32).eps


def dot(u: Tensor, v: Tensor) -> float:
    """The dot product of flat vectors, even where it lies outside their dtype's range."""
    if (value := short_dot(u, v)) is not None:
        return value
    value = float(torch.dot(u, v))
    if u.dtype == torch.float64 or _SMALLEST_SAFE_DOT < abs(value) < math.inf:
        return value
    return float(_wide_dot(u, v))


def _wide_dot(u: Tensor, v: Tensor) -> Tensor:
    wide = u.to(widest_dtype(u.device))
    return torch.dot(wide, wide if v is u else v.to(wide.dtype))


def unread_dot(u: Tensor, v: Tensor) -> Unread:
    """:func:`dot`, for which nothing waits. Off the CPU it is a tensor of the widest dtype."""
    return dot(u, v) if u.is_cpu else _wide_dot(u, v)


def numbers(scalars: Sequence[Unread]) -> list[float]:
    """The values of some scalars, for one wait."""
    away = [scalar for scalar in scalars if isinstance(scalar, Tensor) and not scalar.is_cpu]
    if not away:
        return list(map(float, scalars))
    device = away[0].device
    read = iter(torch.stack([scalar.to(device, widest_dtype(device)) for scalar in away]).tolist())
    return [next(read) if isinstance(own, Tensor) and not own.is_cpu else float(own) for own in scalars]


def length(u: Tensor) -> float:
    """The ambient norm of a flat vector, even where its square lies outside the range of a float."""
    square = dot(u, u)
    if sys.float_info.min < square < math.inf or u.numel() == 0:
        return math.sqrt(square)
    largest = float(u.abs().max())
    if not 0 < largest < math.inf:
        return largest
    scaled = u / largest
    return largest * math.sqrt(dot(scaled, scaled))


class Space(InnerProduct):
    """The tangent space of ``product`` at ``x``, with the manifolds' metric as its inner product."""

    def __init__(self, product: Product, x: Point) -> None:
        self.product, self.x = product, x

    @cached_property
    def flat(self) -> Tensor:
        """The entries of all parameters, as one vector."""
        return self.product.join(self.x)

    @cached_property
    def extent(self) -> float:
        """The ambient norm of the point."""
        return length(self.flat)

    @cached_property
    def size(self) -> float:
        """The norm of the point in the metric, as if it were a tangent vector."""
        square = abs(self.inner(self.flat, self.flat))
        return math.sqrt(square) if 0 < square < math.inf else self.extent

    @cached_property
    def lower(self) -> Callable[[Tensor], Tensor]:
        return self.product.lowering(self.x)

    @cached_property
    def dim(self) -> int:
        """Exact for our manifolds. For others it is the ambient size, and frames find the rest."""
        total = 0
        for manifold, x, size in zip(self.product.manifolds, self.x, self.product.sizes, strict=True):
            if isinstance(manifold, Manifold):
                points = math.prod(x.shape[: x.ndim - manifold.ndim])
                total += points * manifold.tangent_dim(x)
            else:
                total += size
        return total

    def inner(self, u: Tensor, v: Tensor) -> float:
        return dot(self.lower(u), v)

    def unread_inner(self, u: Tensor, v: Tensor) -> Unread:
        """The inner product, which :func:`numbers` can read later along with others."""
        return unread_dot(self.lower(u), v)

    def norm(self, u: Tensor) -> float:
        square = self.inner(u, u)
        return 0.0 if square < 0 else math.sqrt(square)

    def reach(self, u: Tensor) -> float:
        """The multiple of ``u`` that is as large as the point: a length that needs no units."""
        return min((self.extent or 1.0) / length(u), self.product.step_limit(self.x, u))

    def random(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Standard normal tangent vectors. Float32 noise is several times faster to draw."""
        like = self.flat.new_empty(0, dtype=torch.float32)
        noise = _random.normal((count, self.product.size), like, generator)
        return self.product.from_noise(self.x, noise.to(self.flat.dtype))

    def project(self, rows: Tensor) -> Tensor:
        return self.product.proju(self.x, rows)


class Layout:
    """Translates between flat vectors and what users see: a tensor, or a list with one for each parameter."""

    def __init__(self, space: Space, single: bool) -> None:
        self.space = space
        self.single = single  # whether the user has given a tensor, and not a list

    @classmethod
    def at(cls, x: Any, name: str = "x") -> "Layout":
        """For the user's point ``x``, which errors call ``name``."""
        parameters = as_parameters(name, x)
        product = Product(parameters)
        return cls(Space(product, product.point(parameters)), isinstance(x, Tensor))

    def flatten(self, name: str, u: Any) -> Tensor:
        """The user's vector or batch ``u`` with shape ``(*batch, size)``. Errors call it ``name``."""
        product = self.space.product
        parts = [u] if isinstance(u, Tensor) else list(u)
        for part, dtype in zip(parts, product.dtypes, strict=False):
            (check_real_or_complex if dtype.is_complex else check_tensor)(name, part)
        batch = parts[0].shape[: parts[0].ndim - len(product.shapes[0])] if parts else torch.Size()
        if [part.shape for part in parts] != [batch + shape for shape in product.shapes]:
            raise ValueError(
                f"{name} must have the point's shapes {[tuple(s) for s in product.shapes]}, after any batch "
                f"dimensions, got {[tuple(part.shape) for part in parts]}."
            )
        return product.join(parts)

    def unflatten(self, flat: Tensor) -> Any:
        """The inverse of :meth:`flatten`."""
        parts = self.space.product.split(flat)
        return parts[0] if self.single else parts

    @in_full_float32
    def on_rows(self, function: Callable[[Tensor], Tensor], name: str, u: Any) -> Any:
        """A function of ``(k, size)`` rows, applied to a user's vector or batch."""
        flat = self.flatten(name, u).detach()
        return self.unflatten(function(flat.reshape(-1, flat.shape[-1])).reshape(flat.shape))
