"""Random subspaces of a tangent space, drawn in the manifold's own metric."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from .. import _random
from .._checks import check_choice, check_int
from .._complex import as_reals
from .._precision import in_full_float32
from ..kernels import khatri_rao
from ..manifolds.product import as_entries
from .space import Layout, Space

KINDS = ("haar", "gaussian", "coordinate", "khatri-rao")


class Frame(NamedTuple):
    """A sketch in polar form: its vectors are ``radial @ rows``, with orthonormal rows.

    Only a Gaussian sketch has a radial factor.
    """

    rows: Tensor
    radial: Tensor | None = None

    @property
    def vectors(self) -> Tensor:
        return self.rows if self.radial is None else self.radial @ self.rows

    def transported(self, start: Sequence[Tensor], end: Space) -> "Frame":
        """Made orthonormal again by the polar factor, which keeps the frame's distribution."""
        rows = end.orthonormal(end.product.transp(list(start), end.x, self.rows))
        return Frame(rows, None if self.radial is None else self.radial[: len(rows), : len(rows)])


def draw(
    space: Space, size: int, kind: str, generator: Generator | None, beside: Tensor | None = None
) -> Frame:
    """``size`` directions, or as many as the space has, orthogonal to the frame ``beside``."""
    known = space.flat.new_empty(0, space.product.size) if beside is None else beside
    size = min(size, space.dim - len(known))
    if kind == "gaussian" and beside is None and size:
        vectors = space.random(size, generator)
        rows = space.orthonormal(vectors)
        if len(rows) == size:  # otherwise they are dependent, and a plain frame is drawn below
            return Frame(rows, radial=space.gram(vectors, rows))
    if kind == "coordinate":
        order = torch.randperm(space.product.size, generator=generator, device=_random.device_of(generator))
        return Frame(_coordinate_rows(space, size, known, order))
    rows = known[:0]
    while len(rows) < size:
        wanted = size - len(rows)
        probes = (
            _rank_one(space, wanted, generator) if kind == "khatri-rao" else space.random(wanted, generator)
        )
        extended = _extended(space, rows, known, probes)
        if len(extended) == len(rows):  # the space is full: dim only bounds that of a foreign manifold
            break
        rows = extended
    return Frame(rows)


def axes_from(space: Space, first: int, size: int) -> Frame:
    """``size`` directions from the ambient axes in their order, which begins at ``first`` and wraps round."""
    count = space.product.size
    order = torch.arange(count, device="cpu").roll(-(first % count))
    return Frame(_coordinate_rows(space, min(size, space.dim), space.flat.new_empty(0, count), order))


def _coordinate_rows(space: Space, size: int, known: Tensor, unused: Tensor) -> Tensor:
    """The ``unused`` axes can be dependent or normal, and so are taken until there are enough."""
    rows = known[:0]
    while len(rows) < size and len(unused):
        wanted = size - len(rows)
        rows = _extended(space, rows, known, _coordinates(space, unused[:wanted]))
        unused = unused[wanted:]
    return rows


def _extended(space: Space, rows: Tensor, known: Tensor, probes: Tensor) -> Tensor:
    """``rows``, and an orthonormal frame of what ``probes`` add to the span of those and of ``known``."""
    if len(rows) == 0:
        return space.extension(known, probes)
    return torch.cat([rows, space.extension(torch.cat([known, rows]), probes)])


def _coordinates(space: Space, chosen: Tensor) -> Tensor:
    """The ``chosen`` ambient axes as tangent vectors."""
    axes = space.flat.new_zeros(len(chosen), space.product.size)
    axes.scatter_(1, chosen.to(space.flat.device)[:, None], 1)
    probes = space.product.from_noise(space.x, axes)
    # An axis keeps at most unit length; one that keeps only rounding was normal to the manifold.
    squares = (space.lower(probes) * probes).sum(1)
    return probes[squares > torch.finfo(probes.dtype).eps]


def _rank_one(space: Space, count: int, generator: Generator | None) -> Tensor:
    """For each parameter, an outer product of Gaussian vectors, one for each of its dimensions."""
    parts = []
    for x in space.x:
        factors = [_random.normal([n, count], x.real, generator) for n in as_reals(x).shape or (1,)]
        parts.append(as_entries(khatri_rao(*factors).mT, (count, *x.shape), x.dtype))
    return space.product.from_noise(space.x, space.product.join(parts))


class TangentSketch:
    """A random subspace of the tangent space at a point. ``len`` gives its dimension.

    Get one from :func:`~torchriemann.tangent.sketch`. Transporting it to a nearby point lets a sequence of
    approximations use the same subspace.

    Args:
        layout: The point and its shapes, as that function describes them.
        frame: The flat vectors that it has drawn.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x = tr.ManifoldParameter(torch.tensor([1.0, 0.0, 0.0, 0.0]), tr.Sphere())
        >>> y = torch.tensor([0.8, 0.6, 0.0, 0.0])
        >>> moved = tr.tangent.sketch(x, 2).transport(y)
        >>> len(moved), bool((moved.basis @ y).abs().max() < 1e-5)  # tangent at y
        (2, True)
    """

    def __init__(self, layout: Layout, frame: Frame) -> None:
        self.layout, self.frame = layout, frame

    def __len__(self) -> int:
        return len(self.frame.rows)

    @property
    def basis(self) -> Any:
        """A basis that is orthonormal in the metric, of shape ``(len(self), *x.shape)``; or a list."""
        return self.layout.unflatten(self.frame.rows)

    @property
    def vectors(self) -> Any:
        """The vectors that were drawn, shaped like ``basis``.

        They differ from it only for a Gaussian sketch, whose vectors are independent and standard normal.
        """
        return self.layout.unflatten(self.frame.vectors)

    @torch.no_grad()
    def transport(self, y: Any) -> "TangentSketch":
        """Carry the sketch to another point by vector transport, and make it orthonormal there.

        Args:
            y: A point of the same manifolds and shapes as this sketch's own; a list if that is one.

        Returns:
            A new sketch at ``y``.
        """
        here = self.layout.space
        there = Space(here.product, here.product.split(self.layout.flatten("y", y).detach().clone()))
        return TangentSketch(Layout(there, self.layout.single), self.frame.transported(here.x, there))


@torch.no_grad()
@in_full_float32
def sketch(
    x: Tensor | Sequence[Tensor], size: int, kind: str = "haar", generator: Generator | None = None
) -> TangentSketch:
    """Draw a random subspace of the tangent space at ``x``, in the manifold's own metric.

    Args:
        x: A :class:`~torchriemann.ManifoldParameter` or a list of them. Plain tensors are Euclidean.
        size: The subspace's dimension, cut to that of the tangent space.
        kind: ``"haar"`` (a uniformly random subspace), ``"gaussian"`` (the same, with independent normal
            vectors), ``"coordinate"`` (ambient axes, carried through the metric) or ``"khatri-rao"``
            (rank-one matrices, likewise). The paper's error bounds cover only the first two.
        generator: Source of randomness; by default torch's.

    Returns:
        A :class:`~torchriemann.tangent.TangentSketch` at ``x``.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x = tr.ManifoldParameter(torch.eye(4, 2), tr.Stiefel())
        >>> tr.tangent.sketch(x, 3).basis.shape
        torch.Size([3, 4, 2])
        >>> len(tr.tangent.sketch(x, 100))  # the manifold's dimension
        5

    Source:
        *Nyström Approximation on Manifolds*, arXiv:2605.14933.

    See Also:
        :func:`~torchriemann.tangent.nystrom` takes a sketch.
    """
    check_choice("kind", kind, KINDS)
    layout = Layout.at(x)
    return TangentSketch(layout, draw(layout.space, check_int("size", size), kind, generator))
