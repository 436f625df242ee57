"""CCA and LDA as one kind of problem: the top eigenpairs of ``A x = value B x``.

A vector has one part for each view, and ``B`` is the views' covariances. What ``A`` does to a part is
held as its *coupling*: the cross-covariance times it for CCA, the class means times it for LDA.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._caching import cached_property
from ...data.covariance import Covariances, Products
from ...linalg.operators import Operator
from ...preconditioning.model import Model
from .cross_model import chance_edge, correction, singular_triplets

PerView = list[Tensor]  # one matrix for each view, with a column for each vector

# Below this share of the top eigenvalue, a component must be kept clear of the top one's rounding.
SPREAD = 1e-4
# An error of this many standard deviations in the class means' scores shows in the probabilities.
BLURRED = 1e-4
# The class means differ in a column, or along a direction, without variance if their own variance is this
# many times its floor. A direction has errors of its own, and needs the larger margin.
SEPARATING_COLUMN = 4
SEPARATING_DIRECTION = 100
# A solver has run into a direction without variance if that variance, beside the columns', is under eps to
# the first power, while the eigenvalue is above the inverse of eps to the second.
VANISHED_POWER = 0.75
RUNAWAY_POWER = 0.5
# The largest correlation of chance scatters about its edge by a few hundredths of it.
CLEAR_OF_CHANCE = 1.1


class Underdetermined(ValueError):
    """The rows so far do not determine the fit; more of them might."""


class RankError(Underdetermined):
    """More components are wanted than the ``rank`` of a view allows."""

    rank: int


@dataclass(frozen=True)
class ModelSolution:
    """The eigenpairs of a dense model, and the map from whitened residuals and their values to corrections.

    ``remainder`` sums the later eigenvalues. The last wanted one ``stands_out`` unless a sketch would show as
    large a one by chance.
    """

    values: Tensor
    vectors: PerView
    next_value: float
    correct: Callable[[PerView, Tensor], PerView]
    remainder: float = 0.0
    stands_out: bool = True


class Pencil:
    """An eigenproblem, as the solvers see it."""

    def __init__(self, cov: Covariances) -> None:
        self.cov = cov

    @cached_property
    def coupling_size(self) -> float:
        """A bound on the coupling of a vector of unit length in standard units."""
        raise NotImplementedError

    def residual_terms(self, values: Tensor, resolution: float) -> Tensor:
        """The size of the terms that cancel in each residual, in standard units.

        Couplings under ``resolution`` times the largest count as that much.
        """
        raise NotImplementedError

    def entry_terms(self, values: Tensor) -> Tensor:
        """How far each residual moves when the entries of a column move by one."""
        raise NotImplementedError

    def sensitivity(self, values: Tensor) -> Tensor:
        """Each eigenvalue's relative change for a change of 1 in its scores' variances and covariances."""
        raise NotImplementedError

    def residuals(self, values: Tensor, images: PerView, couplings: PerView) -> PerView:
        """``A x - value B x`` of Ritz vectors, from their products."""
        pairs = zip(self.a_product(couplings), images, strict=True)
        return [torch.addcmul(coupled, image, values, value=-1) for coupled, image in pairs]

    def clean_(self, residuals: PerView, values: Tensor, x: PerView, images: PerView) -> None:
        """Take out of ``residuals`` what is known to be rounding. ``values`` are on the CPU."""

    def apply(self, x: PerView, by: Products | None = None) -> tuple[PerView, PerView]:
        """Each part's product with its covariance, and its coupling: in one pass, or ``by`` other means."""
        raise NotImplementedError

    def reconciled(
        self, known: list[list[Tensor]], x: PerView, images: PerView, couplings: PerView
    ) -> tuple[PerView, PerView]:
        """Inexact products of ``x``, made to agree with each view's ``known`` basis and its two products.

        By symmetry, those give the products' parts along the basis. ``x`` must be ``B``-orthogonal to it.
        """
        pairs = zip(known, images, strict=True)
        return [new.addmm(old, basis.mT @ new, alpha=-1) for (basis, old, _), new in pairs], couplings

    def a_product(self, couplings: PerView) -> PerView:
        """``A x``."""
        raise NotImplementedError

    def projected(self, bases: list[PerView], couplings: list[PerView]) -> Tensor:
        """The small matrix that stands for ``A`` within some vectors, which each view gives in blocks.

        Its columns belong to the last view's vectors, and if there are two views, its rows to the first's.
        """
        raise NotImplementedError

    def ritz(self, projected: Tensor) -> tuple[Tensor, PerView]:
        """The descending eigenvalues within ``B``-orthonormal bases, and each basis's coordinates."""
        raise NotImplementedError

    def solve_model(self, model: Model, k: int) -> ModelSolution:
        raise NotImplementedError

    def guess(self, metrics: Sequence[Operator], k: int) -> PerView | None:
        """A start that needs no pass, where there is one."""
        return None

    def check_resolved(self, values: Tensor, rounding: float) -> None:
        """Note a doubt if the ``rounding`` of products with the data drowns the least of ``values``."""

    def check_null_space(self, null: Tensor) -> None:
        """Refuse a problem that directions without variance make unbounded."""

    def check_solution(self, values: Tensor, vectors: PerView) -> None:
        """The same, for a solver that never saw the null space and may have run into it."""

    def left_over(self, k: int) -> int:
        """How many eigenvalues after the first ``k`` a fit must know the sum of."""
        return 0

    def rank_error(self, k: int, i: int, rank: int) -> RankError:
        name = self.cov.source.views[i].name
        remedy = "Lower n_components, or set reg > 0." if rank else "Check the data, or set reg > 0."
        error = RankError(f"n_components={k} is more than the rank of {name}, which is {rank}. {remedy}")
        error.rank = rank
        return error


class CCAPencil(Pencil):
    """``A`` holds the cross-covariance off its diagonal; the eigenvalues are the correlations."""

    @cached_property
    def coupling_size(self) -> float:
        cov = self.cov
        shares = [
            (m.scatter * s.square()).max() / cov.divisor for m, s in zip(cov.moments, cov.scale, strict=True)
        ]
        return float(shares[0] * shares[1]) ** 0.5  # below 1 where the ridge outweighs the data

    def residual_terms(self, values: Tensor, resolution: float) -> Tensor:
        return values.clamp_min(self.coupling_size)

    def entry_terms(self, values: Tensor) -> Tensor:
        return values.clamp_min(self.coupling_size)

    def apply(self, x: PerView, by: Products | None = None) -> tuple[PerView, PerView]:
        return (by or self.cov).joint_product(*x)

    def sensitivity(self, values: Tensor) -> Tensor:
        return self.entry_terms(values) / values

    def reconciled(
        self, known: list[list[Tensor]], x: PerView, images: PerView, couplings: PerView
    ) -> tuple[PerView, PerView]:
        others = zip(known[::-1], x, couplings, strict=True)
        couplings = [
            new.addmm(old, crossed.mT @ own - basis.mT @ new) for (basis, old, crossed), own, new in others
        ]
        return super().reconciled(known, x, images, couplings)

    def a_product(self, couplings: PerView) -> PerView:
        return couplings[::-1]

    def projected(self, bases: list[PerView], couplings: list[PerView]) -> Tensor:
        return torch.cat([torch.cat([left.mT @ right for right in couplings[1]], dim=1) for left in bases[0]])

    def ritz(self, projected: Tensor) -> tuple[Tensor, PerView]:
        left, values, right = torch.linalg.svd(projected)
        return values, [left, right.mT]

    def solve_model(self, model: Model, k: int) -> ModelSolution:
        assert model.cross is not None
        left, values, right = singular_triplets(model.cross, k, model.is_rough)
        vectors = [w.basis @ side[:, :k] for w, side in zip(model.whitenings, (left, right), strict=True)]
        correct = correction(left, values, right, model.rows)
        stands_out = model.rows is None or bool(
            values[k - 1] > CLEAR_OF_CHANCE * chance_edge(len(left), len(right), model.rows)
        )
        return ModelSolution(values[:k], vectors, next_value(values, k), correct, stands_out=stands_out)


class LDAPencil(Pencil):
    """``A = F'F``, where ``F`` holds each class's weighted distance from the overall mean."""

    def __init__(self, cov: Covariances) -> None:
        super().__init__(cov)
        moments, shares = cov.moments[0], cov.source.counts / cov.source.mass
        relative = (moments.anchor - moments.anchor[0]) + moments.deviation
        self.centroids = relative - shares @ relative
        self.mean = moments.anchor[0] + shares @ relative
        self.factor = shares.sqrt()[:, None] * self.centroids
        constant = cov.scale[0] == 0
        if (self.factor.square().sum(0) > SEPARATING_COLUMN * cov.floor[0])[constant].any():
            raise self._unbounded()
        self.factor[:, constant] = 0

    @cached_property
    def coupling_size(self) -> float:
        return float((self.factor * self.cov.scale[0]).norm())

    def residual_terms(self, values: Tensor, resolution: float) -> Tensor:
        return self.coupling_size * values.sqrt().clamp_min(resolution * self.coupling_size) + values

    def entry_terms(self, values: Tensor) -> Tensor:
        return values.sqrt() + values

    def clean_(self, residuals: PerView, values: Tensor, x: PerView, images: PerView) -> None:
        if values[-1] < SPREAD * values[0]:
            # A residual is orthogonal to the Ritz vectors. What it has along the top ones is their rounding.
            residuals[0].addmm_(images[0], x[0].mT @ residuals[0], alpha=-1)

    def check_resolved(self, values: Tensor, rounding: float) -> None:
        if rounding * self.coupling_size > BLURRED * max(float(values[-1]), 1) ** 0.5:
            self.cov.doubts.append(
                f"Some classes lie so far apart (the top eigenvalue is {float(values[0]):.0e}) that rounding "
                "blurs the smaller components. Raise reg, or drop the feature that marks those classes."
            )

    def apply(self, x: PerView, by: Products | None = None) -> tuple[PerView, PerView]:
        return [(by or self.cov).product(0, x[0])], [self.factor @ x[0]]

    def sensitivity(self, values: Tensor) -> Tensor:
        return torch.ones_like(values)  # the class means are exact

    def a_product(self, couplings: PerView) -> PerView:
        return [self.factor.mT @ couplings[0]]

    def projected(self, bases: list[PerView], couplings: list[PerView]) -> Tensor:
        return torch.cat(couplings[0], dim=1)

    def ritz(self, projected: Tensor) -> tuple[Tensor, PerView]:
        _, values, right = torch.linalg.svd(projected, full_matrices=len(projected) < projected.shape[1])
        values = values.square()
        if len(values) == len(self.factor) - 1:  # the rank of A: the next eigenvalue is known to be 0
            values = torch.nn.functional.pad(values, (0, 1))
        return values, [right.mT]

    def solve_model(self, model: Model, k: int) -> ModelSolution:
        basis = model.whitenings[0].basis
        _, values, right = torch.linalg.svd(self.factor @ basis, full_matrices=False)
        values = values.square()
        return ModelSolution(
            values[:k], [basis @ right[:k].mT], next_value(values, k), lambda r, _: r, float(values[k:].sum())
        )

    def left_over(self, k: int) -> int:
        return max(min(len(self.factor) - 1, self.cov.ranks[0]) - k, 0)

    def guess(self, metrics: Sequence[Operator], k: int) -> PerView:
        solved = metrics[0].solve(self.factor.mT)
        return [solved @ torch.linalg.eigh(self.factor @ solved).eigenvectors[:, -k:]]

    def check_null_space(self, null: Tensor) -> None:
        between_classes = (self.factor @ null).square().sum(0)
        if (between_classes > SEPARATING_DIRECTION * self.cov.floor[0] @ null.square()).any():
            raise self._unbounded()

    def check_solution(self, values: Tensor, vectors: PerView) -> None:
        variance = 1 / (self.cov.diagonal[0] @ vectors[0].square())  # beside that of independent columns
        eps = torch.finfo(values.dtype).eps
        has_run_away = (variance < eps**VANISHED_POWER) & (values > eps**-RUNAWAY_POWER)
        if not self.cov.has_ridge(0) and has_run_away.any():
            raise self._unbounded()

    def _unbounded(self) -> ValueError:
        return Underdetermined(
            "X has no within-class variance in a direction that separates the classes, so the "
            f"discriminant is unbounded at reg={self.cov.regs[0]}. Raise reg, or drop that feature."
        )


def check_enough_rows(cov: Covariances, freedom: int) -> None:
    """Refuse a view without a ridge that has more varying columns than the rows' degrees of ``freedom``."""
    for i, view in enumerate(cov.source.views):
        if view.width > freedom and not cov.has_ridge(i) and cov.active(i) > freedom:
            raise Underdetermined(
                f"{view.name} has {cov.active(i)} varying features, but its {cov.source.counted} rows leave "
                f"only {freedom} degrees of freedom: at reg=0 the fit is ill-posed. Set reg > 0."
            )


def next_value(values: Tensor, k: int) -> float:
    """The first eigenvalue after the ``k`` wanted ones; 0 if there is none."""
    return float(values[k]) if len(values) > k else 0.0
