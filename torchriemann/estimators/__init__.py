"""What people fit. Importing this package imports scikit-learn."""

from sklearn.exceptions import ConvergenceWarning

from .cca import CCA
from .lda import LDA
from .pga import PGA
from .tuning.cca_cv import CCACV
from .tuning.lda_cv import LDACV
from .two_sample import hotelling

__all__ = ["CCA", "CCACV", "LDA", "LDACV", "PGA", "ConvergenceWarning", "hotelling"]
