"""Refusing points off the manifold, in methods that also run inside costs.

A formula for a distance gives some number for any tensor. The test that guards it must be loose, since
finite differences step off the manifold; cheap; and able to run under every transform and on any device.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._dtypes import widened
from .._torch_internals import in_func_transform, is_traced
from ..kernels.registry import LIBRARY

# A central difference steps this power of eps, beside a point's norm: its truncation error, the square of
# the step, then equals its rounding error, eps over the step.
DIFFERENCE_POWER = 1 / 3
# Wider stencils take a few such steps.
DIFFERENCE_STEPS = 4
# In any dtype, a point may have come from a table of three decimals or from a step of 1e-3.
LEAST_SLACK = 2e-3
# However coarse the dtype or large the point, a unit vector that is off by this much is a mistake.
MOST_SLACK = 0.25

_TRUSTED = ContextVar("trusted", default=False)


class OffManifold(ValueError, torch.linalg.LinAlgError):
    """A tensor is not a point of the manifold. Line searches take it as a step too far."""


def difference_step(dtype: torch.dtype) -> float:
    """How far finite differences may move a point, as a share of its norm."""
    eps = torch.finfo(dtype if dtype.is_floating_point or dtype.is_complex else torch.float64).eps
    return min(DIFFERENCE_STEPS * eps**DIFFERENCE_POWER, MOST_SLACK)


def slack(dtype: torch.dtype) -> float:
    """How far a point may be from its manifold, as a share of its norm."""
    return max(difference_step(dtype), LEAST_SLACK)


def measurable(x: Tensor) -> Tensor:
    """``x`` without a history, in a dtype that is fine enough to measure it in."""
    return widened(Tensor.detach(x))


def allows_complex(manifold: geoopt.Manifold) -> bool:
    """Among Geoopt's manifolds, only flat space does."""
    return getattr(manifold, "allows_complex", isinstance(manifold, geoopt.Euclidean))


def check_field(name: str, x: Tensor, manifold: geoopt.Manifold) -> None:
    """Refuse a complex ``x`` if the manifold's formulas are for real points."""
    if x.is_complex() and not allows_complex(manifold):
        raise TypeError(
            f"{name} is complex, but points of the {manifold.name} manifold are real. Use a real dtype, or "
            "one of Euclidean, Sphere, Stiefel, Grassmann and SPD."
        )


@contextlib.contextmanager
def trusting_points() -> Iterator[None]:
    """Skips the tests, for a loop over points that have passed them once."""
    token = _TRUSTED.set(True)
    try:
        yield
    finally:
        _TRUSTED.reset(token)


def points_are_trusted() -> bool:
    """Whether we are inside :func:`trusting_points`. The compiler cannot read that, so it always tests."""
    return not torch.compiler.is_compiling() and _TRUSTED.get()


def refuse_off(value: Tensor, off: Tensor, name: str, manifold: Any) -> Tensor:
    """``value``, unless the argument ``name`` is ``off`` the manifold somewhere in its batch.

    On the CPU that raises. Elsewhere an error would mean waiting for the device, and an exported graph
    has no way to raise, so those members of ``value`` become NaN.
    """
    if can_be_read(off) and not off.any():
        return value
    can_raise = off.is_cpu and not (torch.compiler.is_exporting() or torch.jit.is_tracing())
    if can_raise:  # using the operator's result keeps the compiler from dropping it
        off = torch.ops.torchriemann.refuse_off(off, name, str(manifold.name), manifold._requirement)
    off_entries = off.reshape(off.shape + (1,) * (value.ndim - off.ndim))
    return torch.where(off_entries, torch.nan, value)


def can_be_read(tensor: Tensor) -> bool:
    """False where a device, a transform or a tracer stands between Python and the values."""
    if torch.compiler.is_compiling() or not tensor.is_cpu or in_func_transform():
        return False
    return not is_traced()


def frobenius(matrices: Tensor) -> Tensor:
    """The Frobenius norm of each matrix."""
    return torch.linalg.vector_norm(matrices, dim=(-2, -1))


def raise_if_off(off: Tensor, name: str, manifold: str, requirement: str) -> None:
    """Raise, naming the first point that is ``off``."""
    if not off.any():
        return
    index = off.nonzero()[0].tolist()
    which = name
    if index:
        which += f" at index {index[0] if len(index) == 1 else tuple(index)}"
    raise OffManifold(
        f"{which} is not on the {manifold} manifold: {requirement}. Use manifold.projx({name})."
    )


def _raise_in_operator(off: Tensor, name: str, manifold: str, requirement: str) -> Tensor:
    raise_if_off(off, name, manifold, requirement)
    return off.clone()  # an operator may not return its own input


def _raise_under_vmap(info: Any, dims: Any, off: Tensor, *words: str) -> tuple[Tensor, int]:
    return torch.ops.torchriemann.refuse_off(off.movedim(dims[0], 0), *words), 0


# As an operator, the test runs on the real values under vmap and inside a compiled graph.
LIBRARY.define("refuse_off(Tensor off, str name, str manifold, str requirement) -> Tensor")
LIBRARY.impl("refuse_off", _raise_in_operator, "CompositeExplicitAutograd")
torch.library.register_fake("torchriemann::refuse_off", lambda off, *_: torch.empty_like(off), lib=LIBRARY)
torch.library.register_vmap("torchriemann::refuse_off", _raise_under_vmap, lib=LIBRARY)
