"""Telling and factoring positive definite matrices."""

import torch
from torch import Tensor

from .._torch_internals import in_func_transform
from .checked_eigh import refuse


def is_positive_definite(A: Tensor) -> Tensor:
    """For each matrix of a batch. A pivot that is only rounding does not count as positive."""
    return _has_clear_pivots(A, *torch.linalg.cholesky_ex(A))


def cholesky(A: Tensor, what: str, *, strict: bool = False) -> Tensor:
    """The lower factors of a batch; ``what`` names the matrices in the error.

    Where reading the verdict would mean waiting for a device, a failed factor is NaN instead. ``strict``
    is for a matrix that is factored once: it always raises, also if a pivot is only rounding.
    """
    factor, info = torch.linalg.cholesky_ex(A)
    if strict:
        has_failed = ~_has_clear_pivots(A, factor, info)
    elif A.is_cpu and not in_func_transform():
        has_failed = info != 0
    else:  # a device would make us wait, and vmap cannot branch on a value
        return torch.where(info[..., None, None] == 0, factor, torch.nan)
    refuse(has_failed, f"{what} must be positive definite", "Add a small multiple of the identity.")
    return factor


def _has_clear_pivots(A: Tensor, factor: Tensor, info: Tensor) -> Tensor:
    # A squared pivot is a diagonal entry less up to n terms, each of which may be rounded at that size.
    rounding = A.shape[-1] * torch.finfo(A.dtype).eps * A.diagonal(dim1=-2, dim2=-1).real
    return (info == 0) & (factor.diagonal(dim1=-2, dim2=-1).real.square() > rounding).all(-1)
