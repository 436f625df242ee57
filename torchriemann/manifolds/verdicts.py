"""The answers of a manifold's checks, in Geoopt's form: whether all is well, and else why not."""

from torch import Tensor

Verdict = tuple[bool, str | None]


def verdict(error: Tensor, allowed: Tensor | float, what: str) -> Verdict:
    """Whether every ``error`` is within what is ``allowed``; if not, ``what`` is wrong, and by how much."""
    if (error.abs() <= allowed).all():
        return True, None
    return False, f"{what} (off by {float(error.detach().abs().max()):.3g})"


def square_verdict(shape: tuple[int, ...], name: str) -> Verdict:
    """Whether ``shape``, that of the argument ``name``, ends in a square matrix."""
    if len(shape) >= 2 and shape[-2] == shape[-1]:
        return True, None
    return False, f"{name} must have shape (..., n, n), got {tuple(shape)}"
