"""Estimates the error of the iterates, and keeps the history."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...sketch.model import Model
from .pencils import Blocks, Pencil

# Gaps and eigenvalues below this share of the top eigenvalue count as this share, so that ties and
# zeros do not ask for residuals below rounding.
RESOLUTION = 1e-4


@dataclass(frozen=True)
class Solution:
    values: Tensor
    vectors: Blocks
    converged: bool
    iterations: int


class Monitor:
    """An eigenvalue's error is about its squared residual, in the norm of ``B^-1``, over its gap.

    A dense model gives that norm to a small factor. Without one, it is bounded through the diagonal of
    ``B`` and the least variance met so far, so that a poor preconditioner cannot feign convergence.
    """

    def __init__(self, pencil: Pencil, tol: float, report: Callable[..., None]) -> None:
        self.pencil, self.cov, self.tol, self.report = pencil, pencil.cov, tol, report
        self.model: Model | None = None
        self.model_gap = math.inf
        self.stretch = [1.0] * len(self.cov.widths)
        self.history: list[dict[str, float]] = []

    def observe(self, i: int, unit_vectors: Tensor) -> None:
        """Learn from vectors of view ``i`` with ``x'Bx = 1`` how small a variance it has."""
        if self.model is None and unit_vectors.shape[1]:
            self.stretch[i] = max(
                self.stretch[i], float((self.cov.diagonal[i] @ unit_vectors.square()).max())
            )

    def whitened(self, residuals: Blocks) -> Blocks:
        if self.model is not None:
            return [w.basis.mT @ r for w, r in zip(self.model.whitenings, residuals, strict=True)]
        return [r * (self.cov.scale[i] * self.stretch[i] ** 0.5)[:, None] for i, r in enumerate(residuals)]

    def unconverged(self, values: Tensor, next_value: float | None, whitened: Blocks) -> Tensor:
        """Record an iteration, and tell which components have yet to converge."""
        square = torch.stack([(r * r).sum(0) for r in whitened]).mean(0)
        last, floor = float(values[-1]), RESOLUTION * float(values[0])
        gap = min(self.model_gap, math.inf if next_value is None else last - next_value)
        gaps = (values - last + (gap if gap < math.inf else 0)).clamp_min(floor)
        errors = torch.where(
            square == 0, 0, square / (torch.maximum(gaps, square.sqrt()) * values.clamp_min(floor))
        )
        self.record(values, float(errors.max()))
        return ~(errors <= self.tol)

    def record(self, values: Tensor, error: float) -> None:
        row = {"passes": round(self.cov.source.passes, 6), "value": float(values.sum()), "error": error}
        self.history.append({"iteration": len(self.history) + 1, **row})
        self.report(**row)
