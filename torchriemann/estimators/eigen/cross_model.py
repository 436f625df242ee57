"""A model's whitened cross-covariance: its correlations, and the preconditioner that they give for CCA."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Above this order, ``eigh`` of a matrix's square is clearly faster than its SVD.
FAST_SQUARE_ORDER = 100
# Squaring keeps enough digits of the singular values above this share of the largest,
SQUARE_KEEPS = 0.05
# and the vectors of those under this share are only kept from blowing up.
SQUARE_LOSES = 1e-4
# Float32 mixes each vector with those of nearby values, so this many more take part in setting them apart.
SPARE_TRIPLETS = 8
# The shift stays above the top correlation by at least this share of it, and for a sketch by about this
# share of the correlations that chance gives.
LEAST_MARGIN = 1e-3
CHANCE_MARGIN = 0.3


def singular_triplets(matrix: Tensor, k: int, is_rough: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """A thin SVD whose leading ``k`` triplets are accurate, by the faster ``eigh`` where that suffices.

    For a matrix that ``is_rough``, that ``eigh`` runs in float32.
    """
    if matrix.shape[0] < matrix.shape[1]:
        right, values, left = singular_triplets(matrix.mT, k, is_rough)
        return left, values, right
    if matrix.shape[1] > FAST_SQUARE_ORDER:
        working = (
            (matrix / matrix.abs().max().clamp_min(torch.finfo(matrix.dtype).tiny)).float()
            if is_rough
            else matrix
        )
        right = torch.linalg.eigh(working.mT @ working)[1].flip(1)
        left, right = (working @ right).to(matrix.dtype), right.to(matrix.dtype)
        values = left.norm(dim=0)
        if values[k - 1] > SQUARE_KEEPS * values[0]:
            left /= values.clamp_min(SQUARE_LOSES * values[0])
            if is_rough:
                values *= matrix.abs().max()
                _sharpen(matrix, left, values, right, min(k + SPARE_TRIPLETS, len(values)))
            return left, values, right
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    return left, values, right.mT


def _sharpen(matrix: Tensor, left: Tensor, values: Tensor, right: Tensor, count: int) -> None:
    """Replace the first ``count`` triplets by the best within their span, orthonormal to all digits."""
    basis = torch.linalg.qr(right[:, :count]).Q
    left[:, :count], values[:count], rotation = torch.linalg.svd(matrix @ basis, full_matrices=False)
    right[:, :count] = basis @ rotation.mT


def correction(
    left: Tensor, values: Tensor, right: Tensor, rows: int | None
) -> Callable[[list[Tensor], Tensor], list[Tensor]]:
    """The map from whitened residuals to corrections, given the triplets of a sketch of so many ``rows``.

    The Hessian at a pair is ``value * B - A``, so the model's own such matrix is the best preconditioner,
    once its eigenvalues are kept positive and above the model's error. Its eigenvectors are the sums and the
    differences of paired singular vectors.
    """
    trusted, margin = _denoised(values, len(left), len(right), rows)
    trusted = trusted[:, None]

    def correct(residuals: list[Tensor], own_values: Tensor) -> list[Tensor]:
        shifts, distances = own_values + margin, (own_values - trusted).abs() + margin
        first, second = left.mT @ residuals[0], right.mT @ residuals[1]
        sums = (shifts / distances - 1) / 2 * (first + second)
        differences = (shifts / (shifts + trusted) - 1) / 2 * (first - second)
        return [residuals[0] + left @ (sums + differences), residuals[1] + right @ (sums - differences)]

    return correct


def chance_edge(x_rank: int, y_rank: int, rows: int) -> float:
    """Wachter's edge: the largest correlation that unrelated views show in so many ``rows``."""
    p, q = x_rank / rows, y_rank / rows
    return 1.0 if p + q >= 1 else math.sqrt(p * (1 - q)) + math.sqrt(q * (1 - p))


def _denoised(values: Tensor, x_rank: int, y_rank: int, rows: int | None) -> tuple[Tensor, float]:
    """The part of a sketch's correlations that is likely real, and a margin for their error.

    Those above the edge of chance are mapped back through the spiked model's bias; those below are scaled by
    the share of their energy above chance.
    """
    least_margin = LEAST_MARGIN * float(values[0])
    if rows is None:  # the model saw the data itself
        return values, least_margin or 1.0
    p, q = x_rank / rows, y_rank / rows
    if p + q >= 1:  # chance alone gives correlations of 1
        return torch.zeros_like(values), 1.0
    edge = chance_edge(x_rank, y_rank, rows)

    # The true squared correlation is the larger root of leading * r^2 - 2 * half * r + p * q.
    leading = (1 - p) * (1 - q)
    half = (values.square() - p * (1 - q) - q * (1 - p)) / 2
    discriminant = (half.square() - leading * p * q).clamp_min(0)
    spikes = ((half + discriminant.sqrt()) / leading).clamp(0, 1).sqrt()

    chance_energy = p * q * rows
    real_share = 1 - chance_energy / max(float(values.square().sum()), chance_energy)
    trusted = torch.where(values > edge, torch.maximum(spikes, real_share * values), real_share * values)
    best = float(trusted.max())
    return trusted, max(CHANCE_MARGIN * edge * (1 - best * best), least_margin) or 1.0
