"""``torch.optim`` optimizers for parameters on manifolds, and ``minimize``."""

from .adam import RiemannianAdam
from .conjugate_gradient import ConjugateGradient
from .driver import minimize
from .gradient_descent import GradientDescent
from .lbfgs import LBFGS
from .result import Result, Status
from .sgd import RiemannianSGD
from .trust_region import TrustRegion

__all__ = [
    "LBFGS",
    "ConjugateGradient",
    "GradientDescent",
    "Result",
    "RiemannianAdam",
    "RiemannianSGD",
    "Status",
    "TrustRegion",
    "minimize",
]
