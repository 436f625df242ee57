"""What this package adds to ``geoopt.Manifold``."""

import abc
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Generator, Tensor

from .. import _random
from .._storage import Loadable

Verdict = tuple[bool, str | None]
# (Euclidean Hessian times u, u) -> Riemannian Hessian times u
HessianMap = Callable[[Tensor, Tensor], Tensor]


class Manifold(Loadable, geoopt.Manifold):
    """A ``geoopt.Manifold`` with Hessians, isotropic random tangents and a dimension.

    A point fills the last ``ndim`` dimensions; methods broadcast over the ones before.
    """

    reversible = False

    @abc.abstractmethod
    def tangent_dim(self, x: Tensor) -> int:
        """The dimension of the manifold, for one point of the batch ``x``."""

    @abc.abstractmethod
    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        """:meth:`ehess2rhess` at one point and gradient, with the work they share done once."""

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        """The Riemannian Hessian along ``u``, from the Euclidean gradient and Hessian product."""
        return self.hessian_map(x, egrad)(ehess, u)

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        """The linear map from ambient white noise to a tangent vector that is standard normal in the
        metric. The default is right where the metric is the ambient one."""
        return self.proju(x, noise)

    def random_tangent(self, x: Tensor, generator: Generator | None = None) -> Tensor:
        """A tangent vector at ``x`` whose coordinates in an orthonormal basis are standard normal."""
        return self.tangent_from_noise(x, _random.normal(x.shape, x, generator))

    def random(
        self,
        *size: Any,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """A random point, or batch of points, of shape ``size``."""
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "size")
        own = next((b for b in self.buffers() if b.is_floating_point()), None)
        if own is not None:
            dtype, device = dtype or own.dtype, device or own.device
        noise = _random.normal(shape, torch.empty(0, dtype=dtype, device=device), generator)
        return geoopt.ManifoldTensor(self._point_from_noise(noise), manifold=self)

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        return self.projx(noise)

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        return safe_sqrt(self.inner(x, u, keepdim=keepdim))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError(f"{self.name} has no closed-form exponential in this metric. Use retr.")


def safe_sqrt(square: Tensor) -> Tensor:
    """A square root whose derivative at zero is zero."""
    zero = square <= 0
    return torch.where(zero, 0, torch.where(zero, 1, square).sqrt())


def verdict(error: Tensor, allowed: Tensor | float, what: str) -> Verdict:
    if (error.abs() <= allowed).all():
        return True, None
    return False, f"{what} (off by {float(error.detach().abs().max()):.3g})"


def hessian_map(manifold: geoopt.Manifold, x: Tensor, egrad: Tensor) -> HessianMap:
    """:meth:`Manifold.hessian_map` for any geoopt manifold.

    The Hessian is the covariant derivative of the gradient. For a manifold that gives no formula, it
    is taken by central differences of gradients transported back to ``x``, which costs a third of the
    digits but no evaluation of the cost.
    """
    if isinstance(manifold, Manifold):
        return manifold.hessian_map(x, egrad)
    if isinstance(manifold, geoopt.Euclidean):
        return lambda ehess, u: ehess

    def apply(ehess: Tensor, u: Tensor) -> Tensor:
        point = x.expand_as(u)
        length = manifold.inner(point, u, u, keepdim=True).clamp_min(0).sqrt()
        t = torch.finfo(x.dtype).eps ** (1 / 3) / torch.where(length > 0, length, 1)
        ends = [manifold.retr(point, sign * t * u) for sign in (1, -1)]
        ahead, behind = (
            manifold.transp(y, point, manifold.egrad2rgrad(y, egrad.expand_as(y).clone())) for y in ends
        )
        return manifold.proju(point, manifold.egrad2rgrad(point, ehess.clone()) + (ahead - behind) / (2 * t))

    return apply
