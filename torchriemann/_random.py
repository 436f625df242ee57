"""Random draws, which are the same for one seed wherever the data lives.

They are made on the generator's device, by default the CPU, and then moved.
"""

import contextlib
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor


def device_of(generator: Generator | None) -> torch.device:
    if generator is None:
        return torch.device("cpu")
    if not isinstance(generator, Generator):
        raise TypeError(
            f"generator must be a torch.Generator or None, got {type(generator).__name__}. "
            "Use torch.Generator().manual_seed(seed)."
        )
    return generator.device


def normal(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """Every real number is standard normal: both parts of a complex entry are, unlike in ``torch.randn``."""
    if like.is_complex():
        return torch.view_as_complex(normal((*shape, 2), like.real, generator))
    dtype = torch.promote_types(like.dtype, torch.float32)
    return torch.randn(tuple(shape), dtype=dtype, device=device_of(generator), generator=generator).to(like)


def integers(high: int, shape: Sequence[int], generator: Generator | None) -> Tensor:
    return torch.randint(high, tuple(shape), device=device_of(generator), generator=generator)


def permutation(count: int, generator: Generator | None) -> Tensor:
    return torch.randperm(count, device=device_of(generator), generator=generator)


def signs(shape: Sequence[int], generator: Generator | None) -> Tensor:
    return integers(2, shape, generator).to(torch.int8) * 2 - 1


def seeded(seed: int) -> Generator:
    return Generator(device="cpu").manual_seed(seed)


def draw_seed(generator: Generator | None) -> int:
    return int(integers(2**62, (), generator))


def as_generator(random_state: Any) -> Generator | None:
    """The generator behind a scikit-learn style ``random_state``; None is torch's global one."""
    if random_state is None or isinstance(random_state, Generator):
        return random_state
    if isinstance(random_state, np.random.RandomState):
        return seeded(int(random_state.randint(2**31)))
    if isinstance(random_state, np.random.Generator):
        return seeded(int(random_state.integers(2**62)))
    if isinstance(random_state, Integral) and 0 <= int(random_state) < 2**64:
        return seeded(int(random_state))
    raise ValueError(
        f"random_state must be None, a seed from 0 up, or a torch or NumPy generator, got {random_state!r}."
    )


def irregular_signs(count: int, like: Tensor) -> Tensor:
    """Fixed signs without a pattern, for which no generator's state is spent."""
    return signs([count], seeded(0)).to(like)


class Snapshot:
    """The state of torch's global generators for the CPU and for ``device``."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.states = device, [torch.get_rng_state()]
        self.backend = None if device.type in ("cpu", "meta") else getattr(torch, device.type, None)
        if self.backend is not None and hasattr(self.backend, "get_rng_state"):
            self.states.append(self.backend.get_rng_state(device))

    def is_current(self) -> bool:
        """Whether nothing has been drawn since."""
        return all(map(torch.equal, self.states, Snapshot(self.device).states))

    def _restore(self) -> None:
        torch.set_rng_state(self.states[0])
        if self.backend is not None and len(self.states) > 1:
            self.backend.set_rng_state(self.states[1], self.device)

    @contextlib.contextmanager
    def replayed(self) -> Iterator[None]:
        """Repeat the draws that followed the snapshot, and leave no trace of them."""
        now = Snapshot(self.device)
        self._restore()
        try:
            yield
        finally:
            now._restore()
