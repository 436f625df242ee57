"""Reading PGA's ``base_point``, and making sure that it is a point of the manifold."""

from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ..._checks import warn
from ...data.names import Names, check_same_columns
from ...linalg.checked_eigh import NotPositiveDefinite
from ...linalg.definite import is_positive_definite
from ...linalg.spectrum import sym
from ...manifolds import SPD
from ...manifolds.copies import plain
from ...manifolds.mean import TOLERANCE_POWER
from ...manifolds.parameter import MEMBERSHIP_POWER, check_on_manifold
from .definiteness import Gate
from .points import Points
from .precision import BLURRED_POWER

NAME = "base_point"


def admitted_base_point(
    given: Any, manifold: geoopt.Manifold, points: Points, columns: Names | None
) -> Tensor:
    """A copy of ``given``, in the working dtype and on the device of ``points`` with these ``columns``."""
    is_series = hasattr(given, "iloc") and given.ndim == 1
    if is_series:
        check_same_columns(NAME, columns, tuple(given.index), f"in {points.name}")
    values = _dense(given)
    shape = points.shape[1:]
    if tuple(values.shape) != shape:
        raise ValueError(
            f"{NAME} must be one point, in the shape {shape} of those in {points.name}, got shape "
            f"{tuple(values.shape)}. Pass a point like {points.name}[0], or None for their mean."
        )
    row = Points.of(values.reshape(1, -1), NAME)
    point = row.read(0, 1).reshape(shape).to(points.like, copy=True)
    return _definite(point) if isinstance(manifold, SPD) else _on_manifold(point, manifold, row.eps)


def _dense(given: Any) -> Tensor | np.ndarray:
    if isinstance(given, Tensor):
        return plain(given).to_dense()
    try:
        values = np.asanyarray(given.toarray() if hasattr(given, "toarray") else given)
    except ValueError as error:
        raise ValueError(
            f"{NAME} must be one point, but its rows differ in length. Pass an array."
        ) from error
    if values.ndim == 0:
        raise TypeError(f"{NAME} must be a tensor or an array, got {given!r}. Leave it None for the mean.")
    return values


def _definite(matrix: Tensor) -> Tensor:
    """No floor applies: it is set by the units of the data, and could move a sound point, such as I."""
    if Gate(NAME, None).is_skew(matrix).any():
        raise NotPositiveDefinite(f"{NAME} must be symmetric, but is not. Use ({NAME} + {NAME}.mT) / 2.")
    matrix = sym(matrix)
    if not is_positive_definite(matrix).all():
        raise NotPositiveDefinite(
            f"{NAME} must be positive definite, but is not, and floor does not apply to it. Shrink it "
            "towards its diagonal, or pass another matrix, such as the identity."
        )
    # A singular matrix can pass that test by the luck of its rounding. This one ignores the channels' units.
    least_share = torch.finfo(matrix.dtype).eps ** (1 - BLURRED_POWER)
    if not is_positive_definite(matrix - least_share * matrix.diagonal(dim1=-2, dim2=-1).diag_embed()).all():
        warn(
            f"{NAME} is so near singular that its rounding changes the results, and floor does not apply to "
            "it. Shrink it towards its diagonal."
        )
    return matrix


def _on_manifold(point: Tensor, manifold: geoopt.Manifold, eps: float) -> Tensor:
    """``point``, less what rounding to ``eps`` has moved it by: logarithms there would not be tangent."""

    def is_within(tolerance: float) -> bool:
        return bool(manifold.check_point_on_manifold(point, atol=tolerance, rtol=tolerance))

    if is_within(torch.finfo(point.dtype).eps ** TOLERANCE_POWER):
        return point
    if not is_within(eps**MEMBERSHIP_POWER):  # a coarse dtype is allowed more than the usual check gives
        check_on_manifold(NAME, point, manifold)
    return manifold.projx(point)
