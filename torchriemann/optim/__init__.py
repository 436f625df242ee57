"""``torch.optim`` optimizers for parameters on manifolds, and ``minimize``."""

from .adam import RiemannianAdam
from .conjugate_gradient import ConjugateGradient
from .cubic_newton import CubicNewton
from .driver import minimize
from .gradient_descent import GradientDescent
from .lbfgs import LBFGS
from .nystrom_cubic import NystromCubicNewton
from .nystrom_sgd import NystromSGD
from .result import Result, Status
from .sgd import RiemannianSGD
from .subspace_descent import SubspaceDescent
from .trust_region import TrustRegion

__all__ = [
    "LBFGS",
    "ConjugateGradient",
    "CubicNewton",
    "GradientDescent",
    "NystromCubicNewton",
    "NystromSGD",
    "Result",
    "RiemannianAdam",
    "RiemannianSGD",
    "Status",
    "SubspaceDescent",
    "TrustRegion",
    "minimize",
]
