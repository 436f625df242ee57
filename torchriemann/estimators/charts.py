"""Points as rows of coordinates in the tangent space at their mean."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import geoopt
import torch
from torch import Tensor

from ..linalg.functions import expm, floor_eigenvalues, is_positive_definite, logm, sym
from ..linalg.spectrum import refuse
from ..manifolds import SPD, frechet_mean
from ..manifolds.parameter import check_on_manifold, unchecked
from ..manifolds.product import Product
from ..tangent.space import Space


class Chart:
    """Rows are flattened tangent vectors, and ``space`` has their metric."""

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold = manifold

    def at(self, mean: Tensor) -> Self:
        self.mean, self.space = mean, Space(Product([unchecked(mean, self.manifold)]), [mean])
        return self

    def centre(self, points: Tensor) -> Tensor:
        """Place the chart at the points' mean, and return their rows."""
        points = self._checked(points)
        return self.at(frechet_mean(self.manifold, points))._logarithms(points)

    def logarithms(self, points: Tensor) -> Tensor:
        return self._logarithms(self._checked(points))

    def rows(self, tangents: Tensor) -> Tensor:
        return tangents.flatten(1)

    def tangents(self, rows: Tensor) -> Tensor:
        return rows.reshape(-1, *self.mean.shape)

    def _checked(self, points: Tensor) -> Tensor:
        check_on_manifold("X", points, self.manifold)
        return points

    def _logarithms(self, points: Tensor) -> Tensor:
        return self.rows(self.manifold.logmap(self.mean, points))


class SPDChart(Chart):
    """Rows are orthonormal coordinates: only a triangle of the lifted matrices, where those are symmetric."""

    manifold: SPD

    def __init__(self, manifold: SPD, floor: float | None) -> None:
        super().__init__(manifold)
        self.floor, self.symmetric = floor, manifold.metric != "bures-wasserstein"

    def at(self, mean: Tensor) -> Self:
        super().at(mean)
        if self.symmetric:
            origin = mean.new_zeros(self._pack(mean[None]).shape[1])
            self.space = Space(Product([origin]), [origin])
        return self

    def centre(self, points: Tensor) -> Tensor:
        if self.manifold.metric != "log-euclidean":
            return super().centre(points)
        rows = _in_parallel(
            lambda part: self._pack(logm(part)), self._checked(points)
        )  # one logarithm serves both
        mean = rows.mean(0, keepdim=True)
        self.at(sym(expm(self._unpack(mean, points.shape[1:])[0])))
        return rows.sub_(mean)

    def rows(self, tangents: Tensor) -> Tensor:
        return (
            self._pack(self.manifold.at(self.mean).lift(tangents))
            if self.symmetric
            else super().rows(tangents)
        )

    def tangents(self, rows: Tensor) -> Tensor:
        if not self.symmetric:
            return super().tangents(rows)
        return self.manifold.tangent_from_noise(self.mean, self._unpack(rows, self.mean.shape))

    def _logarithms(self, points: Tensor) -> Tensor:
        if not self.symmetric:
            return super()._logarithms(points)
        return _in_parallel(lambda part: self._pack(self.manifold.at(self.mean).lifted_log(part)), points)

    def _checked(self, points: Tensor) -> Tensor:
        self.manifold.assert_check_point(points)
        skew, size = (
            torch.cat([f(part).abs().amax((-2, -1)) for part in points.split(64)])
            for f in (lambda p: p - p.mT, lambda p: p)
        )
        refuse(skew > 1e-5 * size, "X must hold symmetric matrices", "Use (X + X.mT) / 2.")
        if self.floor is not None:
            points = floor_eigenvalues(points, self.floor * points.diagonal(dim1=-2, dim2=-1).mean(-1))
        remedy = "Set floor, for example to 1e-6, or shrink the covariances towards the identity."
        refuse(~_in_parallel(is_positive_definite, points), "X must hold positive definite matrices", remedy)
        return points

    @staticmethod
    def _pack(matrices: Tensor) -> Tensor:
        rows, cols = torch.triu_indices(*matrices.shape[-2:], device=matrices.device)
        entries = matrices[..., rows, cols]
        return torch.where(rows == cols, entries, entries * 2**0.5).flatten(1)

    @staticmethod
    def _unpack(packed: Tensor, shape: torch.Size) -> Tensor:
        rows, cols = torch.triu_indices(*shape[-2:], device=packed.device)
        entries, upper = packed.reshape(len(packed), *shape[:-2], -1), packed.new_zeros(len(packed), *shape)
        upper[..., rows, cols] = torch.where(rows == cols, entries, entries * 2**0.5)
        return sym(upper)


def _in_parallel(function: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    """torch factors a batch of small matrices one after another on the CPU, leaving threads idle."""
    threads, parts = torch.get_num_threads(), matrices.split(max(1, 2**18 // matrices[0].numel()))
    if not matrices.is_cpu or len(parts) == 1:
        return function(matrices)
    if threads == 1 or matrices.shape[-1] > 256:
        return torch.cat([function(part) for part in parts])
    try:
        with ThreadPoolExecutor(threads, initializer=_use_one_thread) as pool:
            return torch.cat(list(pool.map(function, parts)))
    finally:
        torch.set_num_threads(threads)  # the count that new threads start with is shared


def _use_one_thread() -> None:
    torch.get_num_threads()  # torch would otherwise set this thread's count afresh at its first operation
    torch.set_num_threads(1)
