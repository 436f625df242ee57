"""What people fit. Importing this package imports scikit-learn."""

from sklearn.exceptions import ConvergenceWarning

from .cca import CCA
from .hotelling import hotelling
from .lda import LDA
from .pga import PGA

__all__ = ["CCA", "LDA", "PGA", "ConvergenceWarning", "hotelling"]
