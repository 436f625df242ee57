"""Which products of manifolds have their geometry in a kernel."""

import math
from collections.abc import Sequence

import geoopt
import torch

from ..kernels import compiled
from ..kernels.geometry import Kind, SmallGeometry, SmallPoints
from .cp import CP
from .euclidean import Euclidean
from .fixed_rank import FixedRank
from .grassmann import Grassmann
from .spd import SPD
from .special_orthogonal import SpecialOrthogonal
from .sphere import Sphere
from .stiefel import Stiefel


def fused_geometry(
    manifolds: Sequence[geoopt.Manifold], shapes: Sequence[torch.Size], dtypes: Sequence[torch.dtype]
) -> SmallGeometry | None:
    """The kernel for parameters on the CPU; None unless it serves them all."""
    if compiled.native is None or len(set(dtypes)) > 1 or dtypes[0] not in compiled.WORKING:
        return None
    parameters = [own for own in map(_points_of, manifolds, shapes) if own is not None and own.are_small]
    is_curved = any(points.kind != Kind.FLAT for points in parameters)  # flat space has nothing to compute
    return SmallGeometry(parameters, dtypes[0]) if is_curved and len(parameters) == len(shapes) else None


def _points_of(manifold: geoopt.Manifold, shape: torch.Size) -> SmallPoints | None:
    """Classes are matched exactly, since a subclass may have formulas of its own."""
    own = type(manifold)
    if len(shape) < manifold.ndim or not manifold._check_shape(shape, "x")[0]:  # it may have been reshaped
        return None
    if own in (Euclidean, geoopt.Euclidean):
        return SmallPoints(Kind.FLAT, 1, shape.numel())
    if own is Sphere:
        return SmallPoints(Kind.SPHERE, math.prod(shape[:-1]), shape[-1], radius=manifold.radius)
    lengths: tuple[int, ...] = ()
    if own is FixedRank:
        kind, lengths = Kind.FACTORS, (manifold.m, manifold.n)
    elif own is CP:
        kind, lengths = Kind.TERMS, manifold.shape
    elif own is SPD and manifold.metric == "affine-invariant":
        kind = Kind.DEFINITE
    elif own is Grassmann:
        kind = Kind.SUBSPACE
    elif own in (Stiefel, SpecialOrthogonal):
        kind = Kind.FRAME_BY_QR if manifold.retraction == "qr" else Kind.FRAME_BY_POLAR
    else:
        return None
    return SmallPoints(kind, math.prod(shape[:-2]), shape[-2], shape[-1], lengths=lengths)
