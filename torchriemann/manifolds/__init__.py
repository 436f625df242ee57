"""Geometry, one manifold a file."""

from .base import Manifold
from .ellipsoid import Ellipsoid
from .euclidean import Euclidean
from .fixed_rank import FixedRank
from .generalized_stiefel import GeneralizedStiefel
from .grassmann import Grassmann
from .mean import frechet_mean
from .parameter import ManifoldParameter
from .sampled import Projection, SampledManifold
from .spd import SPD
from .special_orthogonal import SpecialOrthogonal
from .sphere import Sphere
from .stiefel import Stiefel

__all__ = [
    "SPD",
    "Ellipsoid",
    "Euclidean",
    "FixedRank",
    "GeneralizedStiefel",
    "Grassmann",
    "Manifold",
    "ManifoldParameter",
    "Projection",
    "SampledManifold",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
    "frechet_mean",
]
