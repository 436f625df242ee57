"""Small formulas that the manifolds' metrics and distances share."""

import torch
from torch import Tensor

from .._complex import real_dot, real_products


def ambient(u: Tensor) -> Tensor:
    """The lowering of the ambient metric."""
    return u


def dot(u: Tensor, v: Tensor) -> Tensor:
    """The inner product along the last dimension, which is kept."""
    if u.ndim == v.ndim == 1:
        return real_dot(u, v)[None]
    return real_products(u, v).sum(-1, keepdim=True)


def keep_dims(value: Tensor, ndim: int, keepdim: bool) -> Tensor:
    """One ``value`` for each point, followed by a point's ``ndim`` dimensions as ones if ``keepdim``."""
    return value.reshape(value.shape + (1,) * ndim) if keepdim else value


def safe_sqrt(square: Tensor) -> Tensor:
    """A square root whose derivative at zero is zero."""
    zero = square <= 0
    # The root must not see a zero at all, since autograd would multiply its infinite slope by 0.
    return torch.where(zero, 0, torch.where(zero, 1, square).sqrt())


def nan_if_infinite(square: Tensor) -> Tensor:
    """For a squared length. Dividing by an infinite one would give zeros, which pass for a sound result."""
    return square + 0 * square.detach()
