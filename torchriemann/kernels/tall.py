"""The two products that manifolds of ``n x p`` frames spend their time in.

The compiled forms serve plain CPU matrices that need no derivative: tall and narrow ones, and wider ones in a
product with themselves. torch serves the rest.
"""

import torch
from torch import Tensor

from . import compiled
from .transforms import are_plain_memory

# The shapes for which the compiled form is used. A row must fill a vector register, which holds up to 16
# numbers. BLAS spends its time on packing only if the matrix is narrow, and a short one is soon done.
FEWEST_ROWS = 1024
FEWEST_COLUMNS = 16
MOST_COLUMNS = 48
# A product with itself needs only one triangle. That pays from so many columns on, while the copy that it
# packs has at most so many entries.
FEWEST_OWN_COLUMNS = 128
MOST_PACKED = 2**20


def _compiled_serves(x: Tensor, *others: Tensor) -> bool:
    if x.ndim != 2 or x.shape[0] < FEWEST_ROWS or not FEWEST_COLUMNS <= x.shape[1] <= MOST_COLUMNS:
        return False
    return compiled.native is not None and x.is_cpu and are_plain_memory(x, *others)


def _run(x: Tensor, u: Tensor | None, small: Tensor | None, out: Tensor) -> Tensor:
    """``x' u`` if there is no ``small``; else ``x @ small``, plus ``u`` if there is one."""
    call = compiled.Call(x.dtype == torch.float32, *x.shape)
    for array in (x, u, small):
        call.add_array(array, x.dtype)
    call.add_address(out)
    compiled.native.tall_product(*call.arguments)
    return out


def _halving_serves(x: Tensor) -> bool:
    if x.ndim != 2 or not x.is_cpu or compiled.native is None or not are_plain_memory(x):
        return False
    return x.shape[1] >= FEWEST_OWN_COLUMNS and 0 < x.numel() <= MOST_PACKED


def _self_overlap(x: Tensor) -> Tensor:
    x, out = x.resolve_neg(), x.new_empty(x.shape[1], x.shape[1])
    call = compiled.Call(x.dtype == torch.float32, *x.shape, *x.stride())
    call.add_address(x)
    call.add_address(out)
    compiled.native.self_overlap(*call.arguments)
    return out


def overlap(x: Tensor, u: Tensor) -> Tensor:
    """``x' u``, with the conjugate transpose."""
    if u is x and _halving_serves(x):
        return _self_overlap(x)
    if _compiled_serves(x, u) and u.shape == x.shape:
        return _run(x, u, None, x.new_empty(x.shape[1], x.shape[1]))
    return x.mH @ u


def times(x: Tensor, small: Tensor) -> Tensor:
    """``x @ small``."""
    if _compiled_serves(x, small) and small.shape == (x.shape[1], x.shape[1]):
        return _run(x, None, small, x.new_empty(x.shape))
    return x @ small


def minus_product(u: Tensor, x: Tensor, small: Tensor) -> Tensor:
    """``u - x @ small``, in one sweep where nothing is batched."""
    if _compiled_serves(x, u, small) and u.shape == x.shape and small.shape == (x.shape[1], x.shape[1]):
        return _run(x, u, -small, x.new_empty(x.shape))
    if u.ndim == x.ndim == small.ndim == 2:
        return torch.addmm(u, x, small, alpha=-1)
    return u - x @ small
