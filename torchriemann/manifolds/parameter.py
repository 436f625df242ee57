"""A parameter that knows its manifold."""

import copy
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._checks import check_finite, check_tensor


class ManifoldParameter(geoopt.ManifoldParameter):
    """A ``geoopt.ManifoldParameter`` that refuses data off the manifold, and loads safely.

    Like ``nn.Parameter``, it shares the memory of ``data``.
    """

    def __new__(
        cls, data: Tensor, manifold: geoopt.Manifold | None = None, requires_grad: bool = True
    ) -> "ManifoldParameter":
        check_tensor("data", data)
        manifold = manifold_of(data) if manifold is None else manifold
        if not isinstance(manifold, geoopt.Manifold):
            raise TypeError(f"manifold must be a manifold instance, such as Ellipsoid(B), got {manifold!r}.")
        check_on_manifold("data", data, manifold)
        return unchecked(data, manifold, requires_grad)

    def proj_(self) -> "ManifoldParameter":
        """Move onto the manifold, in place."""
        with torch.no_grad():
            return self.copy_(self.manifold.projx(self))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return unchecked, (self.data, self.manifold, self.requires_grad)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ManifoldParameter":
        if id(self) not in memo:
            memo[id(self)] = unchecked(
                self.data.clone(), copy.deepcopy(self.manifold, memo), self.requires_grad
            )
        return memo[id(self)]


def unchecked(data: Tensor, manifold: geoopt.Manifold, requires_grad: bool = True) -> ManifoldParameter:
    """A parameter from data known to be on the manifold. Stored parameters refer to this name."""
    parameter: Any = Tensor._make_subclass(ManifoldParameter, data.detach(), requires_grad)
    parameter.manifold = manifold
    return parameter


_PLAIN = geoopt.Euclidean()


def manifold_of(tensor: Tensor) -> geoopt.Manifold:
    return getattr(tensor, "manifold", _PLAIN)


def check_on_manifold(name: str, data: Tensor, manifold: geoopt.Manifold) -> None:
    ok, reason = manifold.check_point(data, explain=True)
    if not ok:
        raise ValueError(f"{name} has the wrong shape for the {manifold.name} manifold: {reason}.")
    if data.is_meta:
        return
    check_finite(name, data)
    # Never tighter than what float32 data keeps when it is converted to float64.
    tolerance = max(torch.finfo(data.dtype).eps ** 0.5, 1e-5)
    point = data.detach().to(torch.promote_types(data.dtype, torch.float32))
    ok, reason = manifold.check_point_on_manifold(point, explain=True, atol=tolerance, rtol=tolerance)
    if not ok:
        raise ValueError(
            f"{name} is not on the {manifold.name} manifold: {reason}. Use manifold.projx({name})."
        )


_THEIRS = [c for c in vars(geoopt).values() if isinstance(c, type) and issubclass(c, geoopt.Manifold)]
torch.serialization.add_safe_globals([unchecked, *_THEIRS])
