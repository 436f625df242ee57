"""The geometries of positive definite matrices, each at one point ``x``.

Arguments are symmetric, or Hermitian, and the caller symmetrises results. All three have these methods:

- ``lift`` is an isometry from tangent vectors into matrices under the Frobenius norm, and
  ``lifted_log(y)`` is the lift of ``log(y)``.
- ``lower(u)`` is the matrix whose Frobenius product with ``v`` is ``<u, v>``.
- ``gradient``, ``hessian``, ``retract``, ``exp``, ``log``, ``transport``, ``from_noise`` and ``mean_guess``
  do the work of the manifold's methods with like names.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._caching import cached_property
from ..linalg.batched import root_by_newton
from ..linalg.definite import cholesky
from ..linalg.functions import expm, logm, sqrtm
from ..linalg.lyapunov import lyapunov
from ..linalg.scalar_functions import EXP, LOG
from ..linalg.spectrum import Spectrum, sym
from .frames import identity_like


def _root_for_transport(A: Tensor) -> Tensor:
    """Each trial of a line search transports, so a GPU takes this root without ``eigh``, which waits."""
    return sqrtm(A) if A.is_cpu or not A.numel() else root_by_newton(sym(A))


class _Factored:
    """A point ``x = F F'``, whose Cholesky factor and its inverse are computed when first needed."""

    def __init__(self, x: Tensor) -> None:
        self.x = x

    @cached_property
    def factor(self) -> Tensor:
        return cholesky(sym(self.x), "A point of SPD")

    @cached_property
    def inverse_factor(self) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, identity_like(self.x), upper=False)


class AffineInvariant(_Factored):
    """``<U, V> = tr(X^-1 U X^-1 V)`` (Pennec, Fillard and Ayache)."""

    def lift(self, u: Tensor) -> Tensor:
        return self.inverse_factor @ u @ self.inverse_factor.mH

    def _unlift(self, a: Tensor) -> Tensor:
        return self.factor @ a @ self.factor.mH

    def lower(self, u: Tensor) -> Tensor:
        return self.inverse_factor.mH @ self.lift(u) @ self.inverse_factor

    def gradient(self, egrad: Tensor) -> Tensor:
        return self.x @ egrad @ self.x

    def hessian(self, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        return (self.x @ ehess + u @ egrad) @ self.x

    def retract(self, u: Tensor) -> Tensor:
        """``X + U + U X^-1 U / 2``, which is positive definite for every ``U``."""
        half = self.inverse_factor @ u
        return self.x + u + half.mH @ half / 2

    def exp(self, u: Tensor) -> Tensor:
        return self._unlift(expm(self.lift(u)))

    def lifted_log(self, y: Tensor) -> Tensor:
        return logm(self.lift(y))

    def log(self, y: Tensor) -> Tensor:
        return self._unlift(self.lifted_log(y))

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        carrier = self.factor @ _root_for_transport(self.lift(y)) @ self.inverse_factor
        return carrier @ v @ carrier.mH

    def from_noise(self, noise: Tensor) -> Tensor:
        return self._unlift(noise)

    @staticmethod
    def mean_guess(points: Tensor, weights: Tensor) -> tuple[Tensor, bool]:
        return (weights * points).sum(0), False


class LogEuclidean:
    """The flat metric of ``log X`` (Arsigny, Fillard, Pennec and Ayache)."""

    def __init__(self, x: Tensor) -> None:
        self.logarithm = Spectrum(LOG, sym(x))

    @cached_property
    def exponential(self) -> Spectrum:
        """The exponential at ``log X``, whose derivative undoes ``lift``. It needs no new eigenvectors."""
        eigenpairs = self.logarithm.values.log(), self.logarithm.vectors
        return Spectrum(EXP, self.logarithm.value, eigenpairs)

    def lift(self, u: Tensor) -> Tensor:
        return self.logarithm.derivative(u)

    def lower(self, u: Tensor) -> Tensor:
        return self.lift(self.lift(u))

    def gradient(self, egrad: Tensor) -> Tensor:
        return self.exponential.derivative(self.exponential.derivative(egrad))

    def hessian(self, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        # The chain rule gives the Hessian of the cost as a function of log X.
        exponential = self.exponential
        flat = exponential.derivative(ehess) + exponential.second_derivative(egrad, self.lift(u))
        return exponential.derivative(flat)

    def exp(self, u: Tensor) -> Tensor:
        return expm(self.logarithm.value + self.lift(u))

    retract = exp

    def lifted_log(self, y: Tensor) -> Tensor:
        return logm(y) - self.logarithm.value

    def log(self, y: Tensor) -> Tensor:
        return self.exponential.derivative(self.lifted_log(y))

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        return LogEuclidean(y).exponential.derivative(self.lift(v))

    def from_noise(self, noise: Tensor) -> Tensor:
        return self.exponential.derivative(sym(noise))

    @staticmethod
    def mean_guess(points: Tensor, weights: Tensor) -> tuple[Tensor, bool]:
        return expm((weights * logm(points)).sum(0)), True


class BuresWasserstein(_Factored):
    """The metric of optimal transport between Gaussians (Bhatia, Jain and Lim).

    It is the quotient of factors ``F``, with ``X = F F'``, by rotations. A tangent ``U = S X + X S`` lifts
    to ``S F``.
    """

    @cached_property
    def velocity(self) -> Callable[[Tensor], Tensor]:
        """The map from ``U`` to the ``S`` of ``U = S X + X S``."""
        return lyapunov(sym(self.x))

    def lift(self, u: Tensor) -> Tensor:
        return self.velocity(u) @ self.factor

    def lower(self, u: Tensor) -> Tensor:
        return self.velocity(u) / 2

    def gradient(self, egrad: Tensor) -> Tensor:
        return 4 * egrad @ self.x

    def hessian(self, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        return 4 * (ehess + egrad @ self.velocity(u)) @ self.x

    def exp(self, u: Tensor) -> Tensor:
        """A geodesic reaches the singular matrices where ``I + S`` does, and is reflected there."""
        moved = self.factor + self.lift(u)
        return moved @ moved.mH

    retract = exp

    def _partner(self, y: Tensor, root_of: Callable[[Tensor], Tensor] = sqrtm) -> Tensor:
        """The factor of ``y`` that is nearest to this point's. Scaling keeps the product in range."""
        size = self.x.detach().abs().amax((-2, -1), keepdim=True)
        root = root_of(self.factor.mH @ (y / size) @ self.factor / size)
        return self.inverse_factor.mH @ root * size

    def lifted_log(self, y: Tensor) -> Tensor:
        return self._partner(y) - self.factor

    def log(self, y: Tensor) -> Tensor:
        return 2 * self.lifted_log(y) @ self.factor.mH

    def transport(self, y: Tensor, v: Tensor) -> Tensor:
        return 2 * self.lift(v) @ self._partner(y, _root_for_transport).mH

    def from_noise(self, noise: Tensor) -> Tensor:
        return 2 * noise @ self.factor.mH

    mean_guess = staticmethod(AffineInvariant.mean_guess)


Metric = AffineInvariant | LogEuclidean | BuresWasserstein
METRICS: dict[str, type[Metric]] = {
    "affine-invariant": AffineInvariant,
    "log-euclidean": LogEuclidean,
    "bures-wasserstein": BuresWasserstein,
}
