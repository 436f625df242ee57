"""The first step of moving least squares: a local origin and plane, with the query on its normal."""

from typing import NamedTuple

import torch
from torch import Tensor

from .cloud import Cloud

MAX_ROUNDS = 60


class Patch(NamedTuple):
    """For each query: the origin, the plane's orthonormal rows, and the weighted neighbours."""

    origin: Tensor
    frame: Tensor
    neighbours: Tensor
    offsets: Tensor
    weights: Tensor
    radius: Tensor
    settled: Tensor


def principal_rows(rows: Tensor, dim: int) -> Tensor:
    """The top right singular vectors of each matrix, from its smaller Gram matrix."""
    if rows.shape[-1] <= rows.shape[-2]:
        return torch.linalg.eigh(rows.mT @ rows).eigenvectors[..., -dim:].mT
    return torch.linalg.qr(rows.mT @ torch.linalg.eigh(rows @ rows.mT).eigenvectors[..., -dim:]).Q.mT


def _weigh(offsets: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The weight reaches zero exactly at the first neighbour left out, so the surface has no jumps."""
    squares = torch.linalg.vector_norm(offsets, dim=-1).square()
    reach = squares.kthvalue(count + 1, dim=-1).values if count < squares.shape[-1] else 2 * squares.amax(-1)
    weights = (1 - squares / reach[:, None]).clamp_min(0) ** 3
    return weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny), reach.sqrt()


def find_patches(cloud: Cloud, queries: Tensor, dim: int, count: int) -> Patch:
    """Iterates origin and plane to their fixed point, which makes the projection idempotent.

    A few spare neighbours are fetched, so that the search repeats only for an origin that moves far.
    Secant steps damp the iteration, which would otherwise diverge beyond the radius of curvature.
    """
    fetched, eps = min(len(cloud), count + count // 4 + 2), torch.finfo(queries.dtype).eps
    neighbours = cloud.nearest(queries, fetched)
    origin, searched = cloud.points[neighbours[:, 0]], queries.clone()
    covered = (cloud.points[neighbours[:, -1]] - queries).norm(dim=-1)
    origin = torch.where(((origin - queries).norm(dim=-1) < covered / 2)[:, None], queries, origin)
    frame = queries.new_empty(len(queries), dim, queries.shape[1])
    last_move, last_gap = torch.zeros_like(queries), torch.zeros_like(queries)
    settled, active = (
        torch.zeros_like(covered, dtype=torch.bool),
        torch.arange(len(queries), device=queries.device),
    )
    for attempt in range(MAX_ROUNDS):
        here = origin[active]
        offsets = cloud.points[neighbours[active]] - here[:, None]
        weights, radius = _weigh(offsets, count)
        stale = radius + (here - searched[active]).norm(dim=-1) > covered[active]
        if fetched < len(cloud) and stale.any():
            moved = active[stale]
            neighbours[moved], searched[moved] = cloud.nearest(here[stale], fetched), here[stale]
            offsets[stale] = cloud.points[neighbours[moved]] - here[stale][:, None]
            covered[moved] = offsets[stale][:, -1].norm(dim=-1)
            weights, radius = _weigh(offsets, count)
        mean, roots = weights[:, None] @ offsets, weights.sqrt()[..., None]
        spread = (
            roots * (offsets - mean)
            if cloud.tangents is None
            else (roots[..., None] * cloud.tangents[neighbours[active]]).flatten(1, 2)
        )
        frame[active] = plane = principal_rows(spread, dim)
        gap = (mean + ((queries[active] - here)[:, None] - mean) @ plane.mT @ plane)[:, 0]
        done = gap.norm(dim=-1) <= eps**0.7 * radius + 100 * eps * (
            1 + (queries[active] - here).norm(dim=-1) / radius
        )
        settled[active] = done
        if done.all() or attempt == MAX_ROUNDS - 1:
            break
        change = last_gap[active] - gap
        share = ((last_move[active] * change).sum(-1) / change.square().sum(-1)).nan_to_num(1.0)
        share = torch.where(share > 0, share.clamp(0.02, 2), 1) if attempt > 1 else torch.ones_like(share)
        move = gap * torch.minimum(share, 2 * radius / gap.norm(dim=-1))[:, None]
        active, move, gap = active[~done], move[~done], gap[~done]
        origin[active] += move
        last_move[active], last_gap[active] = move, gap
    offsets = cloud.points[neighbours] - origin[:, None]
    return Patch(origin, frame, neighbours, offsets, *_weigh(offsets, count), settled)
