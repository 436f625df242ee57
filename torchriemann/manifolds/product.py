"""Several parameters as one point on the product of their manifolds."""

import copy
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence

import geoopt
import torch
from torch import Tensor

from .._caching import cached_property
from .._checks import check_real_or_complex
from .._complex import as_reals, from_pairs, reals_in
from .._dtypes import working_dtype
from .._sharding import is_sharded
from ..kernels import geometry
from . import adapters
from .arithmetic import ambient
from .base import Manifold
from .constraints import manifolds_of
from .fused import fused_geometry
from .membership import check_field
from .parameter import start_value
from .pieces import Pieces

Point = list[Tensor]


class Product:
    """A point is a list of tensors, one for each parameter, and a tangent vector is one flat tensor.

    Flat vectors make a solver's algebra a few calls however many parameters there are. Their leading
    dimensions, if any, are a batch of vectors at the same point. They are real: a complex entry fills two
    places, so that no solver needs to know of complex numbers.

    The metric is the sum of the factors' own, unless :meth:`weighted` has given it ``weights``.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        for parameter in parameters:
            check_real_or_complex("each parameter", parameter)
            if is_sharded(parameter):
                raise TypeError(
                    "A parameter is sharded, but this method moves all as one point, which each rank must "
                    "hold. Use DistributedDataParallel, or an optimizer that steps along .grad."
                )
        # Of each part of a point.
        self.manifolds = manifolds_of(parameters)
        for parameter, manifold in zip(parameters, self.manifolds, strict=True):
            check_field("A parameter", parameter, manifold)
        self.shapes = [parameter.shape for parameter in parameters]
        self.sizes = [parameter.numel() * reals_in(parameter.dtype) for parameter in parameters]
        self.dtypes = [working_dtype(parameter.dtype) for parameter in parameters]
        self.devices = [parameter.device for parameter in parameters]
        # Of a flat vector.
        self.dtype = functools.reduce(torch.promote_types, [dtype.to_real() for dtype in self.dtypes])
        self.device = self.devices[0]
        self.size = sum(self.sizes)

        self._is_one_real_array = self.dtypes == [self.dtype] and len(self.shapes[0]) > 0

        self.eps = max(torch.finfo(parameter.dtype).eps for parameter in parameters)
        self.pieces = Pieces(self.manifolds, self.shapes, self.dtypes, self.device)
        self.weights: Tensor | None = None

    @cached_property
    def _kernel(self) -> geometry.SmallGeometry | None:
        is_on_cpu = all(device.type == "cpu" for device in self.devices)
        return fused_geometry(self.manifolds, self.shapes, self.dtypes) if is_on_cpu else None

    def _fused(self, operation: int, x: Point, v: Tensor) -> Tensor | None:
        """The operation by one call to a kernel, if there is one for these points."""
        return None if self._kernel is None else self._kernel(operation, x, v)

    def weighted(self, weights: Tensor) -> "Product":
        """The same product with the metric of each piece multiplied by its entry of ``weights``.

        That is a change of units: it leaves tangent spaces, retractions and transport as they are.
        """
        product = copy.copy(self)
        product.weights = self.pieces.spread(weights).to(self.dtype)
        return product

    def point(self, parameters: Sequence[Tensor]) -> Point:
        """A copy of the parameters' values, in at least float32."""
        pairs = zip(parameters, self.dtypes, strict=True)
        return [start_value(parameter).to(dtype, copy=True) for parameter, dtype in pairs]

    def as_start(self, x: Point) -> Point:
        """The point from which a solver begins: ``x`` itself, unless a manifold has to project its part."""
        pairs = zip(self.manifolds, x, strict=True)
        parts = [own._as_start(part) if isinstance(own, Manifold) else part for own, part in pairs]
        return x if all(map(operator.is_, parts, x)) else parts

    def placed(self, x: Point) -> Point:
        """The point with each part on its parameter's device."""
        return [part.to(device) for part, device in zip(x, self.devices, strict=True)]

    def split(self, flat: Tensor) -> list[Tensor]:
        """A flat vector as one part for each parameter, in its shape and on its device."""
        if self._is_one_real_array and flat.ndim == 1:
            return [flat.view(*self.shapes[0])]
        batch = flat.shape[:-1]
        if len(self.sizes) == 1:
            return [as_entries(flat, batch + self.shapes[0], self.dtypes[0])]
        layout = zip(flat.split(self.sizes, dim=-1), self.shapes, self.devices, self.dtypes, strict=True)
        return [
            as_entries(part, batch + shape, dtype).to(device, dtype) for part, shape, device, dtype in layout
        ]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of :meth:`split`."""
        if self._is_one_real_array and parts[0].dtype is self.dtype:
            return parts[0].flatten(-len(self.shapes[0]))
        batch = parts[0].shape[: parts[0].ndim - len(self.shapes[0])]
        pairs = zip(self._in_reals(parts), self.sizes, strict=True)
        flat = [part.reshape(*batch, size).to(self.device, self.dtype) for part, size in pairs]
        return torch.cat(flat, dim=-1)

    def _in_reals(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """The part for a complex parameter may itself be real, as a user's vector can be."""
        pairs = zip(parts, self.dtypes, strict=True)
        return [as_reals(part.to(dtype)) if dtype.is_complex else part for part, dtype in pairs]

    def _factors(self, x: Point, flat: Tensor) -> Iterator[tuple[geoopt.Manifold, Tensor, Tensor]]:
        """Each factor's manifold, with its parts of the point and of a flat vector."""
        return zip(self.manifolds, x, self.split(flat), strict=True)

    def _joined(self, maps: Sequence[Callable[..., Tensor]]) -> Callable[..., Tensor]:
        """One map of flat vectors, from a map for each factor."""

        def apply(*vectors: Tensor) -> Tensor:
            factors = zip(maps, *map(self.split, vectors), strict=True)
            return self.join([function(*parts) for function, *parts in factors])

        return apply

    def lowering(self, x: Point) -> Callable[[Tensor], Tensor]:
        """The metric at ``x`` as a map ``lower``, with ``<u, v> = lower(u) @ v``."""
        lower = ambient if self.has_ambient_metric else self._first_fused(geometry.LOWER, x, self._lowering)
        weights = self.weights
        return lower if weights is None else lambda u: weights * lower(u)

    @cached_property
    def has_ambient_metric(self) -> bool:
        """Whether every factor's own metric is that of the space around it."""
        return all(map(adapters.has_ambient_metric, self.manifolds))

    def _lowering(self, x: Point) -> Callable[[Tensor], Tensor]:
        return self._joined(
            [_lowering(manifold, part) for manifold, part in zip(self.manifolds, x, strict=True)]
        )

    def _first_fused(
        self, operation: int, x: Point, prepare: Callable[..., Callable[..., Tensor]], *egrad: Tensor
    ) -> Callable[..., Tensor]:
        """The map that ``prepare(x, *egrad)`` gives. That is called only once the kernel has declined."""
        if self._kernel is None:
            return prepare(x, *egrad)
        plain = None

        def by_torch(*vectors: Tensor) -> Tensor:
            nonlocal plain
            plain = plain or prepare(x, *egrad)
            return plain(*vectors)

        return self._kernel.map(operation, x, by_torch, *egrad)

    def inner(self, x: Point, u: Tensor, v: Tensor) -> float:
        return float(self.lowering(x)(u) @ v)

    def proju(self, x: Point, u: Tensor) -> Tensor:
        if (fused := self._fused(geometry.PROJECT, x, u)) is not None:
            return fused
        return self.join([adapters.project(*factor) for factor in self._factors(x, u)])

    def egrad2rgrad(self, x: Point, egrad: Tensor) -> Tensor:
        if (gradient := self._fused(geometry.GRADIENT, x, egrad)) is None:
            gradient = self.join([adapters.gradient(*factor) for factor in self._factors(x, egrad)])
        return gradient if self.weights is None else gradient / self.weights

    def retr(self, x: Point, u: Tensor) -> Point:
        if (fused := self._fused(geometry.RETRACT, x, u)) is not None:
            return self.split(fused)
        return [manifold.retr(point, step) for manifold, point, step in self._factors(x, u)]

    def try_retr(self, x: Point, u: Tensor) -> Point:
        if (fused := self._fused(geometry.RETRACT, x, u)) is not None:
            return self.split(fused)
        return [adapters.try_retr(*factor) for factor in self._factors(x, u)]

    def is_usable(self, y: Point) -> Tensor | bool:
        """Whether a retraction is finite, and has kept each factor that is an open set clear of its boundary.

        Off the CPU the verdict is a tensor, which is not yet read.
        """
        if self._kernel is not None and self._kernel.are_clearly_usable(y):
            return True
        sums, insides = [as_reals(part).sum() for part in y], map(adapters.is_inside, self.manifolds, y)
        if self.device.type == "cpu":
            return all(map(math.isfinite, sums)) and all(insides)
        verdicts = [total.isfinite() for total in sums] + [own for own in insides if isinstance(own, Tensor)]
        return torch.stack([verdict.to(self.device) for verdict in verdicts]).all()

    def cost_error(self, x: Point, egrad: Tensor, unit: float) -> float:
        """:meth:`Manifold.cost_error` for a cost that has been divided by ``unit``."""
        if self._kernel is not None:  # whose manifolds are all exact
            return 0.0
        if unit != 1:
            egrad = egrad * unit
        return sum(adapters.cost_error(*factor) for factor in self._factors(x, egrad)) / unit

    def unresolved(self, x: Point, u: Tensor) -> Tensor | None:
        """The part of ``u`` in the entries that are as good as at a boundary; None if none can be."""
        masks = [
            own._unresolved(part) if isinstance(own, Manifold) else None
            for own, part in zip(self.manifolds, x, strict=True)
        ]
        if all(mask is None for mask in masks):
            return None
        return self.join(
            [part * (0 if mask is None else mask) for part, mask in zip(self.split(u), masks, strict=True)]
        )

    def to_best_vertices(self, x: Point, egrad: Tensor) -> Tensor | None:
        """The ambient chords to :meth:`Manifold._best_vertex`; None if no factor has vertices."""
        factors = zip(self.manifolds, self.split(egrad), strict=True)
        vertices = [own._best_vertex(part) if isinstance(own, Manifold) else None for own, part in factors]
        if all(vertex is None for vertex in vertices):
            return None
        return self.join(
            [0 * part if vertex is None else vertex - part for part, vertex in zip(x, vertices, strict=True)]
        )

    def transp(self, x: Point, y: Point, v: Tensor) -> Tensor:
        is_projection = self._kernel is not None and self._kernel.transports_by_projection
        if is_projection and (fused := self._fused(geometry.PROJECT, y, v)) is not None:
            return fused
        factors = zip(self.manifolds, x, y, self.split(v), strict=True)
        return self.join([adapters.transport(*factor) for factor in factors])

    def hessian_map(self, x: Point, egrad: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        apply = self._first_fused(geometry.HESSIAN, x, self._hessian_map, egrad)
        weights = self.weights
        return apply if weights is None else lambda ehess, u: apply(ehess, u) / weights

    def _hessian_map(self, x: Point, egrad: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        return self._joined([adapters.hessian_map(*factor) for factor in self._factors(x, egrad)])

    def from_noise(self, x: Point, noise: Tensor) -> Tensor:
        """The tangent vector that is standard normal in the metric if ``noise`` is white."""
        tangent = self.join([adapters.tangent_from_noise(*factor) for factor in self._factors(x, noise)])
        return tangent if self.weights is None else tangent * self.weights.rsqrt()

    def step_limit(self, x: Point, u: Tensor) -> float:
        """The largest multiple of ``u`` that every factor's retraction can be trusted with."""
        return min(map(float, self.step_limits(x, u)), default=math.inf)

    def step_limits(self, x: Point, u: Tensor) -> list[Tensor]:
        """That multiple for each factor that has one, unread."""
        if self._kernel is not None:  # whose manifolds have none
            return []
        limits = (adapters.step_limit(*factor) for factor in self._factors(x, u))
        return [limit.min().to(self.device) for limit in limits if limit is not None]


def as_entries(numbers: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Real ``numbers`` in this shape, and paired up if they stand for entries of a complex ``dtype``."""
    return from_pairs(numbers.reshape(*shape, 2)) if dtype.is_complex else numbers.reshape(shape)


def _lowering(manifold: geoopt.Manifold, x: Tensor) -> Callable[[Tensor], Tensor]:
    """Another library's metric is lowered by autograd, which must be kept clear of inference mode."""
    if isinstance(manifold, Manifold | geoopt.Euclidean):
        return adapters.lowering(manifold, x)

    @torch.inference_mode(False)
    def lower(u: Tensor) -> Tensor:
        point, vector = (tensor.clone() if tensor.is_inference() else tensor for tensor in (x, u))
        return adapters.lowering(manifold, point)(vector)

    return lower
