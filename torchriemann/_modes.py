"""Keeps the caller's autograd and precision modes out of a fit."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import TypeVar

import torch

from ._precision import AUTOCASTING, callers_float32, full_float32, without_autocast

T = TypeVar("T")


@contextmanager
def plain_torch() -> Iterator[None]:
    """No gradients are recorded, but a solver may turn them on, and no product loses precision."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(full_float32())
        stack.enter_context(without_autocast())
        yield


def in_present_modes(items: Iterable[T]) -> Callable[[], Iterator[T]]:
    """A function that iterates ``items`` in the modes that hold now: they may run the caller's model."""
    is_inference = torch.is_inference_mode_enabled()
    dtypes = {kind: torch.get_autocast_dtype(kind) for kind in AUTOCASTING if torch.is_autocast_enabled(kind)}

    @contextmanager
    def modes() -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(callers_float32())
            if is_inference:
                stack.enter_context(torch.inference_mode())
            for device_type, dtype in dtypes.items():
                stack.enter_context(torch.autocast(device_type, dtype))
            yield

    def iterate() -> Iterator[T]:
        with modes():
            iterator = iter(items)
        while True:
            with modes():
                following = list(islice(iterator, 1))
            if not following:
                return
            yield following.pop()

    return iterate
