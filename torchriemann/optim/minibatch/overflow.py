"""Tells whether a step in place is safe from overflow, and undoes one that was not.

torch's optimizers write as they go, and a copy of all that they write would double their memory. But an
ordinary step cannot overflow: if a gradient's square is in range, a modest multiple of it is lost in the
rounding of the largest numbers. So a copy is made only for the rare step that is not ordinary.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..._complex import as_reals
from ..._dtypes import is_inexact, working_dtype
from ..._sharding import holds_on_all_ranks, own_part
from ..._torch_internals import norm_of_each, write_count
from ...manifolds.ledger import Ledger
from ..state import Group
from .batch import host_scalar

# The largest rate, decay or momentum of an ordinary step.
MILD = 1e3
# The norm of an ordinary tensor can be multiplied by this before its square overflows.
HEADROOM = 4
UNCHANGED = "Parameters and optimizer state are left as they were."


def has_mild_options(group: Group) -> bool:
    """Options that are tensors on a GPU count as mild, since reading them would wait."""
    numbers = [group.get(name) for name in ("lr", "weight_decay", "momentum")]
    readable = [number for number in numbers if not isinstance(number, Tensor) or number.is_cpu]
    divides_by_zero = (
        isinstance(eps := group.get("eps"), float | int) and eps < torch.finfo(torch.float32).tiny
    )
    return all(abs(number) <= MILD for number in readable if number is not None) and not divides_by_zero


def sizes_of_inputs(params: list[Any], group: Group, states: dict[Tensor, Any]) -> list[Tensor]:
    """Numbers that are all finite if what a step of these parameters adds to them is of an ordinary size."""
    tensors = [_entries(p.grad) for p in params]
    if group.get("weight_decay"):
        tensors += map(_entries, params)
    if group.get("momentum"):
        buffers = (states.get(p, {}).get("momentum_buffer") for p in params)
        tensors += [_entries(buffer) for buffer in buffers if buffer is not None]
    alike = defaultdict(list)
    for tensor in tensors:
        alike[tensor.device, tensor.dtype].append(tensor)
    sizes = []
    for (_, dtype), part in alike.items():
        largest = (
            torch.stack(norm_of_each(part)).amax() if len(part) > 1 else torch.linalg.vector_norm(part[0])
        )
        wide = working_dtype(dtype).to_real()
        sizes.append(largest.to(wide) * (HEADROOM * torch.finfo(wide).max ** 0.5))
    return sizes


def needs_backup(
    totals: list[Tensor],
    sizes: list[Tensor],
    groups: list[Group],
    written: list[Tensor],
    *,
    params: list[Tensor],
    loss: Any,
    error: Callable[[], ValueError],
) -> bool:
    """Whether a planned step may overflow on some rank. Raises if it holds a NaN or an infinity already.

    Args:
        totals: Numbers that are finite if the moves that we planned are.
        sizes: What :func:`sizes_of_inputs` gave for the steps that torch will take.
        groups: The groups of those steps.
        written: Their parameters, whose gradients are read only if the step is not ordinary.
        params: All of the optimizer's parameters, which tell the ranks that must agree.
        loss: What the closure returned.
        error: Makes the exception to raise.
    """
    if isinstance(loss, Tensor | float):
        totals = [*totals, _total_of_loss(loss)]
    if holds_on_all_ranks(all(map(has_mild_options, groups)) and all_finite(totals + sizes), params):
        return False
    grads = [p.grad for p in written if p.grad is not None]
    if not holds_on_all_ranks(_are_finite(totals + grads), params):
        raise error()
    return True


def _total_of_loss(loss: Tensor | float) -> Tensor:
    """A number that is finite if the loss is."""
    return own_part(loss).detach().sum() if isinstance(loss, Tensor) else host_scalar(loss)


def _entries(tensor: Tensor) -> Tensor:
    return tensor.coalesce().values() if tensor.is_sparse else own_part(tensor)


def _are_finite(tensors: Iterable[Tensor]) -> bool:
    """For the rare step: it waits for each tensor."""
    return all(_entries(tensor).isfinite().all() for tensor in tensors)


def all_finite(scalars: list[Tensor]) -> bool:
    """Waits once for each device."""
    by_device = defaultdict(list)
    for scalar in scalars:
        by_device[scalar.device].append(as_reals(scalar).sum() if scalar.is_complex() else scalar)
    read = [
        found if device.type == "cpu" else torch.stack(found).tolist() for device, found in by_device.items()
    ]
    return all(math.isfinite(number) for found in read for number in found)


class StateWatch:
    """Finds the moments that someone else has written, as by loading, and which so may hold anything."""

    def __init__(self) -> None:
        self._writes: dict[int, list[tuple[int, int]]] = {}

    def note(self, params: list[Tensor], states: dict[Tensor, Any]) -> None:
        """After a step."""
        self._writes.update((id(p), _writes_to(_moments(p, states))) for p in params)

    def totals(self, params: list[Tensor], states: dict[Tensor, Any]) -> list[Tensor]:
        """Numbers that are finite if those moments are. Most steps have none."""
        found = [(p, _moments(p, states)) for p in params]
        unseen = [moments for p, moments in found if _writes_to(moments) != self._writes.get(id(p))]
        parts = [as_reals(_entries(moment)) for moments in unseen for moment in moments]
        return [bound for part in parts if part.numel() for bound in part.aminmax()]


def _moments(p: Tensor, states: dict[Tensor, Any]) -> list[Tensor]:
    """Those tensors of an optimizer's state that have a floating number for each entry of ``p``."""
    tensors = [value for value in states.get(p, {}).values() if isinstance(value, Tensor)]
    return [tensor for tensor in tensors if tensor.shape == p.shape and is_inexact(tensor)]


def _writes_to(tensors: list[Tensor]) -> list[tuple[int, int]]:
    return [(id(tensor), write_count(tensor)) for tensor in tensors]


class Backup:
    """A copy of some parameters, and of an optimizer's state for them."""

    def __init__(self, params: list[Tensor], states: dict[Tensor, Any]) -> None:
        self.params, self.states = params, states
        self.values = [Tensor.detach(p).clone() for p in params]
        self.copies = [copy.deepcopy(states[p]) if p in states else None for p in params]

    def is_sound(self) -> bool:
        """Whether the parameters and their state are finite now."""
        moments = [value for p in self.params for value in self.states.get(p, {}).values()]
        return _are_finite(tensor for tensor in (*self.params, *moments) if isinstance(tensor, Tensor))

    def restore(self) -> None:
        for p, value, state in zip(self.params, self.values, self.copies, strict=True):
            p.copy_(value)
            self.states.pop(p, None)
            if state is not None:
                self.states[p] = state


def failure(
    optimizer: torch.optim.Optimizer, ledger: Ledger, loss: Any, aftermath: str | None = None
) -> ValueError:
    """The error for a step that cannot be taken, which names the most specific cause.

    Without an ``aftermath``, the optimizer's state must be that from before the step.
    """
    cause = "The step left the manifold or overflowed. Lower lr."
    if isinstance(loss, Tensor | float) and not _total_of_loss(loss).isfinite():
        cause = "The loss is NaN or infinite. Check the data and the model."
    for number, group in enumerate(optimizer.param_groups):
        for index, p in enumerate(group["params"]):
            if p.grad is None:
                continue
            name = ledger.names.get(id(p), f"{index} of group {number}")
            moments = [value for value in optimizer.state.get(p, {}).values() if isinstance(value, Tensor)]
            if not _are_finite([p.grad]):
                cause = f"The gradient of parameter {name} is NaN or infinite. Check the loss, or lower lr."
            elif aftermath is None and not _are_finite(moments):
                cause = (
                    f"The optimizer's state for parameter {name} holds NaN or infinity. Go back to an "
                    "earlier checkpoint, or start a new optimizer."
                )
    return ValueError(f"{cause} {aftermath or UNCHANGED}")
