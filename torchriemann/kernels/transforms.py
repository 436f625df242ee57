"""What an ``autograd.Function`` needs in order to work under all of torch's transforms.

``vectorize=True`` and ``is_grads_batched=True`` batch by an older mechanism than ``torch.vmap``. It has no
rule for ``unflatten``, ``einsum`` or ``detach``, so derivatives are written without them.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._torch_internals import (
    as_vectorized,
    forward_mode_enabled,
    in_forward_mode,
    in_func_transform,
    is_dispatched_in_python,
    is_lazy_zero,
    is_vectorized,
    outside_transforms,
    vectorized_members,
    without_tangent,
)


def beneath_vectorize(function: Callable[[Tensor], Tensor], tensor: Tensor, level: int = 1) -> Tensor:
    """``function(tensor)``, with any batches of ``vectorize=True`` as real leading dimensions.

    A batched tensor has no memory to give a kernel, and hides its history from an ``autograd.Function``,
    which would then be left out of the graph.
    """
    if not is_vectorized(tensor):
        return function(tensor)
    members = vectorized_members(tensor, level)
    results = beneath_vectorize(function, members, level + 1)
    if len(members) == 1:  # the tensor is batched only at other levels, or its batch has one member
        return results[0]
    return as_vectorized(results, level)


def with_leading_dims(tensor: Tensor, ndim: int) -> Tensor:
    """``tensor`` with at least ``ndim`` dimensions, by ones in front.

    ``beneath_vectorize`` puts its batches first. In a tensor with fewer dimensions than another argument,
    they would be broadcast against that argument's own batch.
    """
    if tensor.ndim >= ndim:
        return tensor
    return tensor.reshape((1,) * (ndim - tensor.ndim) + tensor.shape)


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative of ``tensor`` may be wanted. ``requires_grad`` knows nothing of forward mode."""
    return tensor.requires_grad or in_forward_mode()


def are_plain_memory(first: Tensor, *others: Tensor) -> bool:
    """Whether a kernel may read these tensors directly, which no tracer, transform or derivative would see.

    They must also share a device, and be all float32 or all float64.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or in_func_transform() or in_forward_mode():
        return False
    records_gradients = torch.is_grad_enabled()
    return first.dtype in (torch.float32, torch.float64) and all(
        (tensor.dtype, tensor.device) == (first.dtype, first.device)
        and not (records_gradients and tensor.requires_grad)
        and not (
            tensor.is_meta or is_vectorized(tensor) or is_dispatched_in_python(tensor) or is_lazy_zero(tensor)
        )
        for tensor in (first, *others)
    )


@contextlib.contextmanager
def outer_tangents(ctx: Any) -> Iterator[list[Any]]:
    """A context for the body of a ``jvp``, which yields the saved tensors.

    torch turns forward mode off there, so that ``jacfwd(jacfwd(f))`` would silently lose terms. This turns
    it on again, for tensors stripped of the tangent that is being computed.
    """
    if not in_func_transform():  # nothing else nests forward mode
        yield list(ctx.saved_tensors)
        return
    with forward_mode_enabled():
        yield [None if saved is None else without_tangent(saved) for saved in ctx.saved_tensors]


@contextlib.contextmanager
def constants() -> Iterator[None]:
    """A context for making tensors that no transform should see: seeded draws, a sparse matrix's arrays."""
    if torch.compiler.is_compiling():
        yield
        return
    with outside_transforms():
        yield
