"""The Lyapunov equation ``A S + S A = C``, with correct derivatives at repeated eigenvalues of ``A``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._precision import exact_backward
from ..kernels.transforms import beneath_vectorize, outer_tangents, with_leading_dims
from .checked_eigh import checked_eigh
from .definite import cholesky
from .spectrum import sym

# Off the CPU, equations are solved as plain linear systems while those have at most this many entries in all:
# one 22 x 22 equation, or 3,000 of 3 x 3. That needs no ``eigh``, which waits for the device.
SYSTEM_ENTRIES = 2**18


def lyapunov(A: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from ``C`` to the ``S`` with ``A S + S A = C``, for positive definite ``A``."""
    if not A.is_cpu and 0 < A.numel() * A.shape[-1] ** 2 <= SYSTEM_ENTRIES:
        return _by_one_system(A)
    values, vectors = checked_eigh(A, "A Lyapunov equation", "positive")
    return lambda C: _solve(A, C, values, vectors)


def _by_one_system(A: Tensor) -> Callable[[Tensor], Tensor]:
    """The system's matrix is the Kronecker sum of ``A`` with itself. If that has no factor, ``S`` is NaN."""
    n = A.shape[-1]
    identity = torch.eye(n, dtype=A.dtype, device=A.device)
    on_rows = A[..., :, None, :, None] * identity[:, None, :]
    on_columns = identity[:, None, :, None] * A.conj()[..., None, :, None, :]
    factor = cholesky((on_rows + on_columns).flatten(-4, -3).flatten(-2), "A Lyapunov equation")
    identity = torch.eye(n * n, dtype=A.dtype, device=A.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)

    def solve(C: Tensor) -> Tensor:
        flat = C.reshape(*C.shape[:-2], 1, n * n) @ inverse.mT @ inverse.conj()
        return flat.reshape(*flat.shape[:-2], n, n)

    return solve


def _solve(A: Tensor, C: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    C = with_leading_dims(C, A.ndim)
    return beneath_vectorize(lambda members: _Lyapunov.apply(A, members, values, vectors), C)


class _Lyapunov(torch.autograd.Function):
    """Solves in the eigenvectors of ``A``. Each derivative is another solve, so theirs are never taken."""

    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor, C: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
        sums = values[..., None] + values[..., None, :]
        return vectors @ (vectors.mH @ C @ vectors / sums) @ vectors.mH

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        A, _, values, vectors = inputs
        ctx.save_for_backward(A, output, values, vectors)
        ctx.save_for_forward(A, output, values, vectors)

    @staticmethod
    @exact_backward
    def backward(ctx: Any, grad: Tensor) -> Any:
        A, S, values, vectors = ctx.saved_tensors
        pulled = _solve(A, grad, values, vectors)
        return -sym(pulled @ S.mH + S.mH @ pulled), pulled, None, None

    @staticmethod
    def jvp(ctx: Any, dA: Tensor, dC: Tensor, *_: Any) -> Tensor:
        with outer_tangents(ctx) as (A, S, values, vectors):
            return _solve(A, dC - sym(dA) @ S - S @ sym(dA), values, vectors)
