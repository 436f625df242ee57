"""Operators, row sources, matrix functions and small dense solves."""

from .functions import expm, logm, powm, sqrtm
from .gram_operator import GramOperator
from .low_rank import DiagonalOperator, LowRankOperator
from .operators import FunctionOperator, MatrixOperator, Operator

__all__ = [
    "DiagonalOperator",
    "FunctionOperator",
    "GramOperator",
    "LowRankOperator",
    "MatrixOperator",
    "Operator",
    "expm",
    "logm",
    "powm",
    "sqrtm",
]
