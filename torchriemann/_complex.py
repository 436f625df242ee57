"""Complex tensors as the real ones that they stand for. Each function leaves a real tensor as it is.

A complex space is a real one of twice the dimension, with the inner product ``Re(u^H v)``. Autograd's
gradient, ``df/dRe + i df/dIm``, is the Euclidean gradient in that sense.
"""

import torch
from torch import Tensor


def reals_in(dtype: torch.dtype) -> int:
    """The real numbers in one entry."""
    return 2 if dtype.is_complex else 1


def as_reals(z: Tensor) -> Tensor:
    """A complex tensor with a last dimension of 2, for the real and the imaginary part."""
    return torch.view_as_real(z.resolve_conj()) if z.is_complex() else z


def from_pairs(pairs: Tensor) -> Tensor:
    """The complex tensor whose parts lie along the last dimension. Unlike a view, it takes any strides."""
    return torch.complex(*pairs.unbind(-1))


def real_products(u: Tensor, v: Tensor) -> Tensor:
    """The terms of the inner product, entry by entry."""
    return (u.conj() * v).real if u.is_complex() or v.is_complex() else u * v


def squared_moduli(z: Tensor) -> Tensor:
    """Unlike the square of ``abs``, it has a second derivative at zero."""
    return as_reals(z).square().sum(-1) if z.is_complex() else z.square()


def real_dot(u: Tensor, v: Tensor) -> Tensor:
    """The inner product of two vectors."""
    return real_products(u, v).sum() if u.is_complex() or v.is_complex() else torch.dot(u, v)
