"""The geodesic between two frames under the ambient metric, found by shooting.

Everything here is in a basis of the two frames' joint span, in which the start is ``E``, the first ``p``
columns of the identity. A velocity ``z`` is ``(m, p)``, with a skew ``p x p`` top block ``A``. With
``L = [z 0] - [z 0]'``, its geodesic ends at ``exp(L) E exp(-A)``.
"""

import torch
from torch import Tensor

from .._caching import cached_property
from .._complex import real_products, squared_moduli
from ..linalg import batched
from .frames import identity_like
from .membership import frobenius
from .rotation_logarithm import skew

# A geodesic has arrived within so many eps, for each dimension of the span.
ARRIVAL_ROUNDINGS = 4
# Where geodesics from the start meet again, the last digits come slowly. This power of eps then suffices.
ACCEPTABLE_POWER = 3 / 4
MOST_SHOTS = 60
# A shot's damping is a multiple of its squared miss. That begins so, and changes by these factors after a
# shot that comes closer, and after one that does not.
FIRST_CAUTION, AFTER_SUCCESS, AFTER_FAILURE = 0.25, 0.5, 4.0
# So much damping shows a geodesic that misses, but that no correction brings closer.
MOST_CAUTION = 1e4
# No linear solve within a shot leaves more than this share of its residual.
LOOSEST_SOLVE = 0.1
MOST_PRODUCTS = 200


def _padded(z: Tensor) -> Tensor:
    return torch.nn.functional.pad(z, (0, z.shape[-2] - z.shape[-1]))


def _top(z: Tensor) -> Tensor:
    return z[..., : z.shape[-1], :]


def _with_top(z: Tensor, top: Tensor) -> Tensor:
    return torch.cat([top, z[..., z.shape[-1] :, :]], dim=-2)


def _square(z: Tensor) -> Tensor:
    return squared_moduli(z).sum((-2, -1), keepdim=True)


class _Turn:
    """The rotation ``exp(W)`` of a skew matrix, and its derivative, from one eigendecomposition."""

    def __init__(self, W: Tensor) -> None:
        self.angles, self.axes = batched.eigh(W * -1j)
        self._is_complex = W.is_complex()
        self._inverse_axes = self.axes.conj_physical().mT

    def _function(self, values: Tensor) -> Tensor:
        return self._from_axes(self.axes * values[..., None, :])

    def _from_axes(self, left: Tensor) -> Tensor:
        product = left @ self._inverse_axes
        return product if self._is_complex else product.real

    @cached_property
    def rotation(self) -> Tensor:
        return self._function((1j * self.angles).exp())

    @cached_property
    def average(self) -> Tensor:
        """The mean of ``exp(t W)`` for ``t`` from 0 to 1."""
        return self._function(_mean_phase(self.angles))

    @cached_property
    def _gains(self) -> Tensor:
        return _mean_phase(self.angles[..., None, :] - self.angles[..., :, None])

    def rate(self, change: Tensor, is_adjoint: bool = False) -> Tensor:
        """``exp(-W)`` times the derivative of ``exp(W)`` along ``change``, or that map's adjoint."""
        gains = self._gains.conj_physical() if is_adjoint else self._gains
        in_axes = self._inverse_axes @ change.to(self.axes.dtype) @ self.axes
        return self._from_axes(self.axes @ (in_axes * gains))


def _mean_phase(angles: Tensor) -> Tensor:
    """The mean of ``exp(i t angle)`` for ``t`` from 0 to 1."""
    return (0.5j * angles).exp() * torch.sinc(angles / (2 * torch.pi))


class Shot:
    """The geodesic with the velocity ``z``. Vectors at its end are compared at the start, carried back."""

    def __init__(self, z: Tensor) -> None:
        self.p = z.shape[-1]
        self.whole, self.spin = _Turn(_padded(z) - _padded(z).mH), _Turn(_top(z))

    def carried_back(self, v: Tensor) -> Tensor:
        return self.whole.rotation.mH @ v @ self.spin.rotation

    def carried_forward(self, v: Tensor) -> Tensor:
        return self.whole.rotation @ v @ self.spin.rotation.mH

    def miss(self, target: Tensor) -> Tensor:
        """From the end to the ``target``."""
        back = self.carried_back(target)
        return _with_top(back, _top(back) - identity_like(back))

    def response(self, change: Tensor) -> Tensor:
        """How the end moves for this change of the velocity."""
        moved = self.whole.rate(_padded(change) - _padded(change).mH)[..., : self.p]
        return _with_top(moved, _top(moved) - self.spin.rate(_top(change)))

    def adjoint_response(self, v: Tensor) -> Tensor:
        v = tangent_part(v)
        pulled = 2 * skew(self.whole.rate(_padded(v), is_adjoint=True))[..., : self.p]
        return _with_top(pulled, skew(_top(pulled) - self.spin.rate(_top(v), is_adjoint=True)))

    def across(self) -> Tensor:
        """The end moves by ``W`` times this matrix, for a change ``W`` that is orthogonal to the span."""
        return self.whole.average[..., : self.p, : self.p] @ self.spin.rotation.mH

    def solve_normal(self, b: Tensor, share: Tensor | float, damping: Tensor | float = 0.0) -> Tensor:
        """Conjugate gradients on ``adjoint_response(response(z)) + damping * z = b``, to that ``share``."""
        b = tangent_part(b)
        size = b.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
        z, residual = torch.zeros_like(b), b / size
        direction, energy = residual, _square(residual)
        goal = share**2 * energy
        for _ in range(MOST_PRODUCTS):
            is_open = energy > goal
            if not is_open.any():
                break
            image = self.adjoint_response(self.response(direction)) + damping * direction
            curvature = real_products(direction, image).sum((-2, -1), keepdim=True)
            length = torch.where(is_open & (curvature > 0), energy / curvature, 0)
            z, residual = z + length * direction, residual - length * image
            earlier, energy = energy, _square(residual)
            direction = residual + torch.where(is_open, energy / earlier, 0) * direction
        return z * size


def shot_at(target: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Correct the velocities ``z``, by the method of Levenberg and Marquardt, for a flat batch of frames.

    Returns them, and their lengths, which are infinite where the geodesic has not arrived.
    """
    z, eps = z.clone(), torch.finfo(target.dtype).eps
    caution = z.real.new_full((len(z), 1, 1), FIRST_CAUTION)
    errors = frobenius(Shot(z).miss(target))
    for _ in range(MOST_SHOTS):
        has_hope = caution.flatten() < MOST_CAUTION
        (going,) = (has_hope & (errors > ARRIVAL_ROUNDINGS * target.shape[-2] * eps)).nonzero(as_tuple=True)
        if not len(going):
            break
        shot, error = Shot(z[going]), errors[going, None, None]
        pull = shot.adjoint_response(shot.miss(target[going]))
        trial = z[going] + shot.solve_normal(pull, error.clamp_max(LOOSEST_SOLVE), caution[going] * error**2)
        trial_errors = frobenius(Shot(trial).miss(target[going]))
        is_closer = trial_errors < errors[going]
        z[going] = torch.where(is_closer[:, None, None], trial, z[going])
        caution[going] *= torch.where(is_closer, AFTER_SUCCESS, AFTER_FAILURE)[:, None, None]
        errors[going] = torch.minimum(trial_errors, errors[going])
        errors[going[~is_closer & (errors[going] <= eps**ACCEPTABLE_POWER)]] = 0  # only rounding is left
    return z, torch.where(errors <= eps**ACCEPTABLE_POWER, frobenius(z), torch.inf)


def tangent_part(v: Tensor) -> Tensor:
    """At the start."""
    return _with_top(v, skew(_top(v)))
