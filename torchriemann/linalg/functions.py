"""Functions of symmetric matrices, with correct derivatives at repeated eigenvalues."""

from typing import Any

import torch
from torch import Tensor


def sym(A: Tensor) -> Tensor:
    return (A + A.mT) / 2


class _Lyapunov(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor, C: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(A)
        return vectors @ (vectors.mT @ C @ vectors / (values[..., None] + values[..., None, :])) @ vectors.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        A, S = ctx.saved_tensors
        pulled = lyapunov(A, grad)
        return -sym(pulled @ S.mT + S.mT @ pulled), pulled


def lyapunov(A: Tensor, C: Tensor) -> Tensor:
    """The ``S`` with ``A S + S A = C``, for positive definite ``A``."""
    return _Lyapunov.apply(A, C)


class _Sqrt(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(A)
        return (vectors * values.sqrt()[..., None, :]) @ vectors.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return lyapunov(ctx.saved_tensors[0], sym(grad))


def sqrtm(A: Tensor) -> Tensor:
    return _Sqrt.apply(A)
