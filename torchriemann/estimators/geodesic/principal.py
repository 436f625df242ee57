"""PGA's solvers: the leading singular values and right vectors of rows that lie in a tangent space.

A Gram matrix squares the range of the singular values, and so loses the small ones. Each solver therefore
takes only those near the largest, projects their directions out of the rows, and looks at what is left.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ... import _memory, _random
from ...linalg.partial_eigh import top_eigenpairs
from ...linalg.spectrum import sym
from ...manifolds.arithmetic import ambient
from ...tangent.approximation import sharpened
from ...tangent.sketches import draw
from ...tangent.space import Space
from .points import blocks_of
from .quota import Quota

# Singular values are off by up to this many times ``eps`` times the largest.
ROUNDING = 4
# A Gram matrix's eigenvalues above eps to this power, as a share of the largest, keep three quarters of
# their digits. Smaller ones are left to a later stage.
TRUSTED_POWER = 1 / 4
# The Krylov solver stops when each residual is this share of its eigenvalue, whose error is about its square.
RESIDUAL = 1e-9
# A coarser dtype cannot get as far, and stops at its eps to this power: rounding leaves a trusted eigenvalue
# a share of up to eps to the power 3/4, and the goal must lie above that.
COARSE_RESIDUAL_POWER = 0.6
# Eigenvalues that differ by less than the residuals' goal to this power may pass for one that is repeated.
REPEATED_POWER = 1 / 2
# Two projections leave new vectors an overlap of a few eps with a basis. One above eps to this power shows
# that they had nothing to add, and that their own rounding has been normalised.
OVERLAP_POWER = 0.85
# As a share of a Gram matrix's order, the Krylov basis that costs as much as forming that matrix.
EVEN_BASIS = 1 / 5
# The largest basis that is worth trying, as the same share.
LARGEST_BASIS = 1 / 3
# An eigensolver takes as long as this many Gram matrices of its own input.
EIGENSOLVER_COST = 4
# Fewer steps than this hardly ever converge, and show no rate.
FEWEST_STEPS = 4
# Krylov methods gather speed, so a run goes on unless its present rate needs this many times the steps left.
OPTIMISM = 2
# A Krylov basis of up to this many vectors is cheap, whatever the exact solver would cost.
CHEAP_BASIS = 400
# By default a sketch has this many directions to spare.
SPARE_DIRECTIONS = 10
# The rows of a Gram matrix that are formed together.
GRAM_ROWS = 256
# The tensors that exist at once. Of a Gram matrix's size: itself, and its eigensolver's copies.
GRAM_COPIES = 4
# Of a sketch's size, on the side of the points and on that of the coordinates.
SKETCH_COPIES = 6
# Of a Krylov basis's size: itself, its images, and a copy while one of them grows.
BASIS_COPIES = 3

# Given rows and a quota, the top eigenvalues of their Gram matrix and a direction for each, of any length.
Stage = Callable[[Tensor, Quota], tuple[Tensor, Tensor] | None]


class Principal(NamedTuple):
    """Descending singular values, and their orthonormal directions as rows. Both may be too few."""

    singular: Tensor
    axes: Tensor


def rescale_(rows: Tensor) -> float:
    """Divide the rows in place by a power of 2 that keeps their squares in range, and return that power."""
    blocks = blocks_of(rows)
    largest = float(torch.stack([block.abs().max() for block in blocks]).max())
    if not math.isfinite(largest):
        raise ValueError(
            f"X holds points so far apart that their differences overflow {rows.dtype}. Rescale it."
        )
    _, exponent = math.frexp(largest)
    unit = 2.0 ** (exponent - 1)  # dividing by a power of 2 rounds nothing
    for block in blocks:
        block /= unit
    return unit


def exact(space: Space, rows: Tensor, quota: Quota) -> Principal:
    """From the Gram matrix of the points, or of their coordinates if the points outnumber those."""
    require_exact(len(rows), rows.shape[1], rows)
    if len(rows) <= space.dim:
        found = _in_stages(space, rows, quota, lambda rest, left: _by_points(space, rest, left))
    else:
        are_coordinates = space.lower is ambient and space.dim == rows.shape[1]
        # Any orthonormal basis serves. A fixed seed leaves the user's generator alone.
        basis = None if are_coordinates else draw(space, space.dim, "haar", _random.seeded(0)).rows
        found = _in_stages(space, rows, quota, lambda rest, left: _by_coordinates(space, basis, rest, left))
    assert found is not None  # only a Krylov stage gives up
    return found


def require_exact(count: int, width: int, like: Tensor, beside: int = 0) -> None:
    """Raise unless a Gram matrix and its eigensolver's copies fit in memory, ``beside`` so many numbers."""
    needed = beside + GRAM_COPIES * min(count, width) ** 2
    _memory.require(needed, like, "PGA's exact solver", "Use solver='nystrom'.")


def sketch_memory(count: int, width: int, size: int) -> float:
    """The numbers that a sketch holds beside the rows."""
    return SKETCH_COPIES * min(size, width) * (count + width)


def ample_size(k: int) -> int:
    """The directions with which a Nyström approximation serves ``k`` components well."""
    return 2 * k + SPARE_DIRECTIONS


def from_one_sketch(
    space: Space, rows: Tensor, quota: Quota, size: int, power_steps: int, generator: Generator | None
) -> Principal:
    """The eigenpairs of the Nyström approximation of ``rows' rows``, from a sketch of ``size`` directions.

    That approximation is ``B' B`` with ``B = Q' rows``, where ``Q`` spans the rows' scores along the sketch.
    Working with ``B`` squares nothing. For a share, ``Q`` and ``B`` are extended until they are ample.
    """
    basis, compressed = rows.new_empty(0, len(rows)), rows[:0]
    while size > len(basis):
        frame = draw(space, size - len(basis), "haar", generator).rows
        for step in range(power_steps + 1):
            block = _extension(basis, space.gram(frame, rows))
            images = block @ rows
            if step < power_steps:
                frame = sharpened(space, frame, images)
        basis, compressed = torch.cat([basis, block]), torch.cat([compressed, images])
        if not quota.is_share:
            break
        size = _next_size(space, compressed, images, quota)
        if size > len(basis):
            needed = sketch_memory(len(rows), rows.shape[1], size)
            _memory.require(needed, rows, f"PGA's sketch of {size} directions", "Lower n_components.")
    return exact(space, compressed, quota)


def _next_size(space: Space, compressed: Tensor, newest: Tensor, quota: Quota) -> int:
    """The directions that a sketch needs, to judge by its ``compressed`` rows and the ``newest`` of them."""
    values = torch.linalg.eigvalsh(_lower_gram(compressed, space.lower)).flip(0)
    if quota.is_met_by(values):  # more directions only raise the values, so the count cannot rise again
        return min(ample_size(quota.taken_from(values)), quota.most)
    has_run_out = sum_of_squares(space, newest) <= torch.finfo(values.dtype).eps * values[0]
    return len(compressed) if has_run_out else min(2 * len(compressed), quota.most)


def krylov_steps(rows: Tensor, dim: int, size: int, *, insist: bool) -> int:
    """How many blocks of ``size`` vectors are worth trying. ``insist`` is for a size that the user chose."""
    order = min(len(rows), dim)
    exact_cost = 1 + EIGENSOLVER_COST * order**2 / rows.numel()  # in Gram matrices of the rows
    share = min(EVEN_BASIS * exact_cost, LARGEST_BASIS)
    steps = int(share * order / size)
    if insist:
        steps = max(steps, CHEAP_BASIS // size, FEWEST_STEPS)
    while steps and not _memory.fits(BASIS_COPIES * steps * size * len(rows), rows):
        steps -= 1
    return steps if steps >= FEWEST_STEPS else 0


def krylov(
    space: Space, rows: Tensor, quota: Quota, size: int, steps: int, generator: Generator | None
) -> Principal | None:
    """By a sketch that grows by its own images until it converges; None if ``steps`` will not get there."""
    return _in_stages(
        space, rows, quota, lambda rest, left: _by_krylov(space, rest, left, size, steps, generator)
    )


def sum_of_squares(space: Space, rows: Tensor) -> float:
    """The sum of the rows' squared lengths, in the metric of ``space``."""
    return sum(float((space.lower(block) * block).sum()) for block in blocks_of(rows))


def _trusted(values: Tensor) -> Tensor:
    """Which of a Gram matrix's descending eigenvalues have enough digits."""
    return values > torch.finfo(values.dtype).eps ** TRUSTED_POWER * values[0]


def _in_stages(space: Space, rows: Tensor, quota: Quota, stage: Stage) -> Principal | None:
    """Run ``stage`` on what earlier stages have left of the rows, until the quota is met."""
    rounding = ROUNDING * torch.finfo(rows.dtype).eps
    singular = rows.new_empty(0)
    axes = rows[:0].clone()
    noise: Tensor | float = 0.0  # the singular value that rounding alone would give
    rest = rows
    while True:
        found = stage(rest, quota.after(singular))
        if found is None:
            return None
        values, directions = found
        roots = values.clamp_min(0).sqrt()
        kept = _trusted(values) & (roots > noise)
        if not kept.any():
            break
        new = space.orthonormal(_without(space, directions[kept], axes))
        singular = torch.cat([singular, roots[kept][: len(new)]])
        axes = torch.cat([axes, new])
        has_run_out = len(new) < kept.sum()  # some directions only repeated others
        if quota.is_met_by(singular.square()) or kept.all() or has_run_out:
            break

        if rest is rows:  # the caller needs the rows as they are
            _memory.require(
                rows.numel(), rows, "PGA's search for far smaller variances", "Lower n_components."
            )
            rest = torch.empty_like(rows)
        lowered = space.lower(axes)
        for block, target in zip(blocks_of(rows), blocks_of(rest), strict=True):
            target.copy_(_without(space, block, axes, lowered))
        noise = rounding * singular[0]
        if sum_of_squares(space, rest) <= noise**2:  # no solver converges on rounding
            break
    k = max(len(axes), 1) if quota.is_share else quota.most
    return _completed(space, Principal(singular, axes), k)


def _without(space: Space, rows: Tensor, axes: Tensor, lowered: Tensor | None = None) -> Tensor:
    """The rows' parts across the orthonormal ``axes``. The second round removes the first's rounding."""
    if len(axes) == 0:
        return rows
    if lowered is None:
        lowered = space.lower(axes)
    for _ in range(2):
        rows = space.product.proju(space.x, torch.addmm(rows, rows @ lowered.mT, axes, alpha=-1))
    return rows


def _completed(space: Space, found: Principal, k: int) -> Principal:
    """With any directions that the rows lack, and zeros for them, up to ``k`` or the space's dimension."""
    order = found.singular.argsort(descending=True, stable=True)  # rounding may swap a tie between stages
    singular, axes = found.singular[order], found.axes[order]
    if len(axes) == k:
        return Principal(singular, axes)
    more = draw(space, k - len(axes), "haar", _random.seeded(0), axes).rows
    return Principal(torch.cat([singular, singular.new_zeros(len(more))]), torch.cat([axes, more]))


def _lower_gram(rows: Tensor, lower: Callable[[Tensor], Tensor]) -> Tensor:
    """A Gram matrix's lower triangle, for half the work of the whole."""
    gram = rows.new_zeros(len(rows), len(rows))
    for start in range(0, len(rows), GRAM_ROWS):
        stop = start + GRAM_ROWS
        gram[start:stop, :stop] = lower(rows[start:stop]) @ rows[:stop].mT
    return gram


def _leading(gram: Tensor, quota: Quota) -> tuple[Tensor, Tensor]:
    """The eigenvalues that the quota takes, and their vectors as columns. Reads the lower triangle."""
    values, vectors = top_eigenpairs(gram, quota.most)
    k = quota.taken_from(values)
    return values[:k], vectors[:, :k]


def _by_points(space: Space, rows: Tensor, quota: Quota) -> tuple[Tensor, Tensor]:
    values, weights = _leading(_lower_gram(rows, space.lower), quota)
    return values, weights.mT @ rows


def _by_coordinates(space: Space, basis: Tensor | None, rows: Tensor, quota: Quota) -> tuple[Tensor, Tensor]:
    """``basis`` is orthonormal, and None where the rows are such coordinates already."""
    coordinates = rows.mT if basis is None else space.gram(basis, rows)
    values, weights = _leading(_lower_gram(coordinates, ambient), quota)
    directions = weights.mT if basis is None else weights.mT @ basis
    return values, directions


def _by_krylov(
    space: Space, rows: Tensor, quota: Quota, size: int, steps: int, generator: Generator | None
) -> tuple[Tensor, Tensor] | None:
    """Block Lanczos on the points' Gram matrix, which is never formed. Vectors are rows throughout.

    For a share, each step counts anew how many of its eigenvalues are needed, so one basis serves any count.
    """
    count = len(rows)
    goal = max(RESIDUAL, torch.finfo(rows.dtype).eps ** COARSE_RESIDUAL_POWER)
    can_fill_the_space = steps * size >= min(rows.shape)  # and then it converges, however slow it looks
    basis = images = rows.new_empty(0, count)
    image = _random.normal((min(size, count), count), rows, generator)
    errors: list[float] = []
    held = 0.0  # the sum of the eigenvalues, while it falls short of the quota
    for steps_left in reversed(range(steps)):
        block = _extension(basis, image[: count - len(basis)])
        image = space.gram(block @ rows, rows)
        basis = torch.cat([basis, block])
        images = torch.cat([images, image])
        values, weights = _leading(sym(basis @ images.mT), quota)
        is_complete = len(basis) == count
        # Values that are not trusted, and all below them, are left to the next stage.
        if not (is_complete or quota.is_met_by(values) or not _trusted(values).all()):
            gain, held = float(values.sum()) - held, float(values.sum())
            # The first block is random. After it, each step gains less than the one before.
            is_out_of_reach = len(basis) > size and held + gain * steps_left < quota.squares
            if is_out_of_reach and not can_fill_the_space:
                break
            continue
        vectors = weights.mT @ basis
        residuals = (weights.mT @ images - values[:, None] * vectors).norm(dim=1)
        shares = (residuals / values)[_trusted(values)]
        if quota.is_share and len(basis) < ample_size(len(values)):
            errors.clear()  # the count is still falling, so the errors show no rate
        errors.append(float(shares.max()) if len(shares) else 0.0)
        if is_complete or (errors[-1] <= goal and not _may_lack_copies(values, size, goal)):
            return values, vectors @ rows
        if not can_fill_the_space and (errors[-1] <= goal or not _may_converge(errors, goal, steps_left)):
            break
    return None


def _may_lack_copies(values: Tensor, size: int, goal: float) -> bool:
    """Blocks of ``size`` vectors find an eigenvalue only that often, however often it is repeated.

    That does harm if a smaller value has then been taken in the place of a further copy.
    """
    values = values[_trusted(values)]
    if len(values) <= size:
        return False
    runs = values[:-1].unfold(0, size, 1)
    return bool((runs[:, 0] - runs[:, -1] <= goal**REPEATED_POWER * runs[:, 0]).any())


def _may_converge(errors: list[float], goal: float, steps_left: int) -> bool:
    """Whether the rate of the last two steps gives hope of reaching ``goal``."""
    if len(errors) < FEWEST_STEPS:
        return True
    gain_per_step = math.log(errors[-3] / errors[-1]) / 2
    return math.log(errors[-1] / goal) <= OPTIMISM * gain_per_step * steps_left


def _extension(basis: Tensor, rows: Tensor) -> Tensor:
    """As many orthonormal rows as ``rows``, across ``basis``, that span what ``rows`` add to it."""
    for _ in range(2):  # the second projection removes the rounding of the first
        rows = torch.linalg.qr((rows - rows @ basis.mT @ basis).mT).Q.mT
    overlap = rows @ basis.mT
    if len(basis) and overlap.abs().max() > torch.finfo(rows.dtype).eps ** OVERLAP_POWER:
        # A factorisation of the whole is dearer, but is orthonormal whatever the rows are.
        return torch.linalg.qr(torch.cat([basis, rows]).mT).Q.mT[len(basis) :]
    return rows
