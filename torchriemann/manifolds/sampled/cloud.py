"""The samples, in units of their own extent, and the search for neighbours among them."""

from typing import Any

import torch
from torch import Tensor

from ... import _random
from ...kernels.block import row_ranges
from ...linalg.rows import widest_dtype

TREE_COLUMNS = 16  # beyond this many varying coordinates a k-d tree visits most of its leaves


class Cloud:
    """Equal samples are merged, and their values averaged: a fit needs distinct neighbours."""

    def __init__(self, points: Tensor, values: Tensor | None, tangents: Tensor | None) -> None:
        points = points.flatten(1).to(widest_dtype(points.device))
        low, high = torch.aminmax(points, dim=0)
        self.origin, self.unit = (low + high) / 2, float((high - low).max()) or 1.0
        points = (points - self.origin) / self.unit
        keys = (points * _random.normal(points.shape[1:], points, _random.seeded(0))).sum(1)
        order = keys.argsort(stable=True)
        points = points[order]
        first = torch.nn.functional.pad((points[1:] != points[:-1]).any(1), (1, 0), value=True)
        self.points, places = points[first], first.cumsum(0) - 1
        self.values = self.tangents = None
        if values is not None:
            sums = points.new_zeros(len(self.points)).index_add_(0, places, values.to(points)[order])
            self.values = sums / torch.bincount(places)
        if tangents is not None:
            self.tangents = torch.linalg.qr(tangents.to(points)[order][first]).Q.mT
        self.varying = (high > low).nonzero()[:, 0]
        self.tree: Any = None
        if points.is_cpu and 0 < len(self.varying) <= TREE_COLUMNS:
            from scipy.spatial import KDTree

            self.tree = KDTree(self.points[:, self.varying].numpy(), balanced_tree=False)

    def __len__(self) -> int:
        return len(self.points)

    def nearest(self, queries: Tensor, count: int) -> Tensor:
        """The indices of each query's ``count`` nearest samples."""
        if self.tree is not None:
            workers = torch.get_num_threads() if len(queries) > 64 else 1
            found = self.tree.query(queries[:, self.varying].numpy(), count, workers=workers)[1]
            return torch.from_numpy(found).reshape(len(queries), count)
        squares = torch.linalg.vector_norm(self.points, dim=1).square()
        blocks = (queries[start:stop] for start, stop in row_ranges(len(queries), len(self), 2**23))
        return torch.cat(
            [
                torch.addmm(squares, b, self.points.mT, alpha=-2).topk(count, largest=False).indices
                for b in blocks
            ]
        )

    def probes(self, count: int) -> Tensor:
        """Samples spread over the cloud, always the same ones."""
        return self.points[
            torch.linspace(0, len(self) - 1, count + 2, device=self.points.device).long()[1:-1]
        ]
