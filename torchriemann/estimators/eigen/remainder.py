"""The sum of LDA's eigenvalues beyond those that were asked for, which their shares of the total need."""

from collections.abc import Callable

import torch
from torch import Tensor

from .pencils import LDAPencil

# The total is wanted to this relative error: shares are read to a few digits, and each digit costs passes.
TOTAL_TOL = 1e-6
# With more eigenvalues left over than this, finding their sum would cost far more than the fit.
MOST_LEFT_OVER = 32
# The error is judged by what this last share of the iterations has added.
RECENT = 0.25


def sum_of_the_rest(
    pencil: LDAPencil, values: Tensor, vectors: Tensor, solve: Callable[[Tensor], Tensor], max_iter: int
) -> float | None:
    """By conjugate gradients with the preconditioner ``solve``; None if that is too dear, or fails.

    All eigenvalues add up to the trace of ``F B^-1 F'``. The rest is its part on the mixtures of classes that
    ``vectors`` do not tell apart.
    """
    cov, factor = pencil.cov, pencil.factor
    if pencil.left_over(len(values)) > MOST_LEFT_OVER:
        return None
    # The class means sum to zero under these weights, so that mixture is left out too.
    known = torch.cat([cov.source.counts.sqrt()[:, None], factor @ vectors], dim=1)
    residual = factor.mT @ torch.linalg.qr(known, mode="complete").Q[:, known.shape[1] :]
    direction, alignment, sums = torch.zeros_like(residual), residual.new_zeros(residual.shape[1]), [0.0]
    for iteration in range(1, max_iter + 1):
        solved = solve(residual)
        earlier, alignment = alignment, (residual * solved).sum(0)
        direction = solved + direction * torch.where(earlier > 0, alignment / earlier, 0)
        image = cov.product(0, direction)
        curvature = (direction * image).sum(0)
        steps = torch.where(curvature > cov.floor[0] @ direction.square(), alignment / curvature, 0)
        residual = residual - image * steps
        sums.append(sums[-1] + float(steps @ alignment))
        if sums[-1] - sums[int((1 - RECENT) * iteration)] <= TOTAL_TOL * (sums[-1] + float(values.sum())):
            return sums[-1]
    return None
