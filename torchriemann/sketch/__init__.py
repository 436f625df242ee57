"""Random embeddings, and the preconditioners built from them."""

from .base import Sketch
from .dense import SRHT, Gaussian
from .preconditioners import preconditioner
from .sparse import CountSketch, SparseSign

__all__ = ["SRHT", "CountSketch", "Gaussian", "Sketch", "SparseSign", "preconditioner"]
