"""Several parameters as one point on the product of their manifolds."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._checks import check_tensor
from .base import hessian_map
from .parameter import manifold_of

Point = list[Tensor]


class Product:
    """A point is a list of tensors, one for each parameter, and a tangent vector is one flat tensor.

    Flat vectors make a solver's algebra a few calls however many parameters there are. Their leading
    dimensions, if any, are a batch of vectors at the same point.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        for parameter in parameters:
            check_tensor("each parameter", parameter)
        self.manifolds = [manifold_of(p) for p in parameters]
        self.shapes = [p.shape for p in parameters]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.dtypes = [torch.promote_types(p.dtype, torch.float32) for p in parameters]
        self.devices = [p.device for p in parameters]
        self.dtype, self.device = functools.reduce(torch.promote_types, self.dtypes), self.devices[0]
        self.eps = max(torch.finfo(p.dtype).eps for p in parameters)
        self.size = sum(self.sizes)

    def split(self, flat: Tensor) -> list[Tensor]:
        batch = flat.shape[:-1]
        if len(self.sizes) == 1:
            return [flat.reshape(batch + self.shapes[0])]
        layout = zip(flat.split(self.sizes, dim=-1), self.shapes, self.devices, self.dtypes, strict=True)
        return [part.reshape(batch + shape).to(device, dtype) for part, shape, device, dtype in layout]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        batch = parts[0].shape[: parts[0].ndim - len(self.shapes[0])]
        flat = [
            p.reshape(*batch, n).to(self.device, self.dtype) for p, n in zip(parts, self.sizes, strict=True)
        ]
        return flat[0] if len(flat) == 1 else torch.cat(flat, dim=-1)

    def each(self, method: str, x: Point, *vectors: Tensor) -> list[Tensor]:
        """A manifold method's result for every factor."""
        arguments = zip(self.manifolds, x, *map(self.split, vectors), strict=True)
        return [getattr(manifold, method)(*rest) for manifold, *rest in arguments]

    def inner(self, x: Point, u: Tensor, v: Tensor) -> float:
        parts = [part.sum() for part in self.each("inner", x, u, v)]
        return float(parts[0] if len(parts) == 1 else torch.stack([p.to(self.device) for p in parts]).sum())

    def norm(self, x: Point, u: Tensor) -> float:
        square = self.inner(x, u, u)
        return math.sqrt(square) if not square < 0 else 0.0

    def proju(self, x: Point, u: Tensor) -> Tensor:
        return self.join(self.each("proju", x, u))

    def egrad2rgrad(self, x: Point, egrad: Tensor) -> Tensor:
        return self.join(self.each("egrad2rgrad", x, egrad.clone()))  # some of geoopt's work in place

    def retr(self, x: Point, u: Tensor) -> Point:
        return self.each("retr", x, u)

    def transp(self, x: Point, y: Point, v: Tensor) -> Tensor:
        arguments = zip(self.manifolds, x, y, self.split(v), strict=True)
        return self.join([manifold.transp(*rest) for manifold, *rest in arguments])

    def hessian_map(self, x: Point, egrad: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        maps = [hessian_map(*a) for a in zip(self.manifolds, x, self.split(egrad), strict=True)]

        def apply(ehess: Tensor, u: Tensor) -> Tensor:
            return self.join(
                [f(*rest) for f, *rest in zip(maps, self.split(ehess), self.split(u), strict=True)]
            )

        return apply
