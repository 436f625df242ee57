"""A parameter that knows its manifold."""

import copy
import functools
import sys
import warnings
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.nn.modules import module as modules
from torch.optim.optimizer import register_optimizer_step_post_hook

from .._checks import check_finite, check_real_or_complex
from .._dtypes import working_dtype
from .._torch_internals import leaf_of_subclass, write_count
from .copies import KeepsManifold, coarsest_eps, plain
from .history import copied_from, picked_from
from .membership import OffManifold, check_field

# Data counts as a point if it meets the constraint to half its digits, the rest being left for the drift
# of many steps.
MEMBERSHIP_POWER = 1 / 2
# The test is never tighter than what float32 data keeps when it is converted to float64.
LEAST_TOLERANCE = 1e-5

# The manifold of every plain tensor.
_PLAIN = geoopt.Euclidean()


class ManifoldParameter(KeepsManifold, geoopt.ManifoldParameter):
    """A parameter that optimizers keep on its manifold.

    It is a ``geoopt.ManifoldParameter`` that refuses data off the manifold, and that ``torch.load``
    reads in its safe mode. Like ``nn.Parameter``, it shares the memory of ``data``. Its copies,
    conversions and the members of its batch keep the manifold; the results of arithmetic are plain tensors.

    Args:
        data: A point, or a batch of points, ``(..., *point)``.
        manifold: The constraint, ours or Geoopt's; by default that of ``data``, and flat space for a plain
            tensor.
        requires_grad: As for ``nn.Parameter``.
        check: Whether to test that ``data`` is on the manifold. Pass False for data that is initialised
            later. Its shape is tested in any case, and an optimizer warns if it is still off.

    Attributes:
        manifold: The constraint.

    Raises:
        ValueError: If ``data`` has the wrong shape, is not finite, or is off the manifold.
            ``manifold.projx(data)`` moves it there.
        TypeError: If ``data`` is no floating tensor, if it is complex and the manifold's points are not, or
            if ``manifold`` is no manifold instance.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x = tr.ManifoldParameter(torch.eye(4, 2), tr.Stiefel())
        >>> x.detach().double().manifold
        Stiefel manifold
        >>> hasattr(2 * x, "manifold")
        False
    """

    def __new__(
        cls,
        data: Tensor,
        manifold: geoopt.Manifold | None = None,
        requires_grad: bool = True,
        *,
        check: bool = True,
    ) -> "ManifoldParameter":
        check_real_or_complex("data", data)
        manifold = manifold_of(data) if manifold is None else manifold
        check_is_manifold(manifold)
        (check_on_manifold if check else check_shape)("data", plain(data), manifold)
        return unchecked(data, manifold, requires_grad)

    def proj_(self) -> "ManifoldParameter":
        """Move onto the manifold in place, as after writing to the parameter by hand.

        Returns:
            The parameter itself.
        """
        with torch.no_grad():
            self.copy_(self.manifold.projx(plain(self).to(working_dtype(self.dtype))))
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return unchecked, (plain(self), self.manifold, self.requires_grad)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ManifoldParameter":
        if id(self) not in memo:
            manifold = copy.deepcopy(self.manifold, memo)
            memo[id(self)] = unchecked(plain(self).clone(), manifold, self.requires_grad)
        return memo[id(self)]


def unchecked(data: Tensor, manifold: geoopt.Manifold, requires_grad: bool = True) -> ManifoldParameter:
    """A parameter from data known to be on the manifold. Stored parameters refer to this name."""
    parameter: Any = leaf_of_subclass(ManifoldParameter, plain(data), requires_grad)
    parameter.manifold = manifold
    start_watching()
    return parameter


@functools.cache
def start_watching() -> None:
    """Have torch report replaced parameters and optimizers' steps. Only constraints need that."""
    from . import ledger, replacements  # which are built on this module

    modules.register_module_parameter_registration_hook(replacements.on_parameter)
    modules.register_module_buffer_registration_hook(replacements.on_buffer)
    register_optimizer_step_post_hook(ledger.after_any_step)


def manifold_of(tensor: Tensor) -> geoopt.Manifold:
    """The manifold that ``tensor`` is constrained to; flat space for a plain tensor.

    ``torch.clone(parameter)`` and the copies of geoopt's own parameters are plain, but their history
    leads back to the manifold.
    """
    manifold = getattr(tensor, "manifold", None)
    if manifold is not None:
        return manifold
    return getattr(copied_from(tensor), "manifold", _PLAIN)


def start_value(tensor: Tensor) -> Tensor:
    """A start as a plain tensor, on its manifold to the precision of its dtype.

    After ``x.double()`` it is off by float32's rounding, and its cost can be lower than any on the manifold.
    """
    was_coarser = coarsest_eps(tensor) > torch.finfo(tensor.dtype).eps
    # Once an optimizer has written to it, it is as accurate as its dtype.
    if was_coarser and write_count(tensor) == 0:
        return plain(manifold_of(tensor).projx(plain(tensor)))
    return plain(tensor)


def check_is_manifold(manifold: Any) -> None:
    """Refuse anything else, such as a manifold's class."""
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(f"manifold must be a manifold instance, such as Ellipsoid(B), got {manifold!r}.")


def check_shape(name: str, data: Tensor, manifold: geoopt.Manifold) -> None:
    """Refuse ``data`` whose shape no point of ``manifold`` has, or which is complex where points are real."""
    check_field(name, data, manifold)
    ok, reason = manifold.check_point(data, explain=True)
    if not ok:
        raise ValueError(f"{name} has the wrong shape for the {manifold.name} manifold: {reason}.")


def check_on_manifold(name: str, data: Tensor, manifold: geoopt.Manifold) -> None:
    """Refuse ``data`` that is not on ``manifold``, and warn of a plain tensor that has lost its own."""
    check_shape(name, data, manifold)
    if data.is_meta:
        return
    check_finite(name, data)
    ok, reason = is_on(manifold, data)
    if not ok:
        remedy = f"Use manifold.projx({name})."
        if getattr(data, "manifold", None) is manifold:  # projx alone would give a plain tensor
            remedy = (
                f"Use ManifoldParameter(manifold.projx({name}), manifold), "
                f"or {name}.as_subclass(torch.Tensor) to drop the constraint."
            )
        raise OffManifold(f"{name} is not on the {manifold.name} manifold: {reason}. {remedy}")
    if manifold is _PLAIN:
        _warn_if_manifold_was_lost(name, data)


def is_on(manifold: geoopt.Manifold, data: Tensor) -> tuple[bool, str | None]:
    """Whether ``data`` meets the constraint to half the digits that it has, and if not, why."""
    tolerance = max(coarsest_eps(data) ** MEMBERSHIP_POWER, LEAST_TOLERANCE)
    point = plain(data).to(working_dtype(data.dtype))
    return manifold.check_point_on_manifold(point, explain=True, atol=tolerance, rtol=tolerance)


def _warn_if_manifold_was_lost(name: str, data: Tensor) -> None:
    source = picked_from(data)
    lost = getattr(source, "manifold", _PLAIN)
    if source is None or isinstance(lost, geoopt.Euclidean):
        return
    holds_whole_points = data.shape[-lost.ndim :] == source.shape[-lost.ndim :]
    if holds_whole_points and is_on(lost, data)[0]:
        warnings.warn(
            f"{name} was taken from points on the {lost.name} manifold, but is a plain tensor, and so is "
            f"unconstrained. Use ManifoldParameter({name}, manifold) to keep the constraint, or "
            f"{name}.detach() to drop it.",
            stacklevel=users_stacklevel(),
        )


def users_stacklevel() -> int:
    """The ``stacklevel`` at which our caller's warning points to the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch", "torchriemann"):
        frame, level = frame.f_back, level + 1
    return level


# A stored parameter may lie on one of Geoopt's manifolds, so a safe load must be allowed to build those.
_GEOOPT_MANIFOLDS = [
    member
    for member in vars(geoopt).values()
    if isinstance(member, type) and issubclass(member, geoopt.Manifold)
]
torch.serialization.add_safe_globals([unchecked, *_GEOOPT_MANIFOLDS])
