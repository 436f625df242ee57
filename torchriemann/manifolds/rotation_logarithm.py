"""The matrix logarithm of rotations and of unitary matrices, half turns included."""

import numpy as np
import torch
from torch import Tensor

from .._dtypes import widest_like
from ..linalg import batched
from ..linalg.functions import arctan_columns, inverse
from ..linalg.spectrum import sym
from .frames import identity_like

# The logarithm has no derivative at a half turn, where R + I is singular. When it is differentiated, 1 plus
# each cosine is raised to this power of eps, which leaves the inverse of R + I half its digits.
HALF_TURN_POWER = 1 / 2
# Below this cosine an angle is so near a half turn that its sine no longer tells the planes apart.
NEAR_HALF_TURN = -0.95


def skew(A: Tensor) -> Tensor:
    """The skew-symmetric, or skew-Hermitian, part of each matrix."""
    return (A - A.mH) / 2


def rotation_logarithm(rotation: Tensor) -> Tensor:
    """The matrix logarithm, without derivatives. The skew part holds the angles' sines, and is stretched."""
    cosines, axes = batched.eigh(sym(rotation))
    angle_over_sine = 1 / torch.sinc(cosines.clamp(-1, 1).acos() / torch.pi)
    value = skew(rotation) @ (axes * angle_over_sine[..., None, :]) @ axes.mH
    far = cosines[..., 0] < NEAR_HALF_TURN
    if far.any():
        matrices = rotation[far].cpu()
        logarithm = _logarithm_by_phases if rotation.is_complex() else _logarithm_by_planes
        logarithms = [logarithm(matrix) for matrix in matrices.to(widest_like(matrices)).numpy()]
        value[far] = torch.from_numpy(np.stack(logarithms)).to(value)
    return value


def smooth_rotation_logarithm(rotation: Tensor, eps: float) -> Tensor:
    """A differentiable formula for it, from the Cayley transform, which holds the half angles' tangents."""
    identity = identity_like(rotation)
    cosines, axes = batched.eigh(sym(rotation.detach()))
    lift = (eps**HALF_TURN_POWER - 1 - cosines).clamp_min(0)
    denominator = rotation + identity + (axes * lift[..., None, :]) @ axes.mH
    return 2 * arctan_columns(inverse(denominator) @ (rotation - identity))


def _logarithm_by_phases(unitary: np.ndarray) -> np.ndarray:
    """The logarithm from the complex Schur form, which is diagonal."""
    from scipy.linalg import schur

    form, basis = schur(unitary)
    return basis * (1j * np.angle(form.diagonal())) @ basis.conj().T


def _logarithm_by_planes(rotation: np.ndarray) -> np.ndarray:
    """The logarithm from the real Schur form, whose 2 x 2 blocks are the planes of rotation."""
    from scipy.linalg import schur

    form, basis = schur(rotation)
    angles = np.zeros_like(form)
    reversed_axes = []
    row = 0
    while row < len(form):
        starts_a_plane = row + 1 < len(form) and form[row + 1, row] != 0
        if starts_a_plane:
            angles[row + 1, row] = np.arctan2(form[row + 1, row], form[row, row])
            row += 2
        else:
            if form[row, row] < 0:
                reversed_axes.append(row)
            row += 1
    # An exact half turn shows as two reversed axes, and any pairing of those will do.
    for first, second in zip(reversed_axes[::2], reversed_axes[1::2], strict=False):
        angles[second, first] = np.pi
    return basis @ (angles - angles.T) @ basis.T
