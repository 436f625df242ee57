"""Factorisations and medians of batches, in forms that a GPU runs well.

CUDA takes a QR factorisation one matrix at a time, waits for each SVD, and refuses very many
eigendecompositions at once. The forms here use products, Cholesky factors and inverses, and never wait.
"""

import torch
from torch import Tensor

# cuSOLVER's batched ``eigh`` has failed from about 32,000 matrices on.
EIGH_BATCH = 2**13
# So many roundings of a Gram matrix's norm, added to its diagonal, let its Cholesky factorisation succeed.
SHIFT_ROUNDINGS = 8
# Newton's iteration finds the polar factor in so many steps, for any condition that the dtype resolves.
POLAR_STEPS = {torch.float32: 7, torch.float64: 9}
# A column that a second projection shortens below this was only the first one's rounding.
KEPT_LENGTH = 0.5


def eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh``, for a batch of any size."""
    if A.is_cpu or A.shape[:-2].numel() <= EIGH_BATCH:
        return torch.linalg.eigh(A)
    values, vectors = zip(*map(torch.linalg.eigh, A.flatten(0, -3).split(EIGH_BATCH)), strict=True)
    return torch.cat(values).reshape(A.shape[:-1]), torch.cat(vectors).reshape(A.shape)


def eigvalsh(A: Tensor) -> Tensor:
    """``torch.linalg.eigvalsh``, for a batch of any size."""
    if A.is_cpu or A.shape[:-2].numel() <= EIGH_BATCH:
        return torch.linalg.eigvalsh(A)
    parts = [torch.linalg.eigvalsh(part) for part in A.flatten(0, -3).split(EIGH_BATCH)]
    return torch.cat(parts).reshape(A.shape[:-1])


def q_by_cholesky(y: Tensor, rounds: int) -> Tensor:
    """The ``Q`` of ``y = Q R`` with a positive diagonal in ``R``; NaN for dependent columns.

    This is shifted Cholesky QR (Fukaya and others). Each round but the last divides the condition number by
    about ``1 / sqrt(SHIFT_ROUNDINGS * eps)``, and the last needs it to be near 1.
    """
    y = y / y.detach().abs().amax(-2, keepdim=True)  # so that the Gram matrix cannot overflow
    for remaining in reversed(range(rounds)):
        gram = y.mH @ y
        upper = _upper_factor(_shifted(gram) if remaining else gram)
        y = torch.linalg.solve_triangular(upper, y, upper=True, left=False)
    return y


def _shifted(gram: Tensor) -> Tensor:
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    norm = torch.linalg.matrix_norm(gram.detach(), 1, keepdim=True)
    return torch.addcmul(gram, norm, identity, value=SHIFT_ROUNDINGS * torch.finfo(gram.dtype).eps)


def _upper_factor(gram: Tensor) -> Tensor:
    upper, info = torch.linalg.cholesky_ex(gram, upper=True)
    return torch.where(info[..., None, None] == 0, upper, torch.nan)


def root_by_newton(A: Tensor) -> Tensor:
    """The symmetric root of matrices that are positive semidefinite up to rounding, and NaN for others.

    If ``A = R'R``, it is the symmetric factor of the polar decomposition of ``R``.
    """
    is_definite = torch.linalg.cholesky_ex(A.detach(), upper=True).info[..., None, None] == 0
    upper = _upper_factor(torch.where(is_definite, A, _shifted(A)))
    return polar_by_newton(upper).mH @ upper


def inverse_root_by_newton(A: Tensor) -> Tensor:
    """The inverse of that root for positive definite matrices, and NaN for others."""
    upper = _upper_factor(A)
    return torch.linalg.solve_triangular(upper, polar_by_newton(upper), upper=True)


def polar_by_newton(square: Tensor) -> Tensor:
    """The nearest orthogonal matrix to each regular one, by Newton's iteration with Higham's scaling."""
    x = square / square.detach().abs().amax((-2, -1), keepdim=True)
    for _ in range(POLAR_STEPS[x.real.dtype]):
        inverse = torch.linalg.inv_ex(x).inverse.mH
        own, other = (torch.linalg.matrix_norm(part.detach(), keepdim=True) for part in (x, inverse))
        scale = (other / own).sqrt()
        x = (scale * x + inverse / scale) / 2
    return x


def qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """A thin QR factorisation of each matrix, up to signs. They may have dependent columns.

    Off the CPU a batch goes by Gram-Schmidt, twice for each column, and ``Q`` may have zeros for those.
    """
    if A.is_cpu or A.ndim == 2 or A.shape[-2] < A.shape[-1]:
        return torch.linalg.qr(A)
    rows = torch.zeros_like(A.mT, memory_format=torch.contiguous_format)
    for j in range(A.shape[-1]):
        row, earlier = A[..., None, :, j], rows[..., :j, :]
        for least in (0.0, KEPT_LENGTH):
            row = row - row @ earlier.mT @ earlier
            length = torch.linalg.vector_norm(row, dim=-1, keepdim=True)
            row = torch.where(length > least, row / length, 0)
        rows[..., j : j + 1, :] = row
    return rows.mT, (rows @ A).triu()


def median(values: Tensor, dim: int, *, skips_nan: bool = False) -> Tensor:
    """The lower median along ``dim``. On CUDA, torch's own raises in deterministic mode."""
    if values.is_cpu:
        return (values.nanmedian(dim) if skips_nan else values.median(dim)).values
    is_number = values == values
    middle = (is_number.sum(dim, keepdim=True) - 1).clamp_min(0) // 2
    found = values.sort(dim).values.gather(dim, middle).squeeze(dim)  # NaN sorts last
    if skips_nan or not values.is_floating_point():
        return found
    return torch.where(is_number.all(dim), found, torch.nan)
