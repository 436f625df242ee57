"""Derivatives of a cost on a tangent space, and checks of them."""

from .checks import Check, check_gradient, check_hessian
from .manifold_check import check_manifold

__all__ = ["Check", "check_gradient", "check_hessian", "check_manifold"]
