"""Keeps float32 matrix products at their full precision, whatever torch is set to, and out of autocast.

Training scripts let them round to TF32 or bfloat16. That leaves three digits, on which no solver converges,
and points drift off their manifolds. The setting belongs to the process, so while one thread is inside
:func:`full_float32`, the others get full precision too.
"""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import torch

from ._torch_internals import has_reduced_float32

Function = TypeVar("Function", bound=Callable[..., Any])

AUTOCASTING = ("cpu", "cuda", "mps", "xpu")

# From torch 2.9 on each back end has a setting of its own, beside the older one for all.
_BACKENDS: list[Any] = []
if hasattr(torch.backends.cuda.matmul, "fp32_precision"):
    _BACKENDS = [torch.backends.cuda.matmul, cast(Any, torch.backends.mkldnn).matmul]


class _Setting(NamedTuple):
    overall: str | None  # None if the back ends contradict it, since torch then refuses to tell
    by_backend: list[str]

    @classmethod
    def current(cls) -> "_Setting":
        overall = None
        with contextlib.suppress(RuntimeError):
            overall = torch.get_float32_matmul_precision()
        return cls(overall, [backend.fp32_precision for backend in _BACKENDS])

    def apply(self) -> None:
        if self.overall is not None:
            torch.set_float32_matmul_precision(self.overall)
        for backend, precision in zip(_BACKENDS, self.by_backend, strict=True):
            backend.fp32_precision = "none"  # so that what was inherited stays inherited
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision

    def at_full(self) -> "_Setting":
        return _Setting(self.overall and "highest", ["ieee"] * len(_BACKENDS))


class _Guard:
    """Counts the contexts that are open in all threads. The last to close restores the caller's setting."""

    lock = threading.Lock()
    depth = 0
    callers: _Setting | None = None

    def __enter__(self) -> None:
        with self.lock:
            if self.depth == 0:
                self.callers = _Setting.current()
                self.callers.at_full().apply()
            self.depth += 1

    def __exit__(self, *error: Any) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0 and self.callers is not None:
                self.callers.apply()


_GUARD, _NOTHING = _Guard(), contextlib.nullcontext()


def _is_needed() -> bool:
    if torch.compiler.is_compiling():  # a graph is run under the caller's setting
        return False
    return _GUARD.depth > 0 or has_reduced_float32()


def full_float32() -> contextlib.AbstractContextManager[None]:
    """A context of full precision, which restores the caller's setting."""
    return _GUARD if _is_needed() else _NOTHING


def in_full_float32(function: Function) -> Function:
    """Makes ``function`` run in :func:`full_float32`."""

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        if not _is_needed():
            return function(*args, **kwargs)
        with _GUARD:
            return function(*args, **kwargs)

    return _named_like(function, guarded)


def _named_like(function: Function, wrapper: Any) -> Function:
    """torch.compile limits its compilations for each code object, so wrappers must not share one."""
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
    return cast(Function, wrapper)


def guard_methods(kind: type, names: Iterable[str]) -> None:
    """Keeps TF32 and autocast out of those of the named methods that the class itself defines."""
    for name in names:
        if inspect.isfunction(vars(kind).get(name)):
            setattr(kind, name, _as_geometry(vars(kind)[name]))


def _as_geometry(method: Function) -> Function:
    """An argument of half precision leaves autocast on, since only that lets it meet the wider ones."""

    @functools.wraps(method)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        is_cast = not torch.compiler.is_compiling() and any(map(torch.is_autocast_enabled, AUTOCASTING))
        if is_cast and not any(map(_is_half, (*args, *kwargs.values()))):
            with full_float32(), without_autocast():
                return method(*args, **kwargs)
        if not _is_needed():
            return method(*args, **kwargs)
        with _GUARD:
            return method(*args, **kwargs)

    return _named_like(method, guarded)


def _is_half(argument: Any) -> bool:
    return isinstance(argument, torch.Tensor) and argument.dtype in (torch.float16, torch.bfloat16)


@contextlib.contextmanager
def without_autocast() -> Iterator[None]:
    """On every device."""
    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, AUTOCASTING):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def with_callers_autocast(function: Any) -> Any:
    """``function``, to be run under the autocast that holds now. Anything else is returned as it is.

    Casts are not cached, since a solver moves the parameters between calls.
    """
    for kind in filter(torch.is_autocast_enabled, AUTOCASTING if callable(function) else ()):
        torch.clear_autocast_cache()
        function = torch.autocast(kind, torch.get_autocast_dtype(kind), cache_enabled=False)(function)
    return function


@contextlib.contextmanager
def callers_float32() -> Iterator[None]:
    """Directly within :func:`full_float32`, the caller's own setting again, to run their model in."""
    if _GUARD.depth != 1:  # another context needs full precision, perhaps in another thread
        yield
        return
    _GUARD.__exit__()
    try:
        yield
    finally:
        _GUARD.__enter__()


def is_autocast_on(like: Any) -> bool:
    """On the device of ``like``, or on the CPU if that is no tensor."""
    kind = _device_type(like)
    return torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)


def full_precision(like: Any) -> Any:
    """A context in which neither autocast nor TF32 touches the products of ``like``'s device."""
    if not is_autocast_on(like):
        return contextlib.nullcontext() if torch.compiler.is_compiling() else full_float32()
    kind = _device_type(like)
    return torch.autocast(kind, enabled=False) if torch.compiler.is_compiling() else _without_both(kind)


def _device_type(like: Any) -> str:
    return like.device.type if isinstance(like, torch.Tensor) else "cpu"


@contextlib.contextmanager
def _without_both(kind: str) -> Iterator[None]:
    with full_float32(), torch.autocast(kind, enabled=False):
        yield


def exact_backward(backward: Function) -> Function:
    """Runs the ``backward`` of an ``autograd.Function`` in :func:`full_precision`."""

    @functools.wraps(backward)
    def guarded(ctx: Any, grad: torch.Tensor) -> Any:
        with full_precision(grad):
            return backward(ctx, grad)

    return cast(Function, guarded)
