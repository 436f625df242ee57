"""Where each problem of a batch stands, and the trial of a step for some of them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _random
from ..._caching import cached_property
from ...manifolds.product import Point
from ...tangent.evaluation import PROJECTION_ROUNDINGS, WOBBLE
from ...tangent.space import Space
from ..inner.trials import CLEAR_CHANGE_POWER, relative_rounding
from .problems import Measured, Problems
from .product import dots, finite_rows, lengths, scaled


class Iterates:
    """The points ``x`` with their costs and gradients. A gradient that is not finite is held as zero."""

    def __init__(self, problems: Problems, x: Point, value: Tensor, egrad: Tensor, grad: Tensor) -> None:
        self.problems, self.product = problems, problems.product
        self.x, self.value, self.egrad, self.grad = x, value, egrad, grad

    @classmethod
    def at(cls, problems: Problems, x: Point) -> "Iterates":
        """The value is NaN where it, or the gradient, is not finite."""
        value, egrad, _ = problems.measured(x)
        is_finite = value.isfinite() & finite_rows(egrad)
        egrad = torch.where(is_finite, egrad, 0)
        grad = problems.product.egrad2rgrad(x, egrad)
        is_finite = is_finite & finite_rows(grad)
        return cls(
            problems, x, torch.where(is_finite, value, torch.nan), egrad, torch.where(is_finite, grad, 0)
        )

    def where(self, mask: Tensor, other: "Iterates") -> "Iterates":
        """These for the problems in ``mask``, and ``other`` for the rest."""
        figures = (
            torch.where(mask, getattr(self, name), getattr(other, name))
            for name in ("value", "egrad", "grad")
        )
        return Iterates(self.problems, self.product.chosen(mask, self.x, other.x), *figures)

    @cached_property
    def flat(self) -> Tensor:
        return self.product.join(self.x)

    @cached_property
    def extent(self) -> Tensor:
        """The ambient norm of each point."""
        return lengths(self.flat)

    @cached_property
    def lower(self) -> Callable[[Tensor], Tensor]:
        return self.product.lowering(self.x)

    @cached_property
    def grad_norm(self) -> Tensor:
        return self.norm(self.grad)

    @cached_property
    def dim(self) -> int:
        """Of one problem. For other libraries' manifolds it is the ambient size."""
        return Space(self.product, self.x).dim // self.product.count

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return dots(self.lower(u), v)

    def norm(self, u: Tensor) -> Tensor:
        return self.inner(u, u).clamp_min(0).sqrt()

    def reach(self, u: Tensor) -> Tensor:
        """The multiple of ``u`` that is as large as the point: a length that needs no units."""
        return torch.where(self.extent > 0, self.extent, 1) / lengths(u)

    def random(self, generator: torch.Generator) -> Tensor:
        """Standard normal tangents. All problems share the noise, so that none depends on its place."""
        noise = _random.normal(self.flat.shape[1:], self.flat, generator)
        return self.product.from_noise(self.x, noise.expand_as(self.flat))

    @cached_property
    def again(self) -> Measured:
        """A second call at these points, which keeps the graph for Hessian products."""
        return self.problems.measured(self.x, second_order=True)

    @cached_property
    def _to_riemannian(self) -> Callable[[Tensor, Tensor], Tensor]:
        return self.product.hessian_map(self.x, self.egrad)

    def hessian(self, u: Tensor) -> Tensor:
        """The Riemannian Hessian times finite tangents. A row is NaN where that is not finite."""
        problems = self.problems
        needs_graph = problems.twice_differentiable and not problems.supplies_hessian and not problems.grad
        image = problems.euclidean_hessian(self.x, self.again.graph if needs_graph else None, u)
        if image.sum().isfinite():
            return self._to_riemannian(image, u)
        is_finite = finite_rows(image)  # the geometry may refuse NaN, and then for all problems
        return torch.where(is_finite, self._to_riemannian(torch.where(is_finite, image, 0), u), torch.nan)

    def gradient_noise(self) -> Tensor:
        """How far each gradient moves when the point is rounded differently: no solver gets below it."""
        product = self.product
        last_digits = product.eps * _random.irregular_signs(self.flat.shape[-1], self.flat)
        try:
            other = self.problems.measured(product.split(self.flat * (1 + WOBBLE * last_digits))).egrad
        except torch.linalg.LinAlgError:
            other = self.egrad
        errors = (other - self.egrad).nan_to_num(0, 0, 0), PROJECTION_ROUNDINGS * last_digits * self.egrad
        first, second = (self.norm(product.egrad2rgrad(self.x, error)) for error in errors)
        return first + second + self.gradient_at_boundary()

    def gradient_at_boundary(self) -> Tensor | float:
        """Twice what pulls only on entries that have reached the manifold's boundary. That never vanishes."""
        unresolved = self.product.unresolved(self.x, self.grad)
        return 0.0 if unresolved is None else 2 * self.norm(unresolved)

    def is_negligible(self, step: Tensor) -> Tensor:
        """Whether ``step`` is below the rounding of every piece of the point."""
        pieces, eps = self.product.pieces, self.product.eps
        sizes = torch.maximum(pieces.lengths(self.flat), eps * self.extent)
        return (pieces.lengths(step) <= eps / 4 * sizes).all(-1, keepdim=True)


class Trial(NamedTuple):
    """The ends of some steps. A problem whose step is not ``usable`` has stayed where it was."""

    end: Iterates
    usable: Tensor
    direction: Tensor  # carried to the end
    slope: Tensor  # along it there
    change: Tensor  # in the cost; infinite for a step that is not usable


def try_steps(at: Iterates, direction: Tensor, length: Tensor, mask: Tensor, peak: Tensor) -> Trial:
    """Move the problems in ``mask`` by ``length`` times ``direction``.

    ``peak`` is the largest magnitude that each cost has had. A factorisation that refuses one problem raises
    for all, so those at fault are then found by halving.
    """
    try:
        return _try_steps(at, direction, length, mask, peak)
    except torch.linalg.LinAlgError:
        pass

    def at_fault(suspects: Tensor) -> list[Tensor]:
        only = torch.zeros_like(mask).index_fill_(0, suspects, True)
        try:
            _try_steps(at, direction, length, only, peak)
        except torch.linalg.LinAlgError:
            halves = suspects.chunk(2)
            return (
                [suspects] if len(suspects) == 1 else [index for half in halves for index in at_fault(half)]
            )
        return []

    refused = [index for half in mask[:, 0].nonzero()[:, 0].chunk(2) for index in at_fault(half)]
    allowed = mask.index_fill(0, torch.cat(refused), False) if refused else mask
    return _try_steps(at, direction, length, allowed, peak)


def _try_steps(at: Iterates, direction: Tensor, length: Tensor, mask: Tensor, peak: Tensor) -> Trial:
    product, step = at.product, scaled(direction, length)
    usable = mask & finite_rows(step)
    y = product.try_retr(at.x, torch.where(usable, step, 0))
    usable = usable & finite_rows(product.join(y)) & product.are_inside(y)
    end = Iterates.at(at.problems, product.chosen(usable, y, at.x))
    direction = torch.where(usable, direction, 0)
    moved = product.transp(at.x, end.x, direction)
    slope = end.inner(end.grad, moved)
    usable = usable & (end.value + slope + end.grad_norm).isfinite()
    by_slopes = length * (at.inner(at.grad, direction) + slope) / 2
    change = torch.where(_is_rounding(at, end, peak), by_slopes, end.value - at.value)
    return Trial(end, usable, moved, slope, torch.where(usable, change, torch.inf))


def _is_rounding(at: Iterates, end: Iterates, peak: Tensor) -> Tensor:
    """Whether values cannot tell the two points apart, as ``trials.change_in_cost`` decides for one."""
    change, size, noise = (end.value - at.value).abs(), at.value.abs(), relative_rounding(at.product.eps)
    may_be_unreal = change <= torch.maximum(noise * peak, at.product.eps**CLEAR_CHANGE_POWER * size)
    is_short = lengths(end.flat - at.flat) <= 4 * noise**0.5 * at.extent
    is_within_terms = change <= noise * dots(at.egrad.abs(), at.flat.abs())
    return (change <= noise * size) | (may_be_unreal & (is_short | is_within_terms))
