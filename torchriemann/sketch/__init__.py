"""Random embeddings, and the preconditioners built from them."""

from .base import Sketch
from .dense import SRHT, Gaussian
from .preconditioners import preconditioner
from .sparse import CountSketch, SparseSign
from .tensor import KhatriRao, TensorSketch

__all__ = [
    "SRHT",
    "CountSketch",
    "Gaussian",
    "KhatriRao",
    "Sketch",
    "SparseSign",
    "TensorSketch",
    "preconditioner",
]
