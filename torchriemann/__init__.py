"""Riemannian optimization for PyTorch, with sketched CCA and LDA."""

import importlib
from typing import TYPE_CHECKING, Any

from . import kernels, linalg, manifolds, optim, sketch
from ._config import show_config
from ._version import __version__
from .manifolds import Ellipsoid, GeneralizedStiefel, Manifold, ManifoldParameter
from .optim import Result, Status, minimize

if TYPE_CHECKING:
    from .estimators import CCA, LDA, ConvergenceWarning

__all__ = [
    "CCA",
    "LDA",
    "ConvergenceWarning",
    "Ellipsoid",
    "GeneralizedStiefel",
    "Manifold",
    "ManifoldParameter",
    "Result",
    "Status",
    "__version__",
    "kernels",
    "linalg",
    "manifolds",
    "minimize",
    "optim",
    "show_config",
    "sketch",
]


def __getattr__(name: str) -> Any:
    # The estimators import scikit-learn, which takes about a second: only those who use them pay.
    if name in __all__:
        return getattr(importlib.import_module(".estimators", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
