"""Flat space: what a plain parameter lives in."""

import math

import geoopt
import torch
from torch import Tensor

from .._checks import check_int
from .._complex import real_products, reals_in, squared_moduli
from .base import HessianMap, Manifold


class Euclidean(geoopt.Euclidean, Manifold):
    r"""Flat space, for a parameter without a constraint.

    Solvers take a plain tensor to lie here, so you seldom need to name it.

    Set:
        All tensors, real or complex. The last ``ndim`` dimensions form one point.

    Metric:
        The ordinary inner product, :math:`\langle u, v \rangle = \sum_i u_i v_i`. A step is a sum, and
        transport changes nothing.

    Cost:
        Linear in the number of entries.

    Source:
        Absil, Mahony and Sepulchre, *Optimization Algorithms on Matrix Manifolds*, 2008.

    Args:
        ndim: The number of dimensions of one point. With 0, every entry is a point of its own.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x, y = torch.zeros(2), torch.tensor([3.0, 4.0])
        >>> tr.Euclidean(1).dist(x, y)
        tensor(5.)
        >>> tr.Euclidean().dist(x, y)
        tensor([3., 4.])
    """

    allows_complex = True

    def __init__(self, ndim: int = 0) -> None:
        geoopt.Euclidean.__init__(self, check_int("ndim", ndim, 0))

    def tangent_dim(self, x: Tensor) -> int:
        return reals_in(x.dtype) * math.prod(x.shape[x.ndim - self.ndim :])

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        return self._sum_over_point(self.component_inner(x, u, v), keepdim)

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        """The terms of ``inner``, one for each entry.

        Args:
            x: Points, ``(..., *point)``.
            u: Vectors, ``(..., *point)``.
            v: Other vectors, ``(..., *point)``; by default ``u``.

        Returns:
            Real numbers, ``(..., *point)``.
        """
        terms = real_products(u, u if v is None else v)
        return terms.expand(torch.broadcast_shapes(x.shape, terms.shape))

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._sum_over_point(squared_moduli(x - y), keepdim)

    def _sum_over_point(self, terms: Tensor, keepdim: bool) -> Tensor:
        return terms.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim) if self.ndim else terms

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        return lambda ehess, u: ehess

    random = Manifold.random
