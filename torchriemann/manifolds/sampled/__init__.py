"""A manifold known only by samples."""

from .fits import Projection
from .manifold import SampledManifold

__all__ = ["Projection", "SampledManifold"]
