"""Geometry, one manifold a file."""

from .base import Manifold
from .ellipsoid import Ellipsoid
from .generalized_stiefel import GeneralizedStiefel
from .parameter import ManifoldParameter

__all__ = ["Ellipsoid", "GeneralizedStiefel", "Manifold", "ManifoldParameter"]
