"""Where to aim first, so that shooting ends at the shortest geodesic between two frames.

The notation is that of ``stiefel_shooting.py``. Frames that are far apart are joined by many geodesics, and
shooting finds one that is near its first aim.
"""

import torch
from torch import Tensor

from .. import _random
from .frames import polar_factor, spectral_norm
from .membership import frobenius
from .rotation_logarithm import rotation_logarithm, skew
from .stiefel_shooting import shot_at, tangent_part

# A geodesic that is longer than pi is doubted only if it turns some direction by more than this, in radians.
DOUBTFUL_TURN = 2.0
# A path of so many steps is straightened in so many sweeps. This nudge takes it off any plane of symmetry.
PATH_STEPS, PATH_SWEEPS, NUDGE = 6, 10, 0.02
# Where all geodesics have missed, finer paths are straightened for longer, with moves that overshoot.
LAST_ATTEMPTS, OVER_RELAXATION = 3, 0.7
# Lengths that agree to this power of eps are equal, and the earlier geodesic is kept.
EQUAL_POWER = 1 / 2


class NoGeodesic(ValueError, torch.linalg.LinAlgError):
    """Two frames could not be joined. Line searches take it as a step too far."""


def velocity_to(target: Tensor) -> Tensor:
    """That of the shortest geodesic found to each of a flat batch of frames, ``(count, m, p)``."""
    if target.shape[-2] == target.shape[-1]:
        if _are_reflections(target).any():
            raise NoGeodesic(
                "x and y are square with determinants of opposite signs, so no path on Stiefel joins them. "
                "Flip the sign of one column."
            )
        return shot_at(target, skew(rotation_logarithm(target)))[0]
    z, lengths = shot_at(target, _along_the_chord(target))
    for aim in (_along_a_straightened_path, _by_the_least_rotation):
        is_doubtful = lengths > torch.pi
        if not is_doubtful.any():
            return z
        (doubtful,) = (is_doubtful & (lengths.isinf() | (spectral_norm(z) > DOUBTFUL_TURN))).nonzero().T
        if len(doubtful):
            other, other_lengths = shot_at(target[doubtful], aim(target[doubtful]))
            is_shorter = other_lengths * (1 + torch.finfo(z.dtype).eps ** EQUAL_POWER) < lengths[doubtful]
            z[doubtful[is_shorter]], lengths[doubtful[is_shorter]] = (
                other[is_shorter],
                other_lengths[is_shorter],
            )
    for attempt in range(1, 1 + LAST_ATTEMPTS):
        (missed,) = lengths.isinf().nonzero().T
        if not len(missed):
            return z
        z[missed], lengths[missed] = shot_at(
            target[missed], _along_a_straightened_path(target[missed], attempt)
        )
    if lengths.isinf().any():
        raise NoGeodesic(
            "No geodesic on Stiefel was found from x to y, which are too far apart. Align the signs and the "
            "order of their columns, or use Grassmann if only their spans matter."
        )
    return z


def _are_reflections(square: Tensor) -> Tensor:
    """No path leads from the identity to those. The unitary group is connected, and has none."""
    if square.is_complex():
        return square.new_zeros(square.shape[:-2], dtype=torch.bool)
    return torch.linalg.det(square) < 0


def _start_like(target: Tensor) -> Tensor:
    return torch.eye(*target.shape[-2:], dtype=target.dtype, device=target.device)


def _along_the_chord(target: Tensor) -> Tensor:
    """As long as the arc would be on the sphere on which all frames lie."""
    chord, radius = target - _start_like(target), target.shape[-1] ** 0.5
    direction = tangent_part(chord)
    arc, length = 2 * radius * (frobenius(chord) / (2 * radius)).clamp_max(1).asin(), frobenius(direction)
    return direction * torch.where(length > 0, arc / length, 0)[:, None, None]


def _along_a_straightened_path(target: Tensor, attempt: int = 0) -> Tensor:
    """Each inner point of the path moves to the frame that is nearest to its neighbours' mean."""
    start, steps = _start_like(target), PATH_STEPS * (1 + attempt)
    shares = torch.linspace(0, 1, steps + 1, dtype=target.real.dtype, device=target.device).view(-1, 1, 1, 1)
    nudge = NUDGE * _random.normal(start.shape, start, _random.seeded(attempt))
    path = polar_factor(start + shares * (target - start) + shares * (1 - shares) * nudge)
    excess = OVER_RELAXATION if attempt else 0.0
    for _ in range(PATH_SWEEPS * (1 + attempt) ** 3):
        for first in (1, 2):
            middle = (path[first - 1 : -2 : 2] + path[first + 1 :: 2]) / 2
            path[first:-1:2] = polar_factor(middle + excess * (middle - path[first:-1:2]))
    return tangent_part(steps * (4 * path[1] - 3 * path[0] - path[2]) / 2)  # to second order


def _by_the_least_rotation(target: Tensor) -> Tensor:
    """From the logarithm of the rotation that takes the start to the ``target``, and turns the rest least.

    That is exact if the frames share their span, or if neither has to turn within its own.
    """
    p = target.shape[-1]
    rest = torch.linalg.qr(target, mode="complete").Q[..., p:]
    left, _, right = torch.linalg.svd(rest[..., p:, :])
    rest = rest @ right.mH
    # If the nearest completion is a reflection, its weakest direction gives way.
    is_reflection = _are_reflections(torch.cat([target, rest @ left.mH], dim=-1))
    rest[..., -1] = torch.where(is_reflection[..., None], -rest[..., -1], rest[..., -1])
    return skew(rotation_logarithm(torch.cat([target, rest @ left.mH], dim=-1)))[..., :p]
