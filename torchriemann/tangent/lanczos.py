"""The Lanczos process on a tangent space."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .space import Space

# If a product adds at most this many eps of itself to the space, the space is invariant.
EXHAUSTED_ROUNDINGS = 100
# The rows that the basis has room for at first. The room doubles as needed.
FIRST_CAPACITY = 8
# Each step sweeps four times over a basis that is kept orthogonal. A loose one is so only up to this many
# entries, which a cache can hold.
MOST_SWEPT = 2**20


class Lanczos:
    """An orthonormal basis of a Krylov space, in which the operator is the small matrix ``core``.

    If it ``is_loose``, each vector of a large basis is orthogonal only to the two before it. That suffices to
    solve equations, as in conjugate gradients, but eigenvalues come to be repeated.
    """

    def __init__(
        self, space: Space, apply: Callable[[Tensor], Tensor], start: Tensor, *, is_loose: bool = False
    ) -> None:
        self.space = space
        self.apply = apply
        self.is_loose = is_loose
        self._rows = start.new_empty(FIRST_CAPACITY, len(start))
        self._later: list[Tensor] = []  # the vectors that a loose basis has added once it was large
        self._next = space.product.proju(space.x, start)  # the next basis vector, before it is normalised
        self._diagonal: list[float] = []
        self._lengths = [space.norm(self._next)]  # of each such vector
        self.exhausted = not self._lengths[0] > 0  # whether the space can grow no further

    def __len__(self) -> int:
        return len(self._diagonal)

    def combined(self, coordinates: np.ndarray) -> Tensor:
        """The vector that has these coordinates in the basis."""
        count = len(self) - len(self._later)
        total = in_span(self._rows[:count], coordinates[:count])
        for vector, coordinate in zip(self._later, coordinates[count:], strict=True):
            total.add_(vector, alpha=float(coordinate))
        return total

    @property
    def core(self) -> np.ndarray:
        """The operator in that basis, which is tridiagonal."""
        off_diagonal = self._lengths[1:-1]
        return np.diag(self._diagonal) + np.diag(off_diagonal, 1) + np.diag(off_diagonal, -1)

    @property
    def leak(self) -> float:
        """The norm of the part of the last product that lies outside the space."""
        return self._lengths[-1]

    def grow_to(self, size: int) -> "Lanczos":
        """Take products until the basis has ``size`` vectors or is exhausted, and return ``self``."""
        space = self.space
        while len(self) < size and not self.exhausted:
            vector = self._next / self._lengths[-1]
            image = self.apply(vector)
            curvature = space.inner(vector, image)
            require_finite_curvature(curvature)
            rounding = EXHAUSTED_ROUNDINGS * space.product.eps * space.norm(image)
            is_large = self.is_loose and len(self) * len(vector) > MOST_SWEPT
            self._next = (self._beside_last_two if is_large else self._beside_all)(vector, image, curvature)
            self._diagonal.append(curvature)
            self._lengths.append(space.norm(self._next))
            self.exhausted = self.leak <= rounding or (len(self) >= space.dim and not is_large)
        return self

    def _beside_all(self, vector: Tensor, image: Tensor, curvature: float) -> Tensor:
        """Add ``vector`` to the basis, and return the part of its ``image`` that is new."""
        if len(self) == len(self._rows):
            self._rows = torch.cat([self._rows, torch.empty_like(self._rows)])
        self._rows[len(self)] = vector
        rows = self._rows[: len(self) + 1]
        for _ in range(2):  # the second pass removes what rounding has left of the first
            image = image - (rows @ self.space.lower(image)) @ rows
        return self.space.project(image)

    def _beside_last_two(self, vector: Tensor, image: Tensor, curvature: float) -> Tensor:
        """The same, by the three-term recurrence."""
        previous = self._later[-1] if self._later else self._rows[len(self) - 1]
        self._later.append(vector)
        return self.space.project(image.sub(vector, alpha=curvature).sub_(previous, alpha=self.leak))


def in_span(rows: Tensor, coordinates: np.ndarray) -> Tensor:
    """The tangent vector that has these coordinates."""
    return torch.from_numpy(np.ascontiguousarray(coordinates)).to(rows) @ rows


class NonFiniteCurvature(ValueError):
    """A Hessian product is NaN or infinite."""


def require_finite_curvature(curvature: float) -> None:
    """Raise :class:`NonFiniteCurvature` unless ``curvature`` is finite."""
    if not math.isfinite(curvature):
        raise NonFiniteCurvature(
            "The cost's Hessian is NaN or infinite at the current parameters, which are left as they "
            "were. Smooth the cost there, or use a first-order method."
        )
