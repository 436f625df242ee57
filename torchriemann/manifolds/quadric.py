"""What the ellipsoid and the generalized Stiefel manifold share: a constraint B and a metric M."""

from typing import Any, Self

import torch
from torch import Generator, Tensor

from .._checks import check_int
from .._state import Checked
from ..data.gram_operator import GramOperator
from ..linalg.operators import Operator, as_operator
from ..preconditioning.kinds import preconditioner
from .base import Manifold
from .membership import LEAST_SLACK, difference_step, frobenius, measurable
from .verdicts import Verdict


class Quadric(Manifold, Checked):
    """A manifold with the constraint ``X'BX = I``, under a constant metric ``M``. None stands for ``B``."""

    ndim: int

    def __init__(self, B: Any, metric: Any = None) -> None:
        super().__init__()
        self.B = as_operator("B", B)
        is_metric_of_b = metric is None or metric is B
        self.M = None if is_metric_of_b else as_operator("metric", metric)
        if self.metric.size != self.B.size:
            raise ValueError(f"metric must have the shape of B, {self.B.shape}, got {self.metric.shape}.")

    @classmethod
    def from_data(
        cls, Z: Any, reg: float = 0.0, sketch_size: int | None = None, *, generator: Generator | None = None
    ) -> Self:
        """The manifold for ``B = Z'Z + reg I``, with the same matrix of a sketch of ``Z`` as its metric.

        ``B`` is never formed, so a product with it is one pass over ``Z``.

        Args:
            Z: The data, ``(rows, n)``, dense or sparse. It is referred to, so it must not change afterwards.
            reg: The ridge, in the units of ``Z'Z``.
            sketch_size: The rows of the sketch; by default chosen to suit ``Z``.
            generator: Source of the sketch's randomness; by default torch's.

        Returns:
            A manifold whose points have ``n`` rows.

        Raises:
            ValueError: If ``B`` is singular. Raise ``reg`` then.

        Example:
            >>> import torch
            >>> import torchriemann as tr
            >>> Z = torch.randn(500, 4)
            >>> x = tr.Ellipsoid.from_data(Z).random(4)
            >>> round(float((Z @ x).norm()), 3)
            1.0
        """
        size = None if sketch_size is None else check_int("sketch_size", sketch_size)
        B = GramOperator(Z, reg)
        metric = preconditioner(Z, "sketch", reg=reg, size=size, generator=generator)
        return cls(B, metric)

    @property
    def metric(self) -> Operator:
        """The ``(n, n)`` operator of the inner product, which is ``B`` unless another was given."""
        return self.B if self.M is None else self.M

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        size = self.B.size
        if len(shape) >= self.ndim and shape[-self.ndim] == size and shape[-1] <= size:
            return True, None
        wanted = f"(..., {size})" if self.ndim == 1 else f"(..., {size}, k) with k at most {size}"
        return False, f"{name} must have shape {wanted}, got {tuple(shape)}"

    def _violates_constraint(self, x: Tensor, bx: Tensor) -> Tensor:
        """``_is_off`` for matrices ``x``, from their product with ``B``."""
        step = difference_step(x.dtype)
        x = measurable(x).to(bx.dtype)
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        error = frobenius(x.mT @ bx - identity)
        # An ambient step of length h changes X'BX by 2 h |BX|: far more than h if B is ill-conditioned.
        sensitivity = frobenius(x) * frobenius(bx)
        allowed = 2 * (LEAST_SLACK + step * sensitivity)
        return ~((error <= allowed) & error.isfinite())

    def _require_geodesics(self, what: str) -> None:
        if self.M is not None:
            raise NotImplementedError(f"{what} has a closed form only for metric=None. Use retr instead.")

    def extra_repr(self) -> str:
        return f"size={self.B.size}"
