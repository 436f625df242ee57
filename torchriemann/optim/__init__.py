"""``torch.optim`` optimizers for parameters on manifolds, and ``minimize``."""

from .conjugate_gradient import ConjugateGradient
from .driver import minimize
from .result import Result, Status
from .trust_region import TrustRegion

__all__ = ["ConjugateGradient", "Result", "Status", "TrustRegion", "minimize"]
