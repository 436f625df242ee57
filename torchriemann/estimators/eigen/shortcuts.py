"""LOBPCG with cheaper products than exact passes, where those serve as well.

Data stored in float32 has been rounded once already, and loses little by one more rounding. Data in float64
needs one exact pass, but neither the way there nor the small corrections that follow do.
"""

from collections.abc import Callable
from dataclasses import replace

import torch

from ...data.covariance import CoarseProducts, Covariances, Products
from ...data.views import result_dtype
from ...preconditioning.model import Model
from ...preconditioning.single import EPS
from .monitor import Monitor, Solution
from .pencils import ModelSolution, Pencil

# By default, float32 data may be left with this relative error from float32 arithmetic. A dense solve in
# float32 leaves more.
SINGLE_ENOUGH = 16 * EPS
# Products in float32 need the columns' sizes, and the inverses of those, to be far inside its range.
SINGLE_RANGE = 1e15
# The noise in a residual must stay under this share of what ``tol`` allows it.
NOISE_SHARE = 0.1
# Products with more relative error than this bring an iterate no closer than exact ones soon would.
MAX_NOISE = 1e-2
# The exact pass comes once the error is this many times ``tol``, since the noise hides what is under that.
HANDOVER = 100
# Corrections that have not converged by now are left to exact passes.
MAX_CORRECTIONS = 8


def allowed_error(cov: Covariances, requested_tol: float | None) -> float:
    """The error that float32 arithmetic may leave in an eigenvalue."""
    if requested_tol is not None:
        return requested_tol
    return SINGLE_ENOUGH if result_dtype(cov.source.views) == torch.float32 else 0.0


def error_of_model(pencil: Pencil, model: Model, found: ModelSolution) -> float:
    """The relative error of the eigenvalues of an exact model that was multiplied in float32."""
    if model.products is None or any(white.is_shifted or white.repaired for white in model.whitenings):
        return torch.inf
    errors = model.products.error_of_variances(found.vectors)
    return float((errors * pencil.sensitivity(found.values)).max())


def iterate_cheaply(
    run: Callable[..., Solution],
    monitor: Monitor,
    found: ModelSolution,
    limit: int,
    allowed: float,
    coarse_pays: bool,
) -> Solution | None:
    """What cheaper products reach from the model's answer; None if none serve.

    Args:
        run: LOBPCG, still without its start, its ``max_iter`` and its products.
        monitor: It must be using the model.
        found: The model's answer.
        limit: The most iterations.
        allowed: The error that float32 arithmetic may leave in an eigenvalue.
        coarse_pays: Whether a pass in float32 is so much faster that an exact one at the end is worth it.
    """
    pencil, model, tol = monitor.pencil, monitor.model, monitor.tol
    assert model is not None
    coarse = CoarseProducts(pencil.cov)
    noise = _noise_of_coarse_passes(pencil, found) if allowed or coarse_pays else torch.inf
    # An eigenvalue sums that noise over the columns, with signs that mostly cancel.
    is_enough = noise < min(NOISE_SHARE * tol**0.5, allowed * min(pencil.cov.widths) ** 0.5)

    if model.products is not None and model.is_rough and not any(w.repaired for w in model.whitenings):
        # One vector with the rows' norms of each basis adds up the errors along all its directions.
        norms = [torch.linalg.vector_norm(white.basis, dim=1, keepdim=True) for white in model.whitenings]
        model_noise = float(model.products.error_of_variances(norms))
        if model_noise < MAX_NOISE:
            checked = run(found.vectors, max_iter=1, by=coarse if is_enough else None)
            return _corrected(run, monitor, checked, model.products, model_noise, limit)
    if is_enough:
        return run(found.vectors, max_iter=limit, by=coarse)
    if not coarse_pays or model.products is not None or noise > (HANDOVER * tol) ** 0.5 or limit < 2:
        return None
    monitor.tol = HANDOVER * tol
    near = run(found.vectors, max_iter=limit - 1, by=coarse)
    monitor.tol = tol
    if not near.converged:
        return near
    checked = replace(run(near.vectors, max_iter=1), iterations=near.iterations + 1)
    return _corrected(run, monitor, checked, coarse, noise, limit)


def _noise_of_coarse_passes(pencil: Pencil, found: ModelSolution) -> float:
    """What rounding the entries to float32 does to a score, beside what its eigenvalue can bear."""
    cov, noise = pencil.cov, torch.zeros_like(found.values)
    zeros, lightest = cov.source.weighting
    if zeros or not 1 / SINGLE_RANGE < lightest <= cov.source.mass < SINGLE_RANGE:
        return torch.inf  # the moments say nothing of the size of rows that do not count
    for i, x in zip(cov.views, found.vectors, strict=True):
        size = (cov.diagonal[i] + cov.moments[i].means.square().amax(0))[cov.scale[i] > 0]
        if not SINGLE_RANGE**-2 < size.min() <= size.max() < SINGLE_RANGE**2:
            return torch.inf
        noise += EPS * (size @ x[cov.scale[i] > 0].square()).sqrt()
    return float((noise * pencil.sensitivity(found.values)).nan_to_num(torch.inf).max())


def _corrected(
    run: Callable[..., Solution], monitor: Monitor, checked: Solution, by: Products, noise: float, limit: int
) -> Solution:
    """Go on from an iterate whose products are trusted, ``by`` others that have this relative ``noise``."""
    if checked.converged or checked.iterations >= limit:
        return checked
    assert checked.products is not None
    monitor.history.pop()  # the run begins by judging the same iterate
    max_iter = min(limit - checked.iterations, MAX_CORRECTIONS) + 1
    final = run(checked.vectors, max_iter=max_iter, by=by, known=checked.products)
    pairs = zip(checked.products[0], final.vectors, strict=True)
    moved = torch.stack([1 - (images.mT @ x).square().sum(0) for images, x in pairs]).amax(0).clamp_min(0)
    has_converged = final.converged and monitor.tolerates(final.values, moved, noise)
    return replace(final, converged=has_converged, iterations=checked.iterations + final.iterations - 1)
