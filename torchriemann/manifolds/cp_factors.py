"""The geometry of CP factors at one point. Its ``r x r`` matrices, one for each mode, are stacked.

In a stack, dimension -3 counts the modes, so that any batch of points or vectors broadcasts against it.
"""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._caching import cached_property
from ..kernels.transforms import are_plain_memory
from ..linalg.definite import cholesky
from ..linalg.spectrum import sym
from .base import HessianMap
from .frames import identity_like


def even_cut(shape: Sequence[int]) -> int:
    """The number of leading modes that makes a tensor most nearly a square matrix."""
    return min(range(1, len(shape)), key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:]))


def _stack(matrices: Iterable[Tensor]) -> Tensor:
    return torch.stack(list(matrices), dim=-3)


def _without_each(grams: Tensor) -> Tensor:
    """For each mode, the entrywise product of the other modes' matrices."""
    product = grams.roll(1, -3)
    for shift in range(2, grams.shape[-3]):
        product = product * grams.roll(shift, -3)
    return product


class CPFactors:
    """The factors at one point, and the matrices of the metric there.

    Attributes:
        grams: Each factor's Gram matrix.
        weights: For each mode, what the metric multiplies its part of a vector by: the Gram matrix of the
            other factors' Khatri-Rao product.
    """

    def __init__(self, shape: Sequence[int], x: Tensor) -> None:
        self.shape, self.x = list(shape), x
        self.factors = self.split(x)
        self.grams = self.overlaps(self.factors, self.factors)
        self.weights = _without_each(self.grams)

    def split(self, u: Tensor) -> Sequence[Tensor]:
        return u.split(self.shape, dim=-2)

    def overlaps(self, first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        return _stack(a.mT @ b for a, b in zip(first, second, strict=True))

    def times(self, u: Tensor, stack: Tensor) -> Tensor:
        """Each mode's part of ``u``, times its matrix of the ``stack``."""
        pairs = zip(self.split(u), stack.unbind(-3), strict=True)
        return torch.cat([part @ matrix for part, matrix in pairs], dim=-2)

    @cached_property
    def _inverse_roots(self) -> Tensor:
        """Of the weights, and last of the Gram matrix of the rank-one terms."""
        of_terms = self.grams[..., :1, :, :] * self.weights[..., :1, :, :]
        matrices = torch.cat([self.weights, of_terms], dim=-3)
        roots = cholesky(matrices, "The Gram matrix of each Khatri-Rao product of CP's factors")
        return torch.linalg.solve_triangular(roots, identity_like(roots), upper=False)

    @cached_property
    def _inverses(self) -> Tensor:
        return self._inverse_roots.mT @ self._inverse_roots

    @cached_property
    def _membership(self) -> Tensor:
        """A row for each mode, with ones where a point's rows belong to it."""
        return torch.block_diag(*(self.x.new_ones(1, length) for length in self.shape))

    def horizontal(self, u: Tensor) -> Tensor:
        """Removes the part that only moves the scale of a term from one of its columns to another."""
        pulls = self._membership @ (self.x * self.times(u, self.weights))
        rates = (pulls - pulls.mean(-2, keepdim=True)) @ self._inverses[..., -1, :, :]
        return torch.addcmul(u, self.x, self._membership.mT @ rates, value=-1)

    def gradient(self, egrad: Tensor) -> Tensor:
        return self.horizontal(self.times(egrad, self._inverses[..., :-1, :, :]))

    def from_noise(self, noise: Tensor) -> Tensor:
        return self.horizontal(self.times(noise, self._inverse_roots[..., :-1, :, :]))

    @cached_property
    def _without_pairs(self) -> Tensor:
        """For two modes, the product of all other Gram matrices; zero if the two are the same."""
        is_same = torch.eye(len(self.shape), dtype=torch.bool, device=self.x.device)[:, :, None, None]
        without_one = torch.where(is_same, 1, self.grams[..., None, :, :, :])
        return torch.where(is_same, 0, _without_each(without_one))

    def rates_of_weights(self, overlaps: Tensor) -> Tensor:
        """Half the weights' derivative along a vector that has these ``overlaps`` with the factors."""
        return (self._without_pairs * sym(overlaps)[..., None, :, :, :]).sum(-3)

    def hessian_map(self, egrad: Tensor) -> HessianMap:
        """Koszul's formula for the metric on the factors, projected to the horizontal space."""
        grad = self.times(egrad, self._inverses[..., :-1, :, :])
        grad_parts = self.split(grad)
        along_gradient = self.rates_of_weights(self.overlaps(self.factors, grad_parts))

        def apply(ehess: Tensor, u: Tensor) -> Tensor:
            parts = self.split(u)
            along_u = self.rates_of_weights(self.overlaps(self.factors, parts))
            crossed = self.rates_of_weights(self.overlaps(parts, grad_parts))
            bend = self.times(u, along_gradient) - self.times(grad, along_u) - self.times(self.x, crossed)
            return self.gradient(ehess + bend)

        return apply


# A solver asks for the geometry at each point several times. An entry lasts as long as its tensor does.
_KNOWN = WeakIdKeyDictionary()


def factors_at(shape: Sequence[int], x: Tensor) -> CPFactors:
    """``CPFactors``, made once for a tensor whose values are unchanged. Comparing those would stall a GPU."""
    if not (x.is_cpu and not torch.is_grad_enabled() and are_plain_memory(x)) or torch.is_autocast_enabled(
        "cpu"
    ):
        return CPFactors(shape, x)
    known = _KNOWN.get(x)
    if known is None or known.shape != list(shape) or known.x.dtype != x.dtype or not torch.equal(known.x, x):
        known = _KNOWN[x] = CPFactors(shape, Tensor.detach(x).clone())
    return known
