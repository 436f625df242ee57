"""The hot loops, as ``torch.library`` operators in the ``torchriemann`` namespace."""

from .cuda.compiler import compile_cuda
from .dispatch import backends
from .gram_ops import cross_gram_matmul, gram_matmul
from .khatri_rao_ops import khatri_rao, khatri_rao_matmul, khatri_rao_rmatmul, mttkrp
from .sampled_ops import sampled_entries
from .sketch_ops import count_sketch, count_sketch_transpose

__all__ = [
    "backends",
    "compile_cuda",
    "count_sketch",
    "count_sketch_transpose",
    "cross_gram_matmul",
    "gram_matmul",
    "khatri_rao",
    "khatri_rao_matmul",
    "khatri_rao_rmatmul",
    "mttkrp",
    "sampled_entries",
]
