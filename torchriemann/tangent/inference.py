"""Autograd under ``torch.inference_mode()``, and on the tensors that were made there."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._torch_internals import import_compiler

T = TypeVar("T")


def recording() -> AbstractContextManager[Any]:
    """``torch.enable_grad()``, which also holds in inference mode."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else torch.enable_grad()


def ordinary(tensor: Tensor) -> Tensor:
    """``tensor`` in a form that autograd may save. A dense one shares its memory with the result."""
    if not tensor.is_inference():
        return tensor
    with torch.inference_mode(False), torch.no_grad():
        if tensor.layout != torch.strided or tensor.is_conj() or tensor.is_neg():
            return tensor.clone()
        empty = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
        return empty.set_(tensor.untyped_storage(), tensor.storage_offset(), tensor.shape, tensor.stride())


def is_inference_refusal(error: Exception) -> bool:
    """Torch gives these errors no class of their own."""
    return isinstance(error, RuntimeError) and "inference tensor" in str(error).lower()


def call_with_ordinary_tensors(name: str, function: Callable[..., T], *arguments: Any) -> T:
    """Call ``function``, with a stand-in for each inference tensor that it passes to torch."""
    import_compiler()
    try:
        # torch.compile cannot trace the stand-ins, and may return a wrong result if it tries.
        with torch.compiler.set_stance("force_eager"), _StandIns():
            return function(*arguments)
    except RuntimeError as error:
        if not is_inference_refusal(error):
            raise
        raise ValueError(
            f"{name} passes a tensor that was made under torch.inference_mode() to an autograd.Function, "
            "vmap or TorchScript, where autograd cannot use it. Make that tensor under torch.no_grad() "
            "instead, or clone() it outside inference mode."
        ) from error


class _StandIns(TorchFunctionMode):
    """Replaces the inference tensors among the arguments of every torch function."""

    def __init__(self) -> None:
        super().__init__()
        # One stand-in for each tensor lets autograd notice a write to what it has saved. Holding the tensor
        # keeps its id unique.
        self.known: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.is_inference_mode_enabled():  # the function has entered it itself
            return func(*args, **kwargs)
        return func(*self._replaced(args), **{key: self._replaced(value) for key, value in kwargs.items()})

    def _replaced(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._replaced, value))
        if not (isinstance(value, Tensor) and value.is_inference()):
            return value
        if id(value) not in self.known:
            self.known[id(value)] = value, ordinary(value)
        return self.known[id(value)][1]
