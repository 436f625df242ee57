"""What people fit. Importing this package imports scikit-learn."""

from sklearn.exceptions import ConvergenceWarning

from .cca import CCA
from .lda import LDA

__all__ = ["CCA", "LDA", "ConvergenceWarning"]
