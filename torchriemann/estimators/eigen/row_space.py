"""Shrinks a view with more features than rows to the span of its rows, where the weights lie."""

from collections.abc import Callable

import torch
from torch import Tensor

from ... import _memory
from ...data.covariance import Covariances
from ...data.row_products import inner_products
from ...data.rows import RowSource
from ...data.views import View, as_view
from ...linalg.orthonormal import orthonormalizer
from ...linalg.spectrum import sym

Lift = Callable[[Tensor], Tensor]


def is_wide(cov: Covariances, i: int) -> bool:
    """Whether view ``i`` is in memory, has a ridge, and is wide enough to be worth reducing."""
    return type(cov.source) is RowSource and cov.has_ridge(i) and cov.widths[i] > 2 * cov.source.height


def reduced_covariances(cov: Covariances) -> tuple[Covariances, list[Lift]]:
    """The problem with each wide view reduced, and for each view the map of its weights back."""
    source, regs, shrinkage = cov.source, list(cov.regs), list(cov.shrinkage)
    views, lifts = list(source.views), [lambda weights: weights] * len(regs)
    for i in cov.views:
        if is_wide(cov, i):
            views[i], lifts[i] = reduce_view(cov, i)
            # A multiple of B has the same eigenvectors.
            regs[i], shrinkage[i] = cov.ridge_as_scaled_identity(i)[0] / rows_share(cov, i), 0.0
    small = RowSource(views, source.labels, source.device, source.weights)
    return Covariances(small, regs, cov.divisor, cov.center, shrinkage), lifts


def rows_share(cov: Covariances, i: int) -> float:
    """The factor of the rows' own covariance in ``B``. At a shrinkage of 1, a tiny one does as well as 0."""
    return max(1 - cov.shrinkage[i], torch.finfo(cov.like.dtype).eps)


def reduce_view(cov: Covariances, i: int) -> tuple[View, Lift]:
    """The rows' coordinates in an orthonormal basis of their span, and the map of weights back.

    Columns are taken in the units in which the ridge is a multiple of the identity. A rotation leaves that as
    it is, so the small problem has the same eigenvalues.
    """
    view, height = cov.source.views[i], cov.source.height
    remedy = "Use solver='lobpcg' with preconditioner='auto'."
    _memory.require(
        8 * height**2, cov.like, f"A dense solve with {height} rows of {view.width} features", remedy
    )
    source = cov.source.view_alone(i)
    source.measure(cov.center, [cov.regs[i]])
    metric = (cov.scale[i] > 0) / cov.ridge_as_scaled_identity(i)[1].square()
    inner = inner_products(source, 0, metric)
    basis = orthonormalizer(sym(inner), least_share=height * torch.finfo(inner.dtype).eps)
    coordinates, combinations = basis.axes * basis.values.sqrt(), basis.transform
    if source.weights is not None:
        roots = source.weights.sqrt()[:, None]
        coordinates, combinations = torch.where(roots > 0, coordinates / roots, 0), combinations * roots

    def lift(weights: Tensor) -> Tensor:
        return metric[:, None] * source.rmatmul(0, combinations @ weights[:-1])

    # A column of zeros stands for the directions outside the span.
    return as_view(torch.nn.functional.pad(coordinates, (0, 1)), view.name), lift
