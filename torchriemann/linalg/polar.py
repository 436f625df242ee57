"""The polar factor of a matrix from products alone, which every device multiplies fast and in batches."""

import math

import torch
from torch import Tensor

from .._checks import check_int, check_real_or_complex
from .._complex import squared_moduli
from .._dtypes import widened
from .._precision import full_precision
from ..kernels.tall import minus_product, overlap

# By default, singular values down to this power of eps are raised to 1. Rounding lies well below.
RESOLVED_POWER = 3 / 4
# A step is scaled as if no singular value were below this. A bolder one would send the largest to nearly
# zero, where they lose their digits.
CUSHION = 0.1
# A limited number of steps is planned to raise singular values to at least this.
ROUGHLY_ONE = 0.8
# Steps that return what rounding has raised from zero, and leave values near 1 alone.
CLEANING_STEPS = 2
# A frame is near if its Gram matrix is within this of the identity, in the spectral norm.
NEAR = 0.6
# The series of one round ends at this power at most. Beyond it, another round is cheaper.
LAST_POWER = 6
# It ends where the next power is this many roundings for the root of each column. In the spectral norm, that
# is about what rounding every entry of the Gram matrix amounts to.
SERIES_ROUNDINGS = 4
# Up to this many columns, the Frobenius norm of its square bounds a matrix's spectral norm cheaply enough.
FEW_COLUMNS = 128
# Otherwise that is estimated from so many columns in so many products, and then raised by this factor.
PROBES, PROBE_STEPS, PROBE_MARGIN = 4, 6, 1.1


def msign(A: Tensor, steps: int | None = None) -> Tensor:
    """Replace each singular value of a matrix by 1, using only matrix products.

    For ``A = U S V'`` this is ``U V'``: the nearest matrix whose shorter side is orthonormal, and the
    direction of Muon's step. Zero singular values stay zero. Half-precision input is worked in float32, and
    neither autocast nor TF32 applies. Nothing waits for a GPU, and the result is differentiable.

    Args:
        A: ``(..., m, n)``, tall or wide, real or complex, in any units. A NaN or an infinity makes its
            matrix's result NaN.
        steps: The Newton-Schulz steps, of two products each. By default there are enough, 17 in
            float32 and 35 in float64, to be exact for singular values down to 1e-5 or 2e-12 of the Frobenius
            norm. Those 30 times smaller count as zero. With 8 steps, values down to 2e-3 of that norm end
            between 0.8 and 1, and each further step reaches 2.4 times lower.

    Returns:
        A tensor of the same shape and dtype.

    Raises:
        ValueError: If ``A`` has fewer than two dimensions, or ``steps`` is no positive integer.

    Source:
        Chen and Chow, *A Stable Scaling of Newton-Schulz for Improving the Sign Function Computation of a
        Hermitian Matrix*, 2014.

    See Also:
        :class:`~torchriemann.optim.RiemannianMuon`, :class:`~torchriemann.Stiefel`

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> A = torch.randn(50, 3)
        >>> U, _, Vh = torch.linalg.svd(A, full_matrices=False)
        >>> torch.allclose(tr.linalg.msign(A), U @ Vh, atol=1e-5)
        True
    """
    check_real_or_complex("A", A)
    if A.ndim < 2:
        raise ValueError(
            f"A must be a matrix or a batch of them, got shape {tuple(A.shape)}. Use A[:, None]."
        )
    if steps is not None:
        steps = check_int("steps", steps)
    if A.numel() == 0:
        return A.clone()
    if A.shape[-2] < A.shape[-1]:
        return msign(A.mT, steps).mT
    with full_precision(A):
        x = widened(A)
        x = x / _nonzero(x.detach().abs().amax((-2, -1), keepdim=True))  # so that squares stay in range
        gram = overlap(x, x)
        # The bound is a constant to a converged iteration, but not to one that is cut short.
        bound = _nonzero(squared_moduli(gram).sum((-2, -1), keepdim=True)) ** 0.5
        x, gram = x * bound.rsqrt(), gram / bound
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        for number, scale in enumerate(_scales(torch.finfo(x.dtype).eps, steps)):
            gram = overlap(x, x) if number else gram
            x = x @ torch.add(identity * (1.5 * scale), gram, alpha=-0.5 * scale**3)
        for _ in range(CLEANING_STEPS if steps is None else 0):
            gram = overlap(x, x)
            x = x @ (gram @ (2.5 * identity - 1.5 * gram) @ (2 * identity - gram) @ gram)
        return x.to(A.dtype)


def _nonzero(size: Tensor) -> Tensor:
    return torch.where(size == 0, 1, size)


def _raised(lowest: float) -> tuple[float, float]:
    """The best scale for singular values from ``lowest`` to 1, and the lowest after a step with it."""
    edge = max(lowest, CUSHION)
    scale = math.sqrt(3 / (1 + edge + edge * edge))
    return scale, scale * lowest * (3 - (scale * lowest) ** 2) / 2


def _scales(eps: float, steps: int | None) -> tuple[float, ...]:
    """The scale of each step, for the widest range of singular values that so many can serve."""
    start = eps**RESOLVED_POWER
    while True:
        lowest = start
        scales: list[float] = []
        while len(scales) < steps if steps is not None else (1 - lowest) ** 2 > eps:
            scale, lowest = _raised(lowest)
            scales.append(scale)
        if lowest >= ROUGHLY_ONE:
            return (*scales, 1.0) if steps is None else tuple(scales)
        start *= 1.5


def polar_if_near(y: Tensor) -> Tensor | None:
    """The polar factor of frames that are nearly orthonormal, or None if one is not. It has no derivative.

    With ``E = Y'Y - I``, that is ``Y`` times the binomial series of ``(I + E)^(-1/2)``. Choosing the length
    of the series waits for a GPU.
    """
    negligible = SERIES_ROUNDINGS * y.shape[-1] ** 0.5 * torch.finfo(y.dtype).eps
    while True:
        error = overlap(y, y)
        error.diagonal(dim1=-2, dim2=-1).sub_(1)
        size = float(_spectral_norms(error).max())
        if not size < NEAR:
            return None
        needed = math.ceil(math.log(negligible) / math.log(size)) - 1 if size > 0 else 1
        # Where one round cannot suffice, a short one comes first.
        y = minus_product(y, y, _shortfall(error, 2 if needed > LAST_POWER else needed))
        if needed <= LAST_POWER:
            return y


def _shortfall(error: Tensor, last: int) -> Tensor:
    """``I - (I + E)^(-1/2)`` up to the ``last`` power at least, by Horner's rule in the square of ``E``."""
    if last <= 1:
        return error.mul_(0.5)
    last += last % 2
    terms = [(-1) ** (power + 1) * math.comb(2 * power, power) / 4**power for power in range(last + 1)]
    square, total = overlap(error, error), None
    for power in range(last, 0, -2):
        pair = (square * terms[power]).add_(error, alpha=terms[power - 1])
        total = pair if total is None else pair.add_(square @ total)
    assert total is not None
    return total


def _spectral_norms(symmetric: Tensor) -> Tensor:
    """About the largest magnitude of each matrix's eigenvalues, and seldom less."""
    if symmetric.shape[-1] <= FEW_COLUMNS:
        return torch.linalg.matrix_norm(overlap(symmetric, symmetric)).sqrt()
    longest = torch.linalg.vector_norm(symmetric, dim=-1).topk(PROBES).indices
    rows, tiny = symmetric.take_along_dim(longest[..., None], -2), torch.finfo(symmetric.dtype).tiny
    for _ in range(PROBE_STEPS):
        rows = rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_min(tiny) @ symmetric
    return PROBE_MARGIN * torch.linalg.vector_norm(rows, dim=-1).amax(-1)
