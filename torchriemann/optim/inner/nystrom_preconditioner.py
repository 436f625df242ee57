"""The trust region's Nyström preconditioner, and the rule for when to build it again."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from ... import _random
from ...linalg.nystrom import nystrom_eigenpairs
from ...tangent.approximation import flattening_gains, scaled
from ...tangent.evaluation import Evaluation
from ...tangent.lanczos import require_finite_curvature
from ...tangent.sketches import draw
from ..state import PreconditionerState
from .truncated_cg import ModelStep

# A product within a batch costs about this share of one on its own.
BATCH_COST = 0.1
# Solves vary, so products count as wasted only beyond this multiple of those that a new one needed.
PACE_SLACK = 1.2
# A sketch is worth taking if it has this many vectors for each eigenvalue that is among the largest.
OVERSAMPLING = 2
# The count of those is rough, so this few never rule a sketch out.
FEW = 4
# A preconditioner is kept if it lowers all but a few outliers, which CG soon removes itself, by this factor.
LEAST_FLATTENING, OUTLIERS = 8, 2
# A new sketch was needless if it has changed no large eigenvalue by more than this share.
ALIKE = 0.1
# After that or a refusal, this many times the products that it took must be wasted before the next attempt.
BACK_OFF = 50
# The products that it takes to count the largest eigenvalues.
PRODUCTS_OF_COUNT = 2.0


def hessian_eigenpairs(
    at: Evaluation, size: int, generator: Generator, previous: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The eigenvalues and vectors of a Nyström approximation of the Hessian, of rank ``size``.

    The ``previous`` vectors serve as three quarters of the sketch, which is a free power step. The rest is
    random, to find directions that have become stiff since.
    """
    if previous is None:
        kept = at.flat.new_empty(0, at.product.size)
    else:
        kept = at.orthonormal(previous[: size - size // 4])
    fresh = draw(at, size - len(kept), "haar", generator, beside=kept).rows
    rows = torch.cat([kept, fresh])
    images = at.hessian_rows(rows)
    require_finite_curvature(float(images.sum()))
    return nystrom_eigenpairs(at, rows, images, lift=True)


def prepare(
    at: Evaluation, state: PreconditionerState, size: int, generator: Generator
) -> Callable[[Tensor], Tensor] | None:
    """The preconditioner at this point, or None while none has been worth building.

    One is built once the products that it would have saved pay for it, unless the Hessian's spectrum is too
    flat for it to help. In between, it is transported.
    """
    vectors = state.get("eigenvectors")
    if vectors is not None:
        moved = at.product.transp(at.product.split(state["eigenpoint"]), at.x, vectors)
        vectors = at.orthonormal(moved)
    has_lost_rank = vectors is not None and len(vectors) < len(state["eigenvalues"])
    price = BATCH_COST * min(size, at.dim)
    if has_lost_rank or state.get("wasted", 0.0) >= price:
        vectors = _built(at, state, size, generator, vectors, price)
    if vectors is None:
        return None
    state["eigenvectors"] = vectors
    state["eigenpoint"] = at.flat
    return scaled(at, vectors, flattening_gains(state["eigenvalues"], ridge=0.0), rest=1.0)


def _built(
    at: Evaluation,
    state: PreconditionerState,
    size: int,
    generator: Generator,
    previous: Tensor | None,
    price: float,
) -> Tensor | None:
    """The eigenvectors of a new preconditioner, or None if it would not help. ``price`` is in products."""
    most_useful = max(min(size, at.dim) / OVERSAMPLING, FEW)
    if previous is None and _count_of_largest(at) > most_useful:
        state["wasted"] = -BACK_OFF * PRODUCTS_OF_COUNT
        return None
    values, vectors = hessian_eigenpairs(at, size, generator, previous)
    if previous is None and _is_flat(values):
        state["wasted"] = -BACK_OFF * price
        return None
    was_needless = previous is not None and _are_alike(values, state["eigenvalues"])
    state["eigenvalues"], state["fresh_pace"] = values, None
    state["wasted"] = -BACK_OFF * price if was_needless else 0.0
    return vectors


def _is_flat(values: Tensor) -> bool:
    """Whether the sketch's eigenvalues, the largest first, fall too slowly for a preconditioner to help."""
    return len(values) > 2 * FEW and float(values[OUTLIERS] / values[-1]) < LEAST_FLATTENING


def _are_alike(values: Tensor, earlier: Tensor) -> bool:
    """Whether two sketches agree in their larger half, which is the part that they find well."""
    count = (min(len(values), len(earlier)) + 1) // 2
    return bool(((values[:count] - earlier[:count]).abs() <= ALIKE * earlier[:count].abs()).all())


def _count_of_largest(at: Evaluation) -> float:
    """About how many eigenvalues are near the largest in size: ``tr(H^2)^2 / tr(H^4)``, from two products."""
    once = at.hessian(at.random(1, _random.seeded(0))[0])
    first = at.norm(once)
    require_finite_curvature(first)
    second = at.norm(at.hessian(once / first)) if first else 0.0
    return (first / second) ** 2 if second > 0 else math.inf


def record(state: PreconditionerState, model: ModelStep) -> None:
    """Count the products beyond those that the preconditioner needed for such a solve when it was new."""
    if "eigenvectors" not in state:
        # A perfect preconditioner would have left one product.
        state["wasted"] = state.get("wasted", 0.0) + model.products - 1
    elif not model.on_boundary and 0 < model.reduction < 1:
        progress = -math.log(model.reduction)
        pace = state["fresh_pace"] or model.products / progress
        state["fresh_pace"] = pace
        state["wasted"] += max(0.0, model.products - PACE_SLACK * pace * progress)
