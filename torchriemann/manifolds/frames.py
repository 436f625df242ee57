"""Orthonormal frames: what the Stiefel and Grassmann manifolds and the rotations share."""

import torch
from torch import Tensor

from .._checks import check_finite
from .._dtypes import widened, working_dtype
from .._torch_internals import in_func_transform
from ..kernels import reference
from ..kernels.frames import fastest
from ..kernels.tall import minus_product, overlap, times
from ..kernels.transforms import are_plain_memory, is_differentiated
from ..linalg import batched
from ..linalg.functions import powm
from .base import Manifold
from .membership import MOST_SLACK, frobenius, measurable, slack
from .verdicts import Verdict, verdict

# If no row of a Gram matrix differs from the identity's by this much in sum, its eigenvalues lie between 0.1
# and 1.9, and so working with it loses about one digit at most.
NEAR_IDENTITY = 0.9
# Farther off, its eigenvalues are computed, and their ratio must be as small.
MOST_CONDITION = (1 + NEAR_IDENTITY) / (1 - NEAR_IDENTITY)
# Off the CPU, frames are orthonormalised in so many rounds: enough for a step 1e5 times as long as a column
# in float32, and with one more for the worst of a great many random matrices.
STEP_ROUNDS, NOISE_ROUNDS = 3, 4
# torch runs an operation on up to so many entries on one thread.
MOST_SERIAL_ENTRIES = 2**15


def identity_like(square: Tensor) -> Tensor:
    """The identity matrix with as many columns as ``square``, in its dtype and on its device."""
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def _gram(x: Tensor) -> Tensor:
    """``x' x``. BLAS may wake its threads even for a small one, which can take longer than a whole solve."""
    if x.is_cpu and x.numel() * x.shape[-1] <= MOST_SERIAL_ENTRIES:
        return (x.conj()[..., :, None] * x[..., None, :]).sum(-3)
    return x.mH @ x


def spectral_norm(u: Tensor) -> Tensor:
    """The largest singular value of each tall matrix, from its small Gram matrix."""
    return batched.eigvalsh(u.mH @ u)[..., -1].clamp_min(0).sqrt()


def _distance_from_identity(gram: Tensor) -> float:
    """The largest sum of a row's errors. Near 0, it is several times faster to work with the Gram matrix.

    Only the CPU is asked: elsewhere the answer would mean waiting for the device, and is infinite.
    """
    if not gram.is_cpu or gram.numel() == 0 or in_func_transform():
        return torch.inf
    error = gram.detach().clone()
    error.diagonal(dim1=-2, dim2=-1).sub_(1)
    return float(torch.linalg.vector_norm(error, 1, dim=-1).max())


def _is_well_conditioned(gram: Tensor) -> bool:
    """Its least eigenvalue must not be small either, since squares may have underflowed."""
    values = torch.linalg.eigvalsh(gram.detach())
    return bool((MOST_CONDITION * values[..., 0] > values[..., -1].clamp_min(1)).all())


def q_factor(y: Tensor, rounds: int = STEP_ROUNDS) -> Tensor:
    """The ``Q`` of ``y = Q R`` in which ``R`` has a positive diagonal. ``y`` must have full rank."""
    if y.dtype != working_dtype(y.dtype):
        return q_factor(widened(y), rounds).to(y.dtype)
    return fastest("frame_q", _q_by_factors, y) if rounds == STEP_ROUNDS else _q_by_factors(y, rounds)


def _q_by_factors(y: Tensor, rounds: int = STEP_ROUNDS) -> Tensor:
    if not y.is_cpu and y.numel():
        return batched.q_by_cholesky(y, rounds)
    gram = overlap(y, y)
    distance = _distance_from_identity(gram)
    if distance * distance < torch.finfo(y.dtype).eps and are_plain_memory(y):
        # R is I + U to first order, where U + U' is the error of the Gram matrix, and the rest is rounding.
        gram.triu_().diagonal(dim1=-2, dim2=-1).sub_(1).div_(2)
        return minus_product(y, y, gram)
    if distance < NEAR_IDENTITY:
        upper = torch.linalg.cholesky_ex(gram, upper=True).L
        return times(y, torch.linalg.solve_triangular(upper, identity_like(gram), upper=True))
    return reference.frame_q(y)


def polar_step(x: Tensor, u: Tensor) -> Tensor:
    """The polar factor of a frame plus a tangent vector. That has full rank, so a GPU needs no SVD."""
    y = x + u
    return fastest("frame_polar", _polar_of_full_rank, widened(y)).to(y.dtype)


def _polar_of_full_rank(y: Tensor) -> Tensor:
    if y.is_cpu or not y.numel():
        return polar_factor(y)
    q = q_factor(y)
    return q @ batched.polar_by_newton(q.mH @ y)


def polar_factor(y: Tensor) -> Tensor:
    """The nearest orthonormal frame, with right derivatives although its singular values repeat."""
    gram = overlap(y, y)
    distance = _distance_from_identity(gram)
    if distance < NEAR_IDENTITY or (distance < MOST_CONDITION and _is_well_conditioned(gram)):
        return times(y, powm(gram, -0.5))
    left, _, right = torch.linalg.svd(y.detach(), full_matrices=False)
    if not is_differentiated(y):
        return left @ right
    return with_derivatives_of(y @ powm(gram, -0.5), left @ right)


def with_derivatives_of(smooth: Tensor, value: Tensor) -> Tensor:
    """``value``, differentiated as ``smooth``: a less accurate formula of the same function."""
    return value.detach() + (smooth - smooth.detach())


def stiefel_geodesic(x: Tensor, u: Tensor, bu: Tensor) -> Tensor:
    """Where the geodesic from ``x`` with velocity ``u`` is at time 1 (Edelman, Arias and Smith).

    ``bu`` is ``B u`` for the constraint ``X'BX = I``, and so ``u`` itself for orthonormal frames.
    """
    x, u, bu = torch.broadcast_tensors(x, u, bu)
    spin = x.mH @ bu
    speed = u.mH @ bu
    identity = identity_like(spin).expand_as(spin)
    generator = torch.cat([torch.cat([spin, -speed], dim=-1), torch.cat([identity, spin], dim=-1)], dim=-2)
    flow = torch.matrix_exp(generator)[..., : x.shape[-1]]
    return torch.cat([x, u], dim=-1) @ (flow @ torch.matrix_exp(-spin))


class Frames(Manifold):
    """Points are ``n x p`` matrices with orthonormal columns. No method makes an ``n x n`` matrix."""

    ndim = 2
    allows_complex = True
    _requirement = "its columns must be orthonormal"

    def projx(self, x: Tensor) -> Tensor:
        self.assert_check_point(x)  # of its shape alone
        check_finite("x", x)
        return polar_factor(widened(x)).to(x.dtype)

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        return q_factor(noise, NOISE_ROUNDS)

    def _is_off(self, x: Tensor) -> Tensor:
        norm = x.shape[-1] ** 0.5
        distance = min(slack(x.dtype) * norm, MOST_SLACK)
        x = measurable(x)
        error = frobenius(overlap(x, x) - identity_like(x))
        return ~(error <= 2 * distance + distance**2)  # what a step of that length does to X'X

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) >= 2 and shape[-2] >= shape[-1]:
            return True, None
        return False, f"{name} must have shape (..., n, p) with n >= p, got {tuple(shape)}; transpose it"

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        identity = identity_like(x)
        return verdict(_gram(x) - identity, atol + rtol * identity.real, "its columns are not orthonormal")
