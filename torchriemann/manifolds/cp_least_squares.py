"""The squared error of a CP decomposition, for autograd and with derivatives by hand.

By hand, the data enter through tables. The table of some modes holds, for each term, the data summed against
that term's columns in all other modes. The gradient needs the table of each mode, which takes two matrix
products with the data. The Hessian needs that of each pair, which takes a third, however often it is applied.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations, pairwise

import torch
from torch import Tensor

from .._caching import cached_property
from .._checks import check_alike
from ..kernels import squared_error
from ..kernels.transforms import are_plain_memory
from .cp_factors import CPFactors, even_cut

# Tables are used while the three largest have at most so many times the data's entries, or that many in all.
# Beyond, the rank is far above some mode's length, and the data themselves are less work.
MOST_GROWTH, FEW_ENTRIES = 2, 2**18


class SquaredError:
    """What ``CP.least_squares`` returns. ``split`` checks a point, and gives its factors.

    Attributes:
        runs: The modes in three runs. The largest tables are the data summed over one of them.
    """

    def __init__(self, tensor: Tensor, split: Callable[[Tensor], Sequence[Tensor]]) -> None:
        self.shape, self.split = list(tensor.shape), split
        self.tensor, self.size = tensor.contiguous(), tensor.square().sum()
        count = len(self.shape)
        choices = ([range(a), range(a, b), range(b, count)] for a, b in combinations(range(1, count), 2))
        self.runs = min(choices, key=self._share_in_tables)

    def __call__(self, x: Tensor) -> Tensor:
        factors, cut = self.checked_factors(x), even_cut(self.shape)
        left, right = _terms_as_rows(factors[:cut]), _terms_as_rows(factors[cut:])
        unfolded = self.tensor.view(left.shape[1], -1)
        own_size = math.prod(factor.mT @ factor for factor in factors).sum()  # type: ignore[union-attr]
        return self.size - 2 * ((right @ unfolded.mT) * left).sum() + own_size

    def checked_factors(self, x: Tensor) -> Sequence[Tensor]:
        factors = self.split(x)
        check_alike("x", x, "tensor", self.tensor)
        return factors

    def _share_in_tables(self, runs: Sequence[range]) -> float:
        """The entries of one term's three largest tables, as a share of the data's."""
        return sum(1 / math.prod(self.shape[mode] for mode in run) for run in runs)

    def has_small_tables(self, rank: int) -> bool:
        growth = rank * self._share_in_tables(self.runs)
        return growth <= MOST_GROWTH or growth * self.tensor.numel() <= FEW_ENTRIES


class Tables:
    """The tables at one point. Each is made at its first use, from a larger one or from the data."""

    def __init__(self, cost: SquaredError, x: Tensor) -> None:
        self.cost, self.factors = cost, x.split_with_sizes(cost.shape)
        self._known: dict[tuple[int, ...], Tensor] = {}

    def __getitem__(self, modes: tuple[int, ...]) -> Tensor:
        """The table of these ascending ``modes``, with one flat row for each term."""
        if modes not in self._known:
            first, middle, last = self.cost.runs
            run = next(run for run in (first, last, middle) if set(run).isdisjoint(modes))
            surplus = [mode for mode in range(len(self.factors)) if mode not in modes and mode not in run]
            self._known[modes] = self._summed_over(surplus[0], modes) if surplus else self._from_data(run)
        return self._known[modes]

    def _from_data(self, run: range) -> Tensor:
        terms = _terms_as_rows(self.factors[run.start : run.stop])
        if run.start == 0:
            return terms @ self.cost.tensor.view(terms.shape[1], -1)
        if run.stop == len(self.factors):
            return terms @ self.cost.tensor.view(-1, terms.shape[1]).mT
        slices = self.cost.tensor.view(math.prod(self.cost.shape[: run.start]), terms.shape[1], -1)
        return torch.bmm(terms.expand(len(slices), -1, -1), slices).transpose(0, 1).flatten(1)

    def _summed_over(self, mode: int, kept: tuple[int, ...]) -> Tensor:
        """The table of the ``kept`` modes, from the one that also has ``mode``."""
        table, rows = self[tuple(sorted((mode, *kept)))], self.factors[mode].mT.contiguous()[:, None]
        rank, _, length = rows.shape
        if mode < kept[0]:
            return torch.bmm(rows, table.reshape(rank, length, -1))[:, 0]
        if mode > kept[-1]:
            return torch.bmm(rows, table.reshape(rank, -1, length).mT)[:, 0]
        before = math.prod(self.cost.shape[other] for other in kept if other < mode)
        return (rows[:, None] @ table.reshape(rank, before, length, -1)).flatten(1)


class Expansion:
    """The squared error's ``value``, Euclidean ``gradient`` and Hessian at one point. Use it without grad."""

    def __init__(self, cost: SquaredError, x: Tensor) -> None:
        self.x, self._shape, self._tables = x, cost.shape, Tables(cost, x)
        self._is_compiled = squared_error.serves(cost.shape, x, cost.tensor)
        modes = range(len(cost.shape))
        if self._is_compiled:
            neighbours = {pair: self._tables[pair] for pair in pairwise(modes)}
            self.gradient, added = squared_error.derivative(cost.shape, x, neighbours)
            self.value = cost.size + added
            return
        of_data = torch.cat([self._tables[(mode,)] for mode in modes], dim=1).mT
        half_gradient = self._here.times(x, self._here.weights) - of_data
        self.gradient = 2 * half_gradient
        # Each mode's part of this sum is the whole of what the point adds to the data's size.
        self.value = cost.size + (x * (half_gradient - of_data)).sum() / len(modes)

    @cached_property
    def _here(self) -> CPFactors:
        return CPFactors(self._shape, self.x)

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], Tensor]:
        return {pair: self._tables[pair] for pair in combinations(range(len(self._shape)), 2)}

    def hessian(self, u: Tensor) -> Tensor:
        """The Hessian times ``u``."""
        if self._is_compiled and are_plain_memory(self.x, u):
            return squared_error.derivative(self._shape, self.x, self._pairs, u)[0]
        here, rows = self._here, u.mT.contiguous()[:, None].split(self._shape, dim=2)
        of_data = [torch.zeros_like(part) for part in rows]
        for (first, second), table in self._pairs.items():
            matrices = table.reshape(-1, self._shape[first], self._shape[second])
            of_data[first].baddbmm_(rows[second], matrices.mT)
            of_data[second].baddbmm_(rows[first], matrices)
        half_rates = here.rates_of_weights(here.overlaps(here.factors, here.split(u)))
        of_point = here.times(u, here.weights) + here.times(self.x, 2 * half_rates)
        return 2 * (of_point - torch.cat(of_data, dim=2)[:, 0].mT)


def _terms_as_rows(factors: Sequence[Tensor]) -> Tensor:
    """The transposed Khatri-Rao product. BLAS is several times faster with that thin matrix on the left."""
    rows = factors[0].mT.contiguous()
    for factor in factors[1:]:
        rows = (rows[:, :, None] * factor.mT.contiguous()[:, None, :]).flatten(1)
    return rows
