"""The geometry of a batch of problems, each of which may have several parameters."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._dtypes import widest_dtype
from ...manifolds import adapters
from ...manifolds.pieces import Pieces
from ...manifolds.product import Point, Product, as_entries


def dots(u: Tensor, v: Tensor) -> Tensor:
    """The dot product of each pair of rows, as a column of the widest dtype, in which squares have room."""
    wide = widest_dtype(u.device)
    return (u.to(wide) * v).sum(-1, keepdim=True)


def lengths(u: Tensor) -> Tensor:
    """The ambient norm of each row, likewise."""
    return dots(u, u).sqrt()


def scaled(u: Tensor, factors: Tensor) -> Tensor:
    """Each row times its factor, in the rows' own dtype."""
    return u * factors.to(u.dtype)


def finite_rows(u: Tensor) -> Tensor:
    """A column that tells which rows hold no NaN or infinity."""
    return (u * 0).sum(-1, keepdim=True) == 0


class BatchProduct(Product):
    """A product whose flat vectors are ``(..., count, width)``. Its ``pieces`` are those of one problem."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__(parameters)
        for shape, manifold in zip(self.shapes, self.manifolds, strict=True):
            if len(shape) <= manifold.ndim or shape[0] != self.shapes[0][0] or 0 in shape:
                raise ValueError(
                    "With batched=True, each tensor of x0 must have a first dimension that counts the "
                    f"problems, and then hold whole points. Got the shapes {list(map(tuple, self.shapes))}. "
                    "Stack the starts, or draw them as in manifold.random(count, n, p)."
                )
        if len(set(self.devices)) > 1:
            raise ValueError("With batched=True, the tensors of x0 must be on one device. Move them there.")
        self.count = self.shapes[0][0]
        self.widths = [size // self.count for size in self.sizes]
        self.pieces = Pieces(self.manifolds, [shape[1:] for shape in self.shapes], self.dtypes, self.device)
        if len(self.shapes) > 1:  # then a parameter's entries do not follow each other in a flat vector
            self._kernel = None

    def split(self, flat: Tensor) -> list[Tensor]:
        batch = flat.shape[:-2]
        if len(self.widths) == 1:
            return [as_entries(flat, batch + self.shapes[0], self.dtypes[0])]
        layout = zip(flat.split(self.widths, dim=-1), self.shapes, self.dtypes, strict=True)
        return [as_entries(part, batch + shape, dtype).to(dtype) for part, shape, dtype in layout]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        batch = parts[0].shape[: parts[0].ndim - len(self.shapes[0])]
        pairs = zip(self._in_reals(parts), self.widths, strict=True)
        rows = [part.reshape(*batch, self.count, width).to(self.dtype) for part, width in pairs]
        return rows[0] if len(rows) == 1 else torch.cat(rows, dim=-1)

    def chosen(self, mask: Tensor, x: Point, y: Point) -> Point:
        """``x`` for the problems in ``mask``, and ``y`` for the others."""
        pairs = zip(x, y, strict=True)
        return [torch.where(mask.view(-1, *[1] * (own.ndim - 1)), own, other) for own, other in pairs]

    def are_inside(self, y: Point) -> Tensor:
        """For each problem, whether its finite point is clear of the boundary of every open manifold."""
        everywhere = torch.ones(self.count, 1, dtype=torch.bool, device=self.device)
        verdicts = (own for own in map(adapters.points_inside, self.manifolds, y) if own is not None)
        by_problem = (own.reshape(self.count, -1).all(-1, keepdim=True) for own in verdicts)
        return functools.reduce(torch.logical_and, by_problem, everywhere)
