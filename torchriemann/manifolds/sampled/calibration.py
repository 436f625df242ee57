"""What is estimated once from the cloud: its dimension, and how many neighbours its noise calls for."""

import torch
from torch import Tensor

from .cloud import Cloud
from .frames import find_patches
from .polynomial import fit_polynomial, monomial_count


def estimate_dimension(cloud: Cloud) -> int:
    """The sharpest drop in local singular values, at any scale between noise and curvature."""
    probes, best, found = cloud.probes(32), 0.0, 0
    for count in sorted({min(2**power, max(len(cloud) // 4, min(len(cloud), 8))) for power in range(4, 11)}):
        near = cloud.points[cloud.nearest(probes, count)]
        values = torch.linalg.svdvals(near - near.mean(1, keepdim=True))[:, : max(2, count // 2)]
        drops = -(values / values[:, :1]).median(0).values.diff()
        if len(drops) and drops.max() > best:
            best, found = float(drops.max()), int(drops.argmax()) + 1
    if not best > 0.4:
        raise ValueError(
            "points show no clear dimension below the ambient one: they may fill their space. Pass dim."
        )
    return found


def calibrate(cloud: Cloud, dim: int, degree: int, neighbors: int | None) -> tuple[int, Tensor]:
    """The number of neighbours, and the noise of the points and of the values (0 where there is none).

    Five neighbours a monomial make a fit stable. Residuals that stay level as the neighbourhood doubles
    are noise, which more neighbours average out; it doubles until the polynomial's own error shows.
    """
    terms = monomial_count(dim, degree)
    count = neighbors or min(max(5 * terms, 20), len(cloud))
    probes = cloud.probes(max(5, min(48, int(1e9 / (count * terms * max(terms, cloud.points.shape[1]))))))

    def residuals(count: int) -> Tensor:
        return fit_polynomial(cloud, find_patches(cloud, probes, dim, count), degree, count).residual

    first = residuals(count)
    level = first.median(0).values
    sizes = level.new_tensor([1.0, 0.0 if cloud.values is None else float(cloud.values.abs().max())])
    rising = min(1.3, 2 ** ((degree + 1) / (2 * dim)))
    level_so_far, noise, tried = (
        level > 1e3 * torch.finfo(level.dtype).eps * sizes,
        torch.zeros_like(level),
        count,
    )
    while 8 * tried <= len(cloud) and tried < 8192 and level_so_far.any():
        tried *= 2
        now = residuals(tried)
        level_so_far &= (now / first).median(0).values < rising
        noise = torch.where(level_so_far & (noise == 0), now.median(0).values, noise)
        if neighbors:
            break
        count = tried if level_so_far.any() else count
    return count, noise
