"""The Newton step that remains for each problem of a batch, by the bounds of ``stopping/tolerances.py``."""

import math

import torch
from torch import Tensor

from ... import _random
from ..._caching import cached_property
from ..inner.truncated_cg import most_products
from ..stopping import balancing, remaining
from ..stopping.randomness import AGREEMENT_POWER
from ..stopping.tolerances import ROUNDING, Tolerances
from ..stopping.vertices import rests_at_a_vertex
from .iterates import Iterates
from .product import lengths
from .truncated_cg import truncated_cg


def piece_lengths(at: Iterates, u: Tensor) -> Tensor:
    """The length of each piece of each problem's vector, in the metric."""
    return at.product.pieces.lengths(u, at.lower(u))


def _all(verdicts: Tensor) -> Tensor:
    return verdicts.all(-1, keepdim=True)


class RemainingSteps:
    """Solves for the steps of the problems in ``mask``, with a preconditioner that evens their pieces' units.

    ``peaks`` holds the largest size that each piece has had.
    """

    def __init__(self, at: Iterates, peaks: Tensor, mask: Tensor) -> None:
        self.at, self.tolerances = at, Tolerances.of(at.product.eps)
        self.sizes, self.pulls = piece_lengths(at, at.flat), piece_lengths(at, at.grad)
        self.zero = self.tolerances.vanished * peaks
        self.weights, curvatures = self._balance(mask)
        self.curvatures = curvatures
        self._spread = at.product.pieces.spread(self.weights).to(at.flat.dtype)

        # How far each piece's gradient moves when all entries of the point change by their own size.
        self.sensitivities = self._stretch([at.flat * (noise.sign() + noise / 2) for noise in self._noises()])
        scrambled = at.egrad * _random.irregular_signs(at.flat.shape[-1], at.flat)
        in_projection = piece_lengths(at, at.product.egrad2rgrad(at.x, scrambled))
        self.rounding = ROUNDING * at.product.eps * (self.sensitivities + in_projection)
        # A piece near zero is as large as the move that would match the others' effect on it.
        borrowed = torch.where(curvatures > 0, self.sensitivities / curvatures, 0)
        self.scales = torch.maximum(self.sizes, borrowed) if self.sizes.shape[-1] > 1 else self.sizes

        # The solve goes on until the gradient of every piece could show, but never into the rounding.
        evened = lengths(self.pulls / self.weights.sqrt()) * self.weights.amin(-1, keepdim=True).sqrt()
        goal = torch.maximum(remaining.DEPTH * evened, lengths(self.rounding) * self._evenness())
        radius = remaining.LONGEST_STEP * lengths((self.sizes + self.zero) * self.weights.sqrt())
        limit = most_products(at.flat.shape[-1])
        self.model = truncated_cg(at, radius, goal, limit, mask, lambda u: u / self._spread)

    def _evenness(self) -> Tensor:
        """The least weight over the largest: the share of the largest rounding that the least piece has."""
        least, most = self.weights.aminmax(dim=-1, keepdim=True)
        return (least / most).sqrt()

    def _noises(self) -> Tensor:
        """Enough that no piece is likely to be underrated by more than a few times. Problems share them."""
        flat, pieces = self.at.flat, self.at.product.pieces
        count = math.ceil((2 + 0.6 * math.log2(len(pieces))) / min(pieces.widths))
        return _random.normal((count, flat.shape[-1]), flat, _random.seeded(1))

    def _stretch(self, probes: list[Tensor]) -> Tensor:
        """The root mean square length of each piece of the probes' products with the Hessian."""
        at = self.at
        images = [piece_lengths(at, at.hessian(at.product.proju(at.x, probe))) for probe in probes]
        return torch.stack(images).square().mean(0).sqrt().nan_to_num(0, 0)

    def _balance(self, mask: Tensor) -> tuple[Tensor, Tensor]:
        """By Ruiz's iteration: weights under which the pieces curve alike, and about their own curvatures."""
        at, weights = self.at, torch.ones_like(self.sizes)
        if weights.shape[-1] == 1:
            return weights, weights
        probes = [at.product.from_noise(at.x, noise.expand_as(at.flat)) for noise in self._noises()]
        probed = torch.stack([piece_lengths(at, probe) for probe in probes]).square().mean(0).sqrt()
        # Where the cost is nearly linear in a piece, this keeps its step within reason.
        by_size, by_value = self.pulls / self.sizes, self.pulls.square() / at.value.abs()
        least = torch.minimum(by_size, by_value).nan_to_num(0, 0) / balancing.BEYOND_REASON
        limit, curvatures = torch.finfo(at.flat.dtype).max ** balancing.WEIGHT_RANGE_POWER, weights
        for _ in range(balancing.MAX_ROUNDS):
            roots = at.product.pieces.spread(weights.sqrt()).to(at.flat.dtype)
            stretch = self._stretch([probe / roots for probe in probes]) / weights.sqrt() / probed
            felt = torch.maximum(stretch.nan_to_num(0, 0), least / weights)
            curvatures = torch.where(mask, felt * weights, curvatures)
            most = felt.amax(-1, keepdim=True)
            felt = torch.where(felt > 0, felt / most, 1)
            mask = mask & (felt.amin(-1, keepdim=True) * balancing.EVEN_ENOUGH < 1)
            if not mask.any():
                break
            low, high = (weights * felt).sqrt().aminmax(dim=-1, keepdim=True)
            weights = torch.where(mask, (weights * felt / (low * high)).clamp(1 / limit, limit), weights)
        return weights, curvatures

    def is_within(self, tolerance: Tensor | float) -> Tensor:
        """Whether this is a true Newton step, and moves no piece by more than that share of its size."""
        model, moves = self.model, piece_lengths(self.at, self.model.step)
        is_short = _all((moves <= self.zero) | (moves <= tolerance * self.scales))
        return is_short & model.has_curvature & ~model.on_boundary

    @property
    def is_negligible(self) -> Tensor:
        """Whether the step is short, and without effect on the cost."""
        tolerances, decrease, size = self.tolerances, self.model.decrease, self.at.value.abs()
        is_exact_fit = (size <= remaining.WITHIN_REACH * decrease) & (
            not any(self.at.product.pieces.euclidean)
        )
        return (
            (self.is_within(tolerances.step) & (decrease <= tolerances.decrease * size))
            | (self.is_within(tolerances.fit_step) & is_exact_fit)
            | self.is_within(tolerances.fine_step)
        )

    @property
    def at_rounding(self) -> Tensor:
        """Whether the gradient is no more than the rounding of a smooth cost explains."""
        at = self.at
        last_digits = at.product.eps * at.flat * _random.irregular_signs(at.flat.shape[-1], at.flat)
        # Near the boundary of an open manifold, the point's last digits decide its geometry.
        blur = piece_lengths(at, at.product.proju(at.x, last_digits))
        is_well_represented = _all(blur <= self.tolerances.coarse * self.sizes)
        return _all((self.pulls <= self.rounding) & self.rounding.isfinite()) & is_well_represented

    @cached_property
    def _is_done_elsewhere(self) -> Tensor:
        """Whether each piece that touches no boundary has a negligible step. False if there is none."""
        at = self.at
        unresolved = at.product.unresolved(at.x, torch.ones_like(at.flat))
        if unresolved is None:
            return torch.zeros_like(at.value, dtype=torch.bool)
        is_short = self.pulls <= self.tolerances.step * self.curvatures * self.scales
        return _all(is_short | (at.product.pieces.sums(unresolved) > 0))

    @property
    def has_reached_the_boundary(self) -> Tensor:
        """Whether the gradient is mostly in entries that are as good as zero, and other pieces are done."""
        return self._is_done_elsewhere & (self.at.grad_norm <= self.at.gradient_at_boundary())

    def is_at_its_best_vertex(self, mask: Tensor) -> Tensor:
        """Those in ``mask`` that rest at a vertex, and whose other pieces are done."""
        at, mask = self.at, mask & self._is_done_elsewhere

        def egrad_at(flat: Tensor) -> Tensor | None:
            try:
                return Iterates.at(at.problems, at.product.split(flat.where(mask, at.flat))).egrad
            except torch.linalg.LinAlgError:
                return None

        return mask & rests_at_a_vertex(at.product, at.flat, at.egrad, egrad_at) if mask.any() else mask

    @property
    def is_as_close_as_noise_allows(self) -> Tensor:
        """For a problem that can go no further, since its cost has fewer digits than its dtype."""
        model, tolerance = self.model, self.tolerances.step
        is_newtons = model.is_solved & model.has_curvature & ~model.on_boundary
        return is_newtons & (
            self.is_within(tolerance) | (model.decrease <= tolerance**2 * self.at.value.abs())
        )

    @property
    def is_random(self) -> Tensor:
        """Whether two calls at the point differ by more than rounding."""
        at, other = self.at, self.at.again
        slack, terms = at.product.eps**AGREEMENT_POWER, lengths(at.egrad) + lengths(self.sensitivities)
        same_value = (other.value - at.value).abs() <= slack * (at.value.abs() + terms * at.extent)
        return ~(same_value & (lengths(other.egrad - at.egrad) <= slack * terms))
