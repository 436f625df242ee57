"""What solvers need of a manifold, for ours and for any other ``geoopt.Manifold``."""

from collections.abc import Callable, Hashable
from typing import Literal

import geoopt
import torch
from torch import Tensor

from .._complex import squared_moduli
from .._torch_internals import own_buffers, own_parameters, own_submodules
from ..linalg.definite import is_positive_definite
from .arithmetic import ambient
from .base import HessianMap, Manifold
from .cp import CP
from .fixed_rank import FixedRank
from .membership import DIFFERENCE_POWER
from .spd import SPD

# The attributes that every module has, and so are no settings of a manifold.
_MODULE_FIELDS = frozenset(vars(torch.nn.Module()))


def transport(manifold: geoopt.Manifold, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    """``transp``, or a projection for the manifolds that have none."""
    if not isinstance(manifold, Manifold):  # geoopt's do not all broadcast
        x, y = x.expand_as(v), y.expand_as(v)
    try:
        return manifold.transp(x, y, v)
    except NotImplementedError:
        return manifold.proju(y, v)


def project(manifold: geoopt.Manifold, x: Tensor, u: Tensor) -> Tensor:
    """``proju``, with ``x`` expanded for Geoopt's manifolds, which do not all broadcast."""
    return manifold.proju(x if isinstance(manifold, Manifold) else x.expand_as(u), u)


def gradient(manifold: geoopt.Manifold, x: Tensor, egrad: Tensor) -> Tensor:
    """``egrad2rgrad``, with ``egrad`` left as it is."""
    if isinstance(manifold, Manifold | geoopt.Euclidean):
        return manifold.egrad2rgrad(x, egrad)
    return manifold.egrad2rgrad(x.expand_as(egrad), egrad.clone())  # some work in place


def lowering(manifold: geoopt.Manifold, x: Tensor) -> Callable[[Tensor], Tensor]:
    """:meth:`Manifold.lowering`, by differentiating ``inner`` where there is no formula."""
    if isinstance(manifold, Manifold):
        return manifold.lowering(x)
    if isinstance(manifold, geoopt.Euclidean):
        return ambient

    @torch.enable_grad()
    def lower(u: Tensor) -> Tensor:
        v = torch.zeros_like(u, requires_grad=True)
        # Without keepdim, geoopt's stereographic models broadcast a batch against itself.
        products = manifold.inner(x.expand_as(u), u.detach(), v, keepdim=True)
        return torch.autograd.grad(products.sum(), v)[0]

    return lower


def has_ambient_metric(manifold: geoopt.Manifold) -> bool:
    """Whether its ``lowering`` changes nothing."""
    if isinstance(manifold, Manifold):
        return getattr(manifold.lowering, "__func__", None) is Manifold.lowering
    return isinstance(manifold, geoopt.Euclidean)


def component_squares(manifold: geoopt.Manifold, x: Tensor, u: Tensor) -> Tensor:
    """``component_inner(x, u)``. Geoopt's flat space would square a complex entry, and not its modulus."""
    return squared_moduli(u) if isinstance(manifold, geoopt.Euclidean) else manifold.component_inner(x, u)


def tangent_from_noise(manifold: geoopt.Manifold, x: Tensor, noise: Tensor) -> Tensor:
    """Isotropic for ours. For others it is a projection, which is isotropic only in an ambient metric."""
    if isinstance(manifold, Manifold):
        return manifold.tangent_from_noise(x, noise)
    return project(manifold, x, noise)


def step_limit(manifold: geoopt.Manifold, x: Tensor, u: Tensor) -> Tensor | None:
    """:meth:`Manifold.step_limit`. Other libraries' retractions have no limit."""
    return manifold.step_limit(x, u) if isinstance(manifold, Manifold) else None


def try_retr(manifold: geoopt.Manifold, x: Tensor, u: Tensor) -> Tensor:
    """:meth:`Manifold.try_retr`, or ``retr`` for the manifolds that have none."""
    return getattr(manifold, "try_retr", manifold.retr)(x, u)


def cost_error(manifold: geoopt.Manifold, x: Tensor, egrad: Tensor) -> float:
    """:meth:`Manifold.cost_error`. Other libraries' manifolds are taken to be exact."""
    return float(manifold.cost_error(x, egrad)) if isinstance(manifold, Manifold) else 0.0


def points_inside(manifold: geoopt.Manifold, y: Tensor) -> Tensor | None:
    """For each point, whether it has kept its rank; None unless the manifold is an open set."""
    if isinstance(manifold, SPD | geoopt.SymmetricPositiveDefinite):
        return is_positive_definite(y)
    return manifold._has_full_rank(y) if isinstance(manifold, FixedRank | CP) else None


def is_inside(manifold: geoopt.Manifold, y: Tensor) -> Tensor | Literal[True]:
    """False if a retraction has taken any point of ``y`` to the boundary."""
    inside = points_inside(manifold, y)
    return True if inside is None else inside.all()


def capped(manifold: geoopt.Manifold, x: Tensor, u: Tensor) -> Tensor:
    """``u``, shortened to what the retraction can be trusted with."""
    limit = step_limit(manifold, x, u)
    return u if limit is None else u * limit.clamp_max(1)


def hessian_map(manifold: geoopt.Manifold, x: Tensor, egrad: Tensor) -> HessianMap:
    """:meth:`Manifold.hessian_map`.

    The Hessian is the covariant derivative of the gradient. For a manifold that gives no formula, it
    is taken by central differences of gradients transported back to ``x``, which costs a third of the
    digits but no evaluation of the cost.
    """
    if isinstance(manifold, Manifold):
        return manifold.hessian_map(x, egrad)
    if isinstance(manifold, geoopt.Euclidean):
        return lambda ehess, u: ehess

    def gradient_after(point: Tensor, step: Tensor) -> Tensor:
        """The gradient that ``egrad`` gives at the end of ``step``, carried back to ``point``."""
        end = manifold.retr(point, step)
        return transport(manifold, end, point, gradient(manifold, end, egrad.expand_as(end)))

    def apply(ehess: Tensor, u: Tensor) -> Tensor:
        point = x.expand_as(u)
        length = manifold.inner(point, u, u, keepdim=True).clamp_min(0).sqrt()
        t = torch.finfo(x.dtype).eps ** DIFFERENCE_POWER / torch.where(length > 0, length, 1)
        ahead = gradient_after(point, t * u)
        behind = gradient_after(point, -t * u)
        return manifold.proju(point, gradient(manifold, point, ehess) + (ahead - behind) / (2 * t))

    return apply


def identity_of(manifold: geoopt.Manifold) -> Hashable:
    """Equal for manifolds that are interchangeable: of one class and settings, and holding no tensors."""
    settings = [(name, value) for name, value in vars(manifold).items() if name not in _MODULE_FIELDS]
    held = (
        *own_buffers(manifold).values(),
        *own_parameters(manifold).values(),
        *own_submodules(manifold).values(),
    )
    holds_tensors = any(part is not None for part in held)
    has_simple_settings = all(_is_simple(value) for _, value in settings)
    if holds_tensors or not has_simple_settings:
        return id(manifold)
    return type(manifold), *settings


def _is_simple(setting: object) -> bool:
    if isinstance(setting, tuple):
        return all(map(_is_simple, setting))
    return isinstance(setting, str | int | float | None)
