"""The regularised covariance of each view of a row source, never formed unless asked for."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._caching import cached_property
from .rows import RowSource
from .running import GRAM_COPIES
from .shrinkage import AFFORDABLE, ledoit_wolf

# An entry that was computed from a few others carries up to this many roundings.
ROUNDINGS = 16
# A direction counts if its spread is above eps to this power, beside the columns': the third of the digits
# that is then left is enough for products with the rows to refine it.
FINEST_POWER = 2 / 3
# Of a sample's rows, this share with the largest entries may be outliers.
TRIMMED = 0.05
# A column's spread is put down to outliers where it exceeds that of the other rows by this factor.
HEAVY_TAIL = 10
# Sums of independent roundings stay within this many standard deviations.
DEVIATIONS = 5


class Typical(NamedTuple):
    """For each column, what it would have without its outliers."""

    least_variance: Tensor  # of a direction that counts: the floor and the ridge
    entry_rounding: Tensor  # the error that rounded entries leave in its covariance with a unit score
    resolved_spread: Tensor  # its whole spread, up to what the working precision can see past


class Products(Protocol):
    """A way to multiply by the covariances: exactly, as :class:`Covariances` does, or faster."""

    def product(self, i: int, vectors: Tensor) -> Tensor: ...

    def joint_product(self, U: Tensor, V: Tensor) -> tuple[list[Tensor], list[Tensor]]: ...


class Covariances:
    """``B_i = (1 - s_i) C_i + s_i diag(C_i) + reg_i I`` for each view's ``C_i = Z_i' Z_i / divisor``.

    Building it takes one pass, and more for a ``shrinkage`` ``s_i`` of ``"auto"``. ``ridges`` holds the
    diagonal of the last two terms.

    A direction ``w`` counts as having no variance if ``w' B w <= sum(floor * w**2)``: that much comes
    from rounding the entries alone. ``scale`` is ``diag(B)^-1/2``, and 0 for columns under the floor.
    ``doubts`` gathers the reasons, if any, not to trust a fit to them.
    """

    def __init__(
        self,
        source: RowSource,
        regs: Sequence[float],
        divisor: float,
        center: bool,
        shrinkage: Sequence[float | str] = (0.0, 0.0),
    ) -> None:
        self.source, self.regs, self.divisor, self.like = source, list(regs), divisor, source.like
        self.center = center
        self.moments = source.measure(center, self.regs)
        self.views = range(len(source.views))
        self.widths = [view.width for view in source.views]
        self.doubts: list[str] = []
        self.are_ranks_exact = False
        self._typical: dict[int, Typical] = {}
        self.kept_gram: Tensor | None = None  # in unit scale, if a step before the solve has formed it
        # Products with the rows resolve this share of the columns' spread; a Gram matrix alone, far less.
        self.finest = torch.finfo(self.like.dtype).eps ** FINEST_POWER
        self.shrinkage = [
            self._estimated_shrinkage(i) if shrinkage[i] == "auto" else float(shrinkage[i])
            for i in self.views
        ]

    # A small fit needs none of these, and they would take much of its time.

    @cached_property
    def diagonal(self) -> list[Tensor]:
        return [
            moments.scatter / self.divisor + reg for moments, reg in zip(self.moments, self.regs, strict=True)
        ]

    @cached_property
    def ridges(self) -> list[Tensor]:
        return [
            self.moments[i].scatter * (self.shrinkage[i] / self.divisor) + self.regs[i] for i in self.views
        ]

    @cached_property
    def floor(self) -> list[Tensor]:
        of_gram_matrix = (ROUNDINGS * torch.finfo(self.like.dtype).eps * sum(self.widths)) ** 0.5
        resolution = self.finest if self.source.rereadable else of_gram_matrix
        spreads = [(moments.scatter / self.divisor).sqrt() for moments in self.moments]
        return [self._floor(i, self._mean_size(i), spreads[i], resolution) for i in self.views]

    @cached_property
    def scale(self) -> list[Tensor]:
        return [
            torch.where(own > floor, own.rsqrt(), 0)
            for own, floor in zip(self.diagonal, self.floor, strict=True)
        ]

    @cached_property
    def product_rounding(self) -> float:
        return torch.finfo(self.like.dtype).eps * max(map(self.cancellation, self.views))

    @cached_property
    def ranks(self) -> list[int]:
        """Upper bounds, until a dense model sets them and ``are_ranks_exact``."""
        return [self.active(i) for i in self.views]

    def _estimated_shrinkage(self, i: int) -> float:
        source, scatter = self.source, self.moments[i].scatter
        scale = torch.where(scatter / self.divisor > self.floor[i], scatter.rsqrt(), 0)

        def gram() -> Tensor:
            if self.kept_gram is None:
                self.kept_gram = source.gram_matrix(self.views, self.unit_scale(self.views), self.like.dtype)
            columns = slice(sum(self.widths[:i]), sum(self.widths[: i + 1]))
            rescale = scale * (self.diagonal[i] * self.divisor).sqrt()
            return rescale[:, None] * self.kept_gram[columns, columns] * rescale

        width = sum(self.widths)
        is_narrow = width <= min(source.height, AFFORDABLE) and source.has_memory(GRAM_COPIES * width**2)
        return ledoit_wolf(source, i, scale, gram if is_narrow or source.has_gram else None)

    def unit_scale(self, which: Sequence[int]) -> Tensor:
        """The factors for the columns of the views ``which`` that give their covariance a unit diagonal."""
        return torch.cat([self.scale[i] for i in which]) * self.divisor**-0.5

    def regularise_(self, i: int, gram: Tensor, columns: Tensor | slice = slice(None)) -> None:
        """Turn the Gram matrix of ``columns`` of view ``i`` into their part of ``B_i``, in unit scale."""
        if self.shrinkage[i]:
            gram.mul_(1 - self.shrinkage[i])
        if self.has_ridge(i):
            gram.diagonal().add_((self.ridges[i] * self.scale[i].square())[columns])

    def has_ridge(self, i: int) -> bool:
        """Whether every direction of the active columns of view ``i`` has variance, whatever the rows."""
        return self.regs[i] > 0 or self.shrinkage[i] > 0

    def ridge_as_scaled_identity(self, i: int) -> tuple[float, Tensor]:
        """``level`` and ``units`` for which the ridge of the active columns is ``level * units**2``."""
        if self.shrinkage[i] == 0:
            return self.regs[i], torch.ones_like(self.ridges[i])
        return 1.0, torch.where(self.scale[i] > 0, self.ridges[i], 1).sqrt()

    def _stored_eps(self, i: int) -> float:
        return max(torch.finfo(self.source.views[i].dtype).eps, torch.finfo(self.like.dtype).eps)

    def _mean_size(self, i: int) -> Tensor:
        return self.moments[i].means.abs().amax(0) * (self.source.mass / self.divisor) ** 0.5

    def _floor(self, i: int, mean: Tensor, spread: Tensor, resolution: float) -> Tensor:
        stored = self._stored_eps(i)
        rounding = stored * mean + max(ROUNDINGS * stored, resolution) * spread
        return rounding.square() + self.finest**2 * self.regs[i]

    def finest_floor(self, i: int) -> Tensor:
        """The floor that view ``i`` would have if its rows could be read again."""
        return self._floor(
            i, self._mean_size(i), (self.moments[i].scatter / self.divisor).sqrt(), self.finest
        )

    def cancellation(self, i: int) -> float:
        """How far a product's terms exceed the centred entries, since sparse rows are centred last."""
        offsets = self.source.offsets[i]
        if offsets is None or not self.source.views[i].sparse:
            return 1.0
        return max(float((offsets * self.scale[i]).abs().max()), 1.0)

    def typical(self, i: int) -> Typical:
        """From a sample of the rows of view ``i``."""
        if i not in self._typical:
            rows = self.source.sample([i]).rows
            kept = (rows * self.scale[i]).abs().amax(1).argsort()[: max(int((1 - TRIMMED) * len(rows)), 1)]
            size = rows[kept].square().mean(0).sqrt()
            size = torch.where(size > 0, size, torch.inf)  # of a rare column the sample says nothing
            spread = (self.moments[i].scatter / self.divisor).sqrt()
            mean, own_spread = (
                torch.minimum(part, HEAVY_TAIL * size) for part in (self._mean_size(i), spread)
            )
            self._typical[i] = Typical(
                self._floor(i, mean, own_spread, self.finest) + self.ridges[i],
                DEVIATIONS * self._stored_eps(i) * (mean + own_spread) / self.source.counted**0.5,
                torch.minimum(self.diagonal[i].sqrt(), size / self.finest + self.ridges[i].sqrt()),
            )
        return self._typical[i]

    def active(self, i: int) -> int:
        """The number of columns of view ``i`` that have variance."""
        return int(self.scale[i].count_nonzero())

    def regularised(self, i: int, gram_product: Tensor, vectors: Tensor) -> Tensor:
        """``B_i V``, from ``Z_i' Z_i V``, which is overwritten."""
        product = gram_product.mul_((1 - self.shrinkage[i]) / self.divisor)
        return product.addcmul_(self.ridges[i][:, None], vectors) if self.has_ridge(i) else product

    def product(self, i: int, vectors: Tensor, coarse: bool = False) -> Tensor:
        """``B_i V``. ``coarse`` allows products in float32."""
        return self.regularised(i, self.source.gram_product([i], [vectors], coarse)[0], vectors)

    def joint_product(self, U: Tensor, V: Tensor, coarse: bool = False) -> tuple[list[Tensor], list[Tensor]]:
        """``[B_0 U, B_1 V]`` and the cross terms ``[C_10 U, C_01 V]``, in one pass."""
        first, second = self.source.gram_product([0, 1], [U, V], coarse)
        (xx, xy), (yx, yy) = first.tensor_split(2, dim=1), second.tensor_split(2, dim=1)
        images = [self.regularised(0, xx, U), self.regularised(1, yy, V)]
        return images, [yx / self.divisor, xy / self.divisor]


class CoarseProducts(NamedTuple):
    """Passes that multiply in float32."""

    cov: Covariances

    def product(self, i: int, vectors: Tensor) -> Tensor:
        return self.cov.product(i, vectors, coarse=True)

    def joint_product(self, U: Tensor, V: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        return self.cov.joint_product(U, V, coarse=True)
