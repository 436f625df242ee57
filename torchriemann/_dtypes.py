"""The dtypes that work is done in."""

import torch


def is_inexact(x: torch.Tensor) -> bool:
    """Whether its dtype is a floating one, real or complex."""
    return x.is_floating_point() or x.is_complex()


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half-precision input accumulates in float32."""
    return torch.promote_types(dtype, torch.float32)


def widened(x: torch.Tensor) -> torch.Tensor:
    """``x`` in the dtype that it is worked in."""
    return x.to(working_dtype(x.dtype))


def widest_like(x: torch.Tensor) -> torch.dtype:
    """The widest dtype on the device of ``x`` that is complex if ``x`` is."""
    return torch.promote_types(widest_dtype(x.device), x.dtype)


def widest_dtype(device: torch.device) -> torch.dtype:
    """Float64, except on Apple's GPUs, which have none."""
    return torch.float32 if device.type == "mps" else torch.float64
