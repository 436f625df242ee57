"""A manifold known only by samples."""

from .manifold import Projection, SampledManifold

__all__ = ["Projection", "SampledManifold"]
