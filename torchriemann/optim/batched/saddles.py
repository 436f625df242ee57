"""Finds the problems of a batch that stand on a saddle, and moves them off it."""

import contextlib

import torch
from torch import Tensor

from ... import _random
from ...linalg import batched
from ...tangent.lanczos import EXHAUSTED_ROUNDINGS
from ..inner import saddles as single
from ..inner.trials import POOR_RATIO, relative_rounding
from ..stopping import vertices
from .iterates import Iterates, try_steps
from .product import dots, scaled


def escape(at: Iterates, mask: Tensor) -> tuple[Iterates, Tensor]:
    """Lower points along directions of negative curvature, and the problems in ``mask`` that have one."""
    escaped = torch.zeros_like(mask)
    if at.dim == 0 or not mask.any():
        return at, escaped
    direction, bend = _steepest_bend(at, mask)
    direction = torch.where(at.inner(at.grad, direction) > 0, -direction, direction)
    # Along a symmetry of the cost, curvature is an artefact of the gradient that is left.
    by_gradient = 2 * single.MARGIN_OVER_GRADIENT * at.grad_norm / bend
    size = at.norm(at.flat)
    size = torch.where(size > 0, size, 1)
    shortest = torch.maximum(
        by_gradient, (2 * relative_rounding(at.product.eps) * at.value.abs() / bend).sqrt()
    )
    distance, end = size / 2, at
    for _ in range(single.MAX_TRIALS):
        trying = mask & ~escaped & (bend > 0) & (distance >= torch.maximum(shortest, at.product.eps * size))
        if not trying.any():
            break
        trial = try_steps(at, direction, distance, trying, torch.zeros_like(size))
        is_lower = -trial.change > POOR_RATIO * bend * distance.square() / 2
        is_lower = is_lower & trying & (trial.end.value < at.value)
        end, escaped, distance = (
            trial.end.where(is_lower, end),
            escaped | is_lower,
            distance / single.SHRINKAGE,
        )
    return end, escaped


def towards_vertices(at: Iterates, mask: Tensor) -> tuple[Iterates, Tensor]:
    """The same for problems on the wrong face of a polytope, as ``stopping/vertices.py`` does for one."""
    product, end, escaped = at.product, at, torch.zeros_like(mask)
    chords = product.to_best_vertices(at.x, at.egrad) if mask.any() else None
    if chords is None:
        return end, escaped
    rounding = relative_rounding(product.eps) * at.value.abs()
    search = vertices.VertexSearch(product, at.flat, at.egrad, chords, at.value, rounding)
    for share in search.shares():
        trying = mask & ~escaped & search.is_worth_trying(share)
        if not trying.any():
            break
        with contextlib.suppress(torch.linalg.LinAlgError):
            trial = Iterates.at(at.problems, product.split(at.flat + share * search.chords * trying))
            is_lower = trying & search.has_gained(share, trial.value, trial.egrad)
            end, escaped = trial.where(is_lower, end), escaped | is_lower
    return end, escaped


def _steepest_bend(at: Iterates, mask: Tensor) -> tuple[Tensor, Tensor]:
    """By the Lanczos process: unit directions, and minus their curvature, or zero if that is rounding."""
    eps, steps = at.product.eps, min(at.dim, single.LANCZOS_STEPS)
    basis = at.flat.new_zeros(len(at.flat), steps, at.flat.shape[-1])
    core = at.value.new_zeros(len(at.flat), steps, steps)
    vector, floor = at.random(_random.seeded(0)) * mask, torch.zeros_like(at.value)
    for step in range(steps):
        length = at.norm(vector)
        length = torch.where(length > floor, length, 0)  # otherwise the space can grow no further
        basis[:, step] = vector = scaled(vector, torch.where(length > 0, 1 / length, 0))
        image = at.hessian(vector).nan_to_num(0, 0, 0)
        core[:, step, step] = at.inner(vector, image)[:, 0]
        if step:
            core[:, step, step - 1] = length[:, 0]
        floor, known = EXHAUSTED_ROUNDINGS * eps * at.norm(image), basis[:, : step + 1]
        for _ in range(2):  # the second pass removes what rounding has left of the first
            image = image - (at.lower(image)[:, None] @ known.mT @ known)[:, 0]
        vector = at.product.proju(at.x, image)
    core = core.nan_to_num(0, 0, 0)
    # Most matrices are definite, which a factorisation shows for far less than their eigenvectors cost.
    largest = core.abs().amax((-2, -1), keepdim=True)
    shifted = core + single.FLAT * eps * largest * torch.eye(steps, dtype=core.dtype, device=core.device)
    (doubtful,) = ((torch.linalg.cholesky_ex(shifted).info != 0) & mask[:, 0]).nonzero(as_tuple=True)
    direction, bend = torch.zeros_like(at.flat), torch.zeros_like(at.value)
    if len(doubtful):
        values, vectors = batched.eigh(core[doubtful])
        direction[doubtful] = (vectors[:, None, :, 0].to(basis.dtype) @ basis[doubtful])[:, 0]
        bend[doubtful] = (-values[:, :1]).clamp_min(0)
    return direction, torch.where(dots(direction, direction) > 0, bend, 0)
