"""Descends over a scanned surface towards a point beside it, and draws the path.

Data: the Stanford bunny (Stanford Computer Graphics Laboratory), as bunny.npz in the folder given by
--data. Without --data, a sampled ellipsoid stands in. Drawing needs the 'plot' extra.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import torchriemann as tr


def load(folder):
    if folder is None:
        return tr.Sphere().random(20_000, 3, dtype=torch.float64).detach() * torch.tensor([1.0, 0.9, 0.6])
    return torch.tensor(np.load(folder / "bunny.npz")["X"]).double()


def draw(points, path, out):
    from matplotlib.figure import Figure

    ax, points = Figure(figsize=(6, 6), layout="constrained").add_subplot(), points[points[:, 2].argsort()]
    ax.scatter(*points[:, :2].T.numpy(), c=points[:, 2].numpy(), s=5, cmap="gray")
    ax.plot(*path[:, :2].T.numpy(), "r.-")
    ax.plot(*path[-1, :2].numpy(), "r*", markersize=15)
    ax.set_aspect("equal")
    ax.axis("off")
    ax.figure.savefig(out, dpi=80)


def main(data=None, out=None):
    torch.manual_seed(0)
    points = load(data)
    manifold, (low, high) = tr.SampledManifold(points), torch.aminmax(points, dim=0)
    above, target = (
        low + (high - low) * torch.tensor(place) for place in ([0.45, 0.62, 0.6], [0.7, 0.3, 1.2])
    )
    path = [manifold.projx(points[(points - above).norm(dim=1).argmin()])]
    start = tr.ManifoldParameter(path[0], manifold)
    result = tr.minimize(
        lambda x: (x - target).square().sum(), start, callback=lambda r: path.append(r.x.detach())
    )
    nearest = float((points - target).norm(dim=1).min())
    print(f"{manifold}: {result.status.value} after {result.iterations} iterations")
    error = manifold.error_estimate(result.x)
    print(f"distance {result.value**0.5:.5f} +- {error:.0e}; nearest sample {nearest:.5f}")
    if out is not None:
        draw(points, torch.stack(path), out)
    return result.value**0.5, nearest


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--out", type=Path, help="where to save the picture")
    main(**vars(parser.parse_args()))
