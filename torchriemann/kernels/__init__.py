"""The hot loops, as ``torch.library`` operators in the ``torchriemann`` namespace."""

from .dispatch import backends
from .gram_ops import cross_gram_matmul, gram_matmul
from .sketch_ops import count_sketch, count_sketch_transpose

__all__ = ["backends", "count_sketch", "count_sketch_transpose", "cross_gram_matmul", "gram_matmul"]
