"""Leaves a face of a polytope that holds no minimum, and finds and recognises a vertex that is one.

Where entries have all but vanished, so has their part of the Riemannian gradient, even if the cost wants them
back. The Euclidean gradient still tells: it falls towards some vertex, as in the method of Frank and Wolfe.
"""

from collections.abc import Callable, Iterator
from itertools import takewhile

import torch
from torch import Tensor

from ...manifolds.arithmetic import dot
from ...manifolds.pieces import Pieces
from ...manifolds.product import Product
from ...tangent.evaluation import Evaluation
from ..inner.trials import POOR_RATIO, relative_rounding, value_rounding
from .tolerances import Tolerances

# Of a batch of points, those move whose slope is at least this share of the steepest.
STEEP = 0.5
# Trials go half of the way, and then shrink by this factor, down to so many times the tolerance of a step.
SHRINKAGE, LEAST_TOLERANCES = 4, 10

# The cost is about linear along a chord if its fall is within this share of what the slope promises.
LINEAR_WITHIN = 0.1

# A number of one problem, or a column of them for a batch.
Figure = float | Tensor


def _steepest_part(pieces: Pieces, chords: Tensor, egrad: Tensor) -> Tensor:
    """The ``chords`` to the best vertices, without those of points that have little to gain."""
    gains = -pieces.sums(chords * egrad)
    return chords * pieces.spread(gains >= STEEP * gains.amax(-1, keepdim=True))


def _at_zero(product: Product, flat: Tensor, u: Tensor) -> Tensor:
    """The part of ``u`` in the entries of the point that are as good as zero."""
    part = product.unresolved(product.split(flat), u)
    return torch.zeros_like(u) if part is None else part


def _rounding_of_point(product: Product, flat: Tensor, egrad: Tensor) -> Tensor:
    """What the point's own rounding does to the cost. An entry that is as good as zero counts in full.

    Without that, a cost that is zero at its best vertex would gain from every step until it underflows.
    """
    return dot(egrad.abs(), product.eps * flat.abs() + _at_zero(product, flat, flat).abs())


class VertexSearch:
    """The trials on the way to the best vertices, from one flat point or from each row of a batch.

    ``rounding`` is that of the cost's ``value``. Every mask has one entry for each point.
    """

    def __init__(
        self, product: Product, flat: Tensor, egrad: Tensor, chords: Tensor, value: Figure, rounding: Figure
    ) -> None:
        self.chords = _steepest_part(product.pieces, chords, egrad)
        self.value, self.rounding = value, rounding + _rounding_of_point(product, flat, egrad)
        self.gain = -dot(self.chords, egrad)
        # A negligible move counts only if it lifts an entry from zero. In a narrow valley every chord soon
        # climbs a wall, but the method can follow the valley once the entries are free to move.
        tolerances = Tolerances.of(product.eps)
        self.least_lift = LEAST_TOLERANCES * tolerances.fine_step
        lifts = (_at_zero(product, flat, self.chords) > 1 / 2).any(-1, keepdim=True)
        self.least_move = torch.full_like(self.gain, LEAST_TOLERANCES * tolerances.step)
        self.least_move.masked_fill_(lifts, self.least_lift)
        has_slope = self.gain > relative_rounding(product.eps) * dot(self.chords.abs(), egrad.abs())
        self.reach = has_slope * self.chords.abs().amax(-1, keepdim=True)

    def shares(self) -> Iterator[float]:
        """Of the way, from the longest to the shortest that may be worth trying."""
        share = 1 / 2
        while share >= self.least_lift:
            yield share
            share /= SHRINKAGE

    def _shows_in_values(self, share: float) -> Tensor:
        return POOR_RATIO * share * self.gain > self.rounding

    def is_worth_trying(self, share: float) -> Tensor:
        """Whether the move would count against convergence, and values or slopes could tell its gain."""
        shows = self._shows_in_values(share) & (share >= self.least_move)
        return shows | (share * self.reach >= self.least_move)

    def has_gained(self, share: float, value: Figure, egrad: Tensor) -> Tensor:
        """Whether a trial is lower. Where rounding hides that, the cost must still be falling there."""
        fall = self.value - value
        still_falls = (-dot(self.chords, egrad) > POOR_RATIO * self.gain) & (-self.rounding <= fall)
        return torch.where(self._shows_in_values(share), POOR_RATIO * share * self.gain < fall, still_falls)


def towards_a_vertex(at: Evaluation) -> Evaluation | None:
    """A lower point on the way to one, or None. Most manifolds have no vertices."""
    chords = at.product.to_best_vertices(at.x, at.egrad)
    if chords is None:
        return None
    search = VertexSearch(at.product, at.flat, at.egrad, chords, at.value, value_rounding(at))
    for share in takewhile(search.is_worth_trying, search.shares()):
        trial = _tried(at, at.flat + share * search.chords)
        if trial is not None and search.has_gained(share, trial.value, trial.egrad):
            return trial
    return None


def at_the_vertex(at: Evaluation) -> Evaluation | None:
    """The best vertex, to rounding, if the cost is about linear on the way and is least there; else None.

    Methods crawl into such a corner, since each small entry falls at a rate of its own.
    """
    product = at.product
    chords = product.to_best_vertices(at.x, at.egrad)
    if chords is None:
        return None
    promised = -float(dot(chords, at.egrad))
    if promised <= value_rounding(at) + 2 * float(_rounding_of_point(product, at.flat, at.egrad)):
        return None
    trial = _tried(at, (at.flat + chords) - product.eps * chords)
    if trial is None or abs(at.value - trial.value - promised) > LINEAR_WITHIN * promised:
        return None
    onward = product.to_best_vertices(trial.x, trial.egrad)
    assert onward is not None
    return None if onward.round().any() else trial


def rests_at_a_vertex(
    product: Product, flat: Tensor, egrad: Tensor, egrad_at: Callable[[Tensor], Tensor | None]
) -> Tensor:
    """Whether a flat point, or each row, is a negligible step from a vertex that shows no way on.

    Either the gradient points to that vertex, or the cost turns upwards within such a step towards the one
    that it points to. That needs no curvature, which entries that are as good as zero make up.
    ``egrad_at`` gives the gradient at other points, or None if the cost is not defined there.
    """
    x, step = product.split(flat), Tolerances.of(product.eps).step
    to_nearest = product.to_best_vertices(x, -flat)
    if to_nearest is None or not (is_near := (to_nearest.abs() <= step).all(-1, keepdim=True)).any():
        return torch.zeros_like(flat[..., :1], dtype=torch.bool)
    chords = product.to_best_vertices(x, egrad)
    assert chords is not None
    rests = product.pieces.sums(chords.round().abs()) == 0
    if (is_near & ~rests).any() and (beyond := egrad_at(flat + step * chords * is_near)) is not None:
        rests = rests | (product.pieces.sums(chords * beyond) >= 0)
    return is_near & rests.all(-1, keepdim=True)


def is_at_its_best_vertex(at: Evaluation) -> bool:
    """:func:`rests_at_a_vertex` for a single problem."""

    def egrad_at(flat: Tensor) -> Tensor | None:
        trial = _tried(at, flat)
        return None if trial is None else trial.egrad

    return bool(rests_at_a_vertex(at.product, at.flat, at.egrad, egrad_at))


def _tried(at: Evaluation, flat: Tensor) -> Evaluation | None:
    """The cost at a point of the polytope, or None if it is not defined there."""
    try:
        trial = at.at(at.product.split(flat), second_order=True)
    except torch.linalg.LinAlgError:
        return None
    return trial if trial.finite else None
