"""What people fit. Importing this package imports scikit-learn."""

from sklearn.exceptions import ConvergenceWarning

from .cca import CCA
from .lda import LDA
from .pga import PGA
from .two_sample import hotelling

__all__ = ["CCA", "LDA", "PGA", "ConvergenceWarning", "hotelling"]
