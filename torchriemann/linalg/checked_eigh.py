"""Eigendecompositions that check a function's domain, and keep the digits of channels in small units."""

from typing import Any

import torch
from torch import Tensor

from . import batched

# An eigenvalue below eps to this power, as a share of the largest, may have lost half its digits in eigh.
LOST_DIGITS_POWER = 1 / 2
# Diagonal entries this far apart mark channels in different units, and not just an ill-conditioned matrix.
MIXED_UNITS = 1e4
# A singular matrix may show an eigenvalue below zero: by this many roundings of the largest, for each row.
SINGULAR_ROUNDINGS = 8


class NotPositiveDefinite(ValueError, torch.linalg.LinAlgError):
    """A matrix lies outside a function's domain. Line searches take it as a step too far."""


def refuse(bad: Tensor, what: str, remedy: str) -> None:
    """Raise if any matrix of a batch is ``bad``, naming the first."""
    if not bad.any():
        return
    place = bad.nonzero()[0].tolist()
    which = "the matrix"
    if place:
        which += f" at index {place[0] if len(place) == 1 else tuple(place)}"
    raise NotPositiveDefinite(f"{what}, but {which} is not. {remedy}")


def checked_eigh(A: Tensor, name: str, domain: str = "real") -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues in ``domain``, and eigenvectors, with no derivative. Errors blame ``name``."""
    return _CheckedEigh.apply(A.detach(), name, domain)


class _CheckedEigh(torch.autograd.Function):
    """``eigh`` with a check of the domain; a function of its own so that the check survives vmap."""

    @staticmethod
    def forward(A: Tensor, name: str, domain: str) -> tuple[Tensor, Tensor]:
        if not A.is_cpu and A.numel() and (found := _if_ordinary(A, domain)) is not None:
            return found
        refuse(~A.isfinite().flatten(-2).all(-1), f"{name} needs finite input", "Remove NaN and infinity.")
        values, vectors = batched.eigh(A)
        if domain == "real" or A.shape[-1] == 0:
            return values, vectors
        _mend_mixed_units(A, values, vectors)
        _check_domain(values, name, domain)
        return values.clamp_min(0), vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, dims: Any, A: Tensor, name: str, domain: str) -> Any:
        return _CheckedEigh.apply(A.movedim(dims[0], 0), name, domain), (0, 0)


def _if_ordinary(A: Tensor, domain: str) -> tuple[Tensor, Tensor] | None:
    """The eigenpairs if no check has anything to say, which takes a GPU one wait beside that of ``eigh``."""
    values, vectors = batched.eigh(A.nan_to_num(0, 0, 0))
    is_ordinary = A.isfinite().all()
    if domain != "real":
        least = torch.finfo(A.dtype).eps ** LOST_DIGITS_POWER * values[..., -1]
        diagonal = A.diagonal(dim1=-2, dim2=-1).real
        has_one_unit = (values[..., 0] > 0) & (diagonal.amax(-1) <= MIXED_UNITS * diagonal.amin(-1))
        is_ordinary &= ((values[..., 0] > least.abs()) | has_one_unit).all()
    return (values, vectors) if is_ordinary else None


def _check_domain(values: Tensor, name: str, domain: str) -> None:
    lowest = values[..., 0]
    remedy = "Add a small multiple of the identity."
    if domain == "positive":
        refuse(lowest <= 0, f"{name} needs positive definite input", remedy)
    else:
        rounding = SINGULAR_ROUNDINGS * values.shape[-1] * torch.finfo(values.dtype).eps * values[..., -1]
        refuse(lowest < -rounding, f"{name} needs positive semidefinite input", remedy)


def _mend_mixed_units(A: Tensor, values: Tensor, vectors: Tensor) -> None:
    """Recompute, in place, the eigenpairs of positive definite matrices whose channels differ in units.

    ``eigh`` errs by ``eps`` times the largest eigenvalue, which swamps the small channels. A Cholesky factor
    does not depend on units and has half the range, and with the large channels first its SVD does better
    still (Demmel and Veselić).
    """
    has_lost_digits = values[..., 0] < torch.finfo(A.dtype).eps ** LOST_DIGITS_POWER * values[..., -1]
    if not has_lost_digits.any():
        return
    diagonal = A.diagonal(dim1=-2, dim2=-1).real
    chosen = has_lost_digits & (diagonal.amax(-1) > MIXED_UNITS * diagonal.amin(-1))
    order = diagonal[chosen].argsort(dim=-1, descending=True, stable=True)
    large_first = A[chosen].take_along_dim(order[:, :, None], 1).take_along_dim(order[:, None, :], 2)
    factor, info = torch.linalg.cholesky_ex(large_first)

    # A matrix that has no factor keeps what eigh found.
    is_definite = info == 0
    mended = chosen.clone()
    mended[chosen] = is_definite
    axes, roots, _ = torch.linalg.svd(factor[is_definite])
    own_order = order[is_definite].argsort(-1)
    values[mended] = roots.square().flip(-1)
    vectors[mended] = axes.take_along_dim(own_order[:, :, None], 1).flip(-1)
