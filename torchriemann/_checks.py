"""Argument checks, with errors that name the argument, the cause and the remedy."""

import math
import sys
import warnings
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ._dtypes import is_inexact

# A warning points to the first caller outside these.
LIBRARIES = (__package__, "torch", "sklearn", "contextlib")


def is_list(value: Any) -> bool:
    """Whether an option holds several values: a sequence other than text, or an array with an axis."""
    is_sequence = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return is_sequence or getattr(value, "ndim", 0) > 0


def check_int(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_real(name: str, value: Any, *, positive: bool = False, below: float = math.inf) -> float:
    """A finite number that is at least zero, or above it if ``positive``."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not real or not 0 <= value < below or (positive and value == 0):
        bounds = ("above 0" if positive else "at least 0") + (
            f" and below {below}" if below < math.inf else ""
        )
        raise ValueError(f"{name} must be a finite number {bounds}, got {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_tensor(name: str, value: Any, *, floating: bool = True) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}. Use torch.as_tensor({name}).")
    if floating and not value.is_floating_point():
        raise TypeError(f"{name} must have a real floating dtype, got {value.dtype}. Use {name}.double().")


def check_real_or_complex(name: str, value: Any) -> None:
    check_tensor(name, value, floating=False)
    if not is_inexact(value):
        raise TypeError(f"{name} must have a floating dtype, got {value.dtype}. Use {name}.double().")


def refuse_complex(name: str, value: Tensor) -> None:
    if value.is_complex():
        raise TypeError(
            f"{name} must be real, got {value.dtype}. If it has no imaginary part, pass its .real."
        )


def check_alike(name: str, value: Tensor, other_name: str, other: Tensor, *, dtype: bool = True) -> None:
    if value.device != other.device:
        raise ValueError(
            f"{name} is on device {value.device} but {other_name} is on {other.device}. "
            f"Use {name}.to({other_name}.device)."
        )
    if dtype and value.dtype != other.dtype:
        raise TypeError(
            f"{name} has dtype {value.dtype} but {other_name} has {other.dtype}. "
            f"Use {name}.to({other_name}.dtype)."
        )


def check_index_dtype(name: str, index: Tensor) -> None:
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"{name} must have an integer dtype, got {index.dtype}. Use {name}.long().")


def check_finite(name: str, value: Tensor) -> None:
    if not torch.isfinite(value).all():
        raise ValueError(f"{name} contains NaN or infinity. Remove or impute those entries.")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points to the user's own line, however deep in the package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unused(name: str, value: Any, reason: str) -> None:
    """For an option that cannot take effect. The result is right without it, so the call goes on."""
    warn(f"{name}={value!r} is not used: {reason}. Leave {name} at its default.")


def warn_unconverged(message: str, stacklevel: int = 2) -> None:
    from sklearn.exceptions import ConvergenceWarning

    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
