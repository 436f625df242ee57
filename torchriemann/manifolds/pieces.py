"""The pieces of a product: the smallest parts of the parameters that can have units of their own."""

import math
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from .._complex import reals_in
from .._dtypes import widest_dtype


class Pieces:
    """Each entry of a Euclidean parameter is a piece, and so is each point of a batch on another manifold.

    Figures with one entry for each piece are kept in the device's widest dtype, where squares have room.
    """

    def __init__(
        self,
        manifolds: Sequence[geoopt.Manifold],
        shapes: Sequence[torch.Size],
        dtypes: Sequence[torch.dtype],
        device: torch.device,
    ) -> None:
        self.euclidean = [isinstance(manifold, geoopt.Euclidean) for manifold in manifolds]
        self.counts: list[int] = []  # pieces in each parameter
        self.widths: list[int] = []  # real numbers in each of those pieces
        for manifold, shape, dtype, is_euclidean in zip(
            manifolds, shapes, dtypes, self.euclidean, strict=True
        ):
            batch_dims = len(shape) if is_euclidean else len(shape) - manifold.ndim
            self.counts.append(math.prod(shape[:batch_dims]))
            self.widths.append(math.prod(shape[batch_dims:]) * reals_in(dtype))
        self.dtype = widest_dtype(device)

    def __len__(self) -> int:
        return sum(self.counts)

    def sums(self, flat: Tensor) -> Tensor:
        """The sum over each piece of a flat vector, or of each of a batch of them."""
        shapes = list(zip(self.counts, self.widths, strict=True))
        parts = flat.split([count * width for count, width in shapes], dim=-1)
        sums = [part.unflatten(-1, shape).sum(-1) for part, shape in zip(parts, shapes, strict=True)]
        return torch.cat(sums, dim=-1)

    def lengths(self, flat: Tensor, lowered: Tensor | None = None) -> Tensor:
        """The length of each piece: in a metric if the vector is also given ``lowered`` by it."""
        wide = flat.to(self.dtype)
        return self.sums(wide * (wide if lowered is None else lowered)).abs().sqrt()

    def spread(self, figures: Tensor) -> Tensor:
        """A flat vector in which every entry holds the figure of its piece."""
        parts = zip(figures.split(self.counts, dim=-1), self.widths, strict=True)
        return torch.cat(
            [part[..., None].expand(*part.shape, width).flatten(-2) for part, width in parts], -1
        )
