"""Every use of a name that torch keeps private. Check this file against each new release of torch.

Overriding a module's ``_load_from_state_dict`` or ``_save_to_state_dict`` is not among them: torch
documents those for subclasses.
"""

import contextlib
import ctypes
import functools
import gc
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

# One operation on a whole list of tensors, in place.
add_each_ = torch._foreach_add_
copy_each_ = torch._foreach_copy_
multiply_each_ = torch._foreach_mul_
norm_of_each = torch._foreach_norm  # but this one returns a list
# Given a truth value on a device and a message: the device stops if it is False, and nothing waits.
assert_on_device = torch._assert_async


# Transforms: torch.func, forward mode, and the older batching behind ``vectorize=True``.

in_func_transform = torch._C._are_functorch_transforms_active
is_wrapped_by_func_transform = torch._C._functorch.is_functorch_wrapped_tensor

_VECTORIZE = torch._C.DispatchKeySet(torch._C._dispatch_key_parse("VmapMode"))


def in_forward_mode() -> bool:
    """Whether a level of dual tensors is open."""
    return forward_ad._current_level >= 0


def forward_mode_enabled() -> contextlib.AbstractContextManager[Any]:
    """A context in which tangents propagate, also within the ``jvp`` of an ``autograd.Function``."""
    return forward_ad._set_fwd_grad_enabled(True)


def without_tangent(tensor: Tensor) -> Tensor:
    """The primal part of a dual tensor, even beneath levels of ``torch.vmap``."""
    functorch = torch._C._functorch
    if not functorch.is_batchedtensor(tensor):
        return forward_ad.unpack_dual(tensor).primal
    level, dim = functorch.maybe_get_level(tensor), functorch.maybe_get_bdim(tensor)
    return functorch._add_batch_dim(without_tangent(functorch.get_unwrapped(tensor)), dim, level)


def is_vectorized(tensor: Tensor) -> bool:
    """Whether ``tensor`` stands for a whole batch, under ``vectorize=True``."""
    return not torch.compiler.is_compiling() and torch._C._functorch.is_legacy_batchedtensor(tensor)


def vectorized_members(tensor: Tensor, level: int) -> Tensor:
    """The batch that ``tensor`` stands for, along dimension 0; one member if it lacks this ``level``."""
    return torch._remove_batch_dim(tensor, level, 1, 0)


def as_vectorized(members: Tensor, level: int) -> Tensor:
    """The inverse of :func:`vectorized_members`."""
    return torch._add_batch_dim(members.contiguous(), 0, level)


@contextlib.contextmanager
def outside_transforms() -> Iterator[None]:
    """A context whose operations neither ``torch.func`` nor ``vectorize=True`` sees."""
    with torch._C._DisableFuncTorch(), torch._C._ExcludeDispatchKeyGuard(_VECTORIZE):
        yield


# Tracers and tensor subclasses.

# As a subclass's ``__torch_function__``, this makes operations on it return plain tensors.
PLAIN_TORCH_FUNCTION = torch._C._disabled_torch_function_impl
subclass_handlers_disabled = torch._C.DisableTorchFunctionSubclass
# Given a subclass, data and requires_grad: a leaf of that class that shares the data's memory.
leaf_of_subclass = Tensor._make_subclass


def is_traced() -> bool:
    """Whether TorchScript's tracer or a dispatch mode, such as that of fake tensors, sees each operation."""
    return bool(torch._C._is_tracing() or torch._C._len_torch_dispatch_stack())


def is_dispatched_in_python(tensor: Tensor) -> bool:
    """True of fake tensors, and of others without memory of their own."""
    return torch._C._dispatch_keys(tensor).has(torch._C.DispatchKey.Python)


def saved_without_hooks(node: Any, name: str) -> Any:
    """A tensor that a node of autograd's graph has saved; None if hooks hold it, as under a checkpoint.

    It is always None in torch 2.8, which does not tell whether they do.
    """
    has_hooks = getattr(getattr(node, f"_raw_saved_{name}"), "unpack_hook", True) is not None
    try:
        return None if has_hooks else getattr(node, f"_saved_{name}")
    except RuntimeError:  # it is freed or overwritten, which matters only if a backward pass reaches the node
        return None


def replace_saved(node: Any, name: str, tensor: Tensor) -> None:
    """Have the node's backward pass use ``tensor`` in place of what it has saved."""
    getattr(node, f"_raw_saved_{name}").register_hooks(lambda _: tensor, lambda kept: kept)


def is_lazy_zero(tensor: Tensor) -> bool:
    """True of the zeros without memory that autograd gives for some derivatives, as for that of ``sgn``."""
    return tensor._is_zerotensor()


def pull_back(result: Tensor, leaves: Sequence[Tensor], cotangent: Tensor) -> Sequence[Tensor | None]:
    """``torch.autograd.grad``, which keeps the graph. That would import SymPy only to compare two shapes."""
    if torch.overrides.has_torch_function((result, *leaves)):
        return torch.autograd.grad(result, leaves, cotangent, retain_graph=True, allow_unused=True)
    return torch.autograd.graph._engine_run_backward(
        (result,), (cotangent,), True, False, tuple(leaves), True, accumulate_grad=False
    )


def add_param_group(optimizer: torch.optim.Optimizer, group: dict[str, Any]) -> None:
    """``Optimizer.add_param_group``, without the second that it takes to import a compiler nobody uses."""
    method = torch.optim.Optimizer.add_param_group
    (method if "torch._dynamo" in sys.modules else getattr(method, "__wrapped__", method))(optimizer, group)


def import_compiler() -> None:
    """Import it now, and collect the reference cycles that this leaves through the frames of all callers.

    This is for code that would import it in any case. The cycles would keep the callers' data alive.
    """
    if "torch._dynamo" not in sys.modules:
        importlib.import_module("torch._dynamo")
        gc.collect()


# Precision.


def has_reduced_float32() -> bool:
    """Whether float32 products may round to TF32 or bfloat16. The public way to ask is far slower."""
    if _precision_of is None:  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    full = "none", "ieee"
    return _precision_of("cuda", "matmul") not in full or _precision_of("mkldnn", "matmul") not in full


_precision_of = getattr(torch._C, "_get_fp32_precision_getter", None)


# Threads.


@functools.cache
def own_thread_limiter() -> Callable[[], None] | None:
    """A function after which the thread that calls it runs torch's operations on one core.

    torch's own setting holds for the whole process. The libraries beneath it also have one for each thread,
    which ends with that thread. The result is None where those cannot be reached.
    """
    names = ["omp_set_num_threads"] + ["MKL_Set_Num_Threads_Local"] * torch.backends.mkl.is_available()
    try:
        library = ctypes.CDLL(torch._C.__file__)
        setters = [getattr(library, name) for name in names]
    except (OSError, AttributeError):
        return None

    def limit() -> None:
        torch.get_num_threads()  # torch would otherwise set this thread's count afresh at its first operation
        for setter in setters:
            setter(1)

    return limit


# What operators, tensors and modules know of themselves.

# The code of the frame that detaches a module's parameters for its state dict.
SAVING_STATE = torch.nn.Module._save_to_state_dict.__code__


def default_arguments(op: Any) -> list[Any]:
    """The default of each argument of an operator's overload; None where there is none."""
    return [argument.default_value for argument in op._schema.arguments]


def function_behind(node: Any) -> type | None:
    """The ``autograd.Function`` that made a node of the graph; None for torch's own operations."""
    return getattr(node, "_forward_cls", None)


def write_count(tensor: Tensor) -> int:
    """How often ``tensor`` has been changed in place. Tensors of inference mode do not count, and give 0."""
    return 0 if tensor.is_inference() else tensor._version


def viewed_tensor(tensor: Tensor) -> Tensor | None:
    """The tensor that ``tensor`` is a view of, if any."""
    return tensor._base


def uncoalesced_parts(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and values of a COO tensor, whether or not it is marked as coalesced."""
    return matrix._indices(), matrix._values()


def own_buffers(module: torch.nn.Module) -> dict[str, Tensor | None]:
    """By name, without those of submodules. This is several times faster than ``named_buffers``."""
    return module._buffers


def own_parameters(module: torch.nn.Module) -> dict[str, Any]:
    """By name, without those of submodules, and whatever parametrizations have made of the attributes."""
    return module._parameters


def own_submodules(module: torch.nn.Module) -> dict[str, Any]:
    """By name, and only the direct ones."""
    return module._modules


def has_load_hooks(module: torch.nn.Module) -> bool:
    """Whether a hook may rewrite the module's entries of a state dict before they are loaded."""
    return bool(module._load_state_dict_pre_hooks)


def state_metadata(state_dict: Any) -> dict[str, Any]:
    """What a state dict records about each module, by the module's path. A plain dict has none."""
    return getattr(state_dict, "_metadata", {})
