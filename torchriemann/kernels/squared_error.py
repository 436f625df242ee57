"""Sends the derivatives of a CP decomposition to a kernel, where calls to torch would cost more than they do.

``manifolds/cp_least_squares.py`` makes the tables, and has the same formulas in torch.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import torch
from torch import Tensor

from . import compiled
from .geometry import MOST_FACTORS
from .transforms import are_plain_memory

# Beyond this many multiplications in the factors' Gram matrices, BLAS is faster.
MOST_WORK = 2**19


def serves(lengths: Sequence[int], x: Tensor, data: Tensor) -> bool:
    """Whether the kernel can read this point and the tables of ``data``, and is the faster way."""
    is_small = len(lengths) <= MOST_FACTORS and x.numel() * x.shape[1] <= MOST_WORK
    return is_small and compiled.native is not None and x.is_cpu and are_plain_memory(x, data)


def derivative(
    lengths: Sequence[int], x: Tensor, tables: Mapping[tuple[int, int], Tensor], u: Tensor | None = None
) -> tuple[Tensor, float]:
    """The Hessian times ``u``, from the tables of all pairs of modes.

    Without ``u``, the tables must be those of neighbouring modes alone. The result is then the gradient, and
    the number is what the point adds to the data's squared size.
    """
    out = x.new_empty(x.shape)
    call = compiled.Call(x.dtype == torch.float32, x.shape[1], len(lengths), *lengths)
    for array in (*map(tables.get, combinations(range(len(lengths)), 2)), x, u):
        call.add_array(array, x.dtype)
    call.add_address(out)
    return out, compiled.native.squared_error(*call.arguments)
