"""Matrix functions and exact products as operators, which a compiled or exported graph holds whole.

An operator runs on real values, so it can check its input. Nor can autocast reach inside, even if
``backward`` is called within autocast.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._precision import full_precision
from ..kernels.registry import LIBRARY, define
from .checked_eigh import checked_eigh
from .scalar_functions import named
from .spectrum import Spectrum, sym


def _eigenpairs(A: Tensor, name: str, exponent: float) -> tuple[Tensor, Tensor]:
    f = named(name, exponent)
    values, vectors = checked_eigh(A, f.name, f.domain)
    return values.contiguous(), vectors.contiguous()


def _function(A: Tensor, name: str, exponent: float) -> tuple[Tensor, Tensor, Tensor]:
    with full_precision(A):
        values, vectors = _eigenpairs(A, name, exponent)
        value = Spectrum(named(name, exponent), A.detach(), (values, vectors)).value
    return value.contiguous(), values, vectors


def _derivative(values: Tensor, vectors: Tensor, G: Tensor, name: str, exponent: float) -> Tensor:
    with full_precision(G):
        return Spectrum(named(name, exponent), vectors, (values, vectors)).derivative(G.detach()).contiguous()


def _keep_eigenpairs(ctx: Any, inputs: tuple[Tensor, str, float], output: tuple[Tensor, ...]) -> None:
    A, *ctx.which = inputs
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(A, *output[1:])


def _pull_back(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, None, None]:
    A, values, vectors = ctx.saved_tensors
    if torch.is_grad_enabled():  # for a second derivative, which no compiler takes
        return Spectrum(named(*ctx.which), A, (values, vectors)).derivative(sym(grad)), None, None
    return (
        torch.ops.torchriemann.matrix_function_derivative(values, vectors, sym(grad), *ctx.which),
        None,
        None,
    )


def _register(schema: str, kernel: Any, shapes: Any) -> Any:
    name = LIBRARY.define(schema)
    LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    op = getattr(torch.ops.torchriemann, name).default
    torch.library.register_fake(op, shapes, lib=LIBRARY)
    return op


# Gives f(A) for a symmetric A, and its eigenvalues and eigenvectors. ``scalar_functions.named`` gives f.
matrix_function = _register(
    "matrix_function(Tensor A, str name, float exponent) -> (Tensor, Tensor, Tensor)",
    _function,
    lambda A, *_: (A.new_empty(A.shape), A.real.new_empty(A.shape[:-1]), A.new_empty(A.shape)),
)
_register(
    "matrix_function_derivative(Tensor values, Tensor vectors, Tensor G, str name, float exponent) -> Tensor",
    _derivative,
    lambda values, vectors, *_: vectors.new_empty(vectors.shape),
)
torch.library.register_autograd(matrix_function, _pull_back, setup_context=_keep_eigenpairs, lib=LIBRARY)


def _product(A: Tensor, B: Tensor) -> Tensor:
    with full_precision(A):
        return (A @ B).contiguous()


def _product_shape(A: Tensor, B: Tensor) -> Tensor:
    return A.new_empty((*torch.broadcast_shapes(A.shape[:-2], B.shape[:-2]), A.shape[-2], B.shape[-1]))


def _product_backward(
    arguments: Sequence[Any], needed: Sequence[bool], grads: Sequence[Tensor]
) -> Mapping[int, Tensor]:
    (A, B), (grad,) = arguments, grads
    factors = (grad, B.mT), (A.mT, grad)
    return {i: _exact_product(*factors[i]).sum_to_size(arguments[i].shape) for i in (0, 1) if needed[i]}


def _batch_of_products(op: Any, arguments: Sequence[Any], mapped: Sequence[bool]) -> Tensor:
    """The batch of ``torch.vmap`` goes before all dimensions that either factor has."""
    pairs = list(zip(arguments, mapped, strict=True))
    ndim = max(part.ndim - is_mapped for part, is_mapped in pairs)
    widened = (slice(None), *[None] * ndim)
    return op(*(part[widened[: ndim + 2 - part.ndim]] if is_mapped else part for part, is_mapped in pairs))


_exact_product = define(
    "exact_product(Tensor A, Tensor B) -> Tensor",
    _product,
    _product_shape,
    _product_backward,
    _batch_of_products,
)


def exact_product(A: Tensor, B: Tensor) -> Tensor:
    """``A @ B`` for matrices, at the precision of their dtype, in its derivatives too.

    An export or a trace gets the plain product, which other runtimes know.
    """
    if torch.compiler.is_exporting() or torch.jit.is_tracing():
        with full_precision(A):
            return A @ B
    return _exact_product(A, B)
