"""The Fréchet mean on any manifold with a logarithm."""

from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .._checks import check_finite, check_int, check_real, check_real_or_complex, warn_unconverged
from .._precision import full_precision
from .base import Manifold
from .copies import plain
from .mean_descent import MeanProblem
from .mean_search import best_start, is_doubtful
from .membership import check_field, measurable, raise_if_off, slack, trusting_points
from .parameter import users_stacklevel
from .probabilities import divisible
from .simplex import Simplex, roots_of
from .sphere import Sphere

# By default a mean is found to three quarters of its digits. The logarithms' rounding seldom allows them all.
TOLERANCE_POWER = 3 / 4


class Mean(NamedTuple):
    """A batch of means, whether each converged, and the iterations of descent; none for a closed form."""

    x: Tensor
    converged: Tensor
    iterations: int = 0


def frechet_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | None = None,
    *,
    tol: float | None = None,
    max_iter: int = 200,
) -> Tensor:
    """The point of least weighted squared distance from ``points``.

    The result is a minimum, never a saddle or a maximum. Points that lie far apart on a sphere, on the
    rotations or on another positively curved manifold can have several minima; then it is the lowest
    that descent finds from several starts, and the same at every call.

    Args:
        manifold: One of ours or of geoopt's, with ``logmap`` and ``expmap``.
        points: ``(count, *batch, *point)``. Each member of the batch is a problem of its own.
        weights: ``(count,)``, non-negative; by default equal.
        tol: The bound on the mean logarithm's length, as a share of the points' spread; by default
            ``eps**0.75``. A mean that only rounding keeps above it has converged.
        max_iter: The most iterations of one descent.

    Returns:
        A plain tensor of shape ``(*batch, *point)``, which is not differentiable. If a mean has not
        converged, a ``ConvergenceWarning`` says so.

    Raises:
        ValueError: If a point is off the manifold or not finite, or the weights are negative or all zero.
        NotImplementedError: If the manifold has no ``logmap`` or ``expmap``.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> tr.manifolds.frechet_mean(tr.Sphere(), torch.eye(3))
        tensor([0.5774, 0.5774, 0.5774])
    """
    check_real_or_complex("points", points)
    check_field("points", points, manifold)
    if points.ndim <= manifold.ndim or len(points) == 0:
        raise ValueError(
            f"points must list one or more points along dimension 0, got shape {tuple(points.shape)}."
        )
    check_finite("points", points)
    points = plain(points)
    weights = _normalised(weights, measurable(points).real)
    tol = None if tol is None else check_real("tol", tol)
    max_iter = check_int("max_iter", max_iter)
    with torch.no_grad(), full_precision(points):
        _check_membership(manifold, points)
        counted = weights > 0
        if not counted.all():
            points, weights = points[counted], weights[counted]
        return solve_mean(manifold, points, weights, tol, max_iter).x


def solve_mean(
    manifold: geoopt.Manifold, points: Tensor, weights: Tensor, tol: float | None, max_iter: int
) -> Mean:
    """:func:`frechet_mean` for arguments that are known to be sound, and positive weights that sum to 1."""
    if tol is None:
        tol = torch.finfo(weights.dtype).eps ** TOLERANCE_POWER
    with trusting_points():
        mean, converged, iterations = _mean(manifold, measurable(points), weights, tol, max_iter)
    if not converged.all():
        problems = converged.numel()
        which = f" for {int((~converged).sum())} of {problems} problems" if problems > 1 else ""
        precision = "" if weights.dtype == torch.float64 else ", or use float64"
        warn_unconverged(
            f"The Fréchet mean did not converge in {max_iter} iterations{which}. "
            f"Raise max_iter or tol{precision}.",
            users_stacklevel(),
        )
    return Mean(mean.to(points.dtype), converged, iterations)


def _normalised(weights: Any, points: Tensor) -> Tensor:
    if weights is None:
        return points.new_full(points.shape[:1], 1 / len(points))
    # In float64, a list keeps its digits and the weights' scale does not matter.
    weights = plain(weights).cpu() if isinstance(weights, Tensor) else weights
    weights = torch.as_tensor(weights, dtype=torch.float64, device="cpu")
    can_be_normalised = (weights >= 0).all() and 0 < weights.sum() < torch.inf
    if weights.shape != points.shape[:1] or not can_be_normalised:
        raise ValueError(f"weights must hold {len(points)} non-negative numbers, not all zero.")
    return (weights / weights.sum()).to(points)


def _check_membership(manifold: geoopt.Manifold, points: Tensor) -> None:
    manifold.assert_check_point(points)
    off = manifold._is_off(points) if isinstance(manifold, Manifold) else None
    if off is not None:
        raise_if_off(off, "points", str(manifold.name), manifold._requirement)
        return
    allowed = slack(points.dtype)
    points = measurable(points)
    if manifold.check_point_on_manifold(points, atol=allowed, rtol=allowed):
        return
    # geoopt's tests are absolute, and fail sound points far from the origin. Projecting leaves those be.
    batch_dims = points.ndim - manifold.ndim
    moved = (manifold.projx(points) - points).flatten(batch_dims).norm(dim=-1)
    size = points.flatten(batch_dims).norm(dim=-1)
    raise_if_off(~(moved <= allowed * size), "points", str(manifold.name), Manifold._requirement)


def _mean(manifold: geoopt.Manifold, points: Tensor, weights: Tensor, tol: float, max_iter: int) -> Mean:
    """By a closed form, on a simpler manifold, or else by descent."""
    batch = points.shape[1 : points.ndim - manifold.ndim]
    solved = torch.ones(batch, dtype=torch.bool, device=points.device)
    if points.numel() == 0:
        return Mean(points[0].clone(), solved)
    if isinstance(manifold, geoopt.Euclidean):
        weights = weights.to(points.dtype)
        rough = torch.tensordot(weights, points, 1)
        correction = torch.tensordot(weights, points - rough, 1)  # for the rounding of a large offset
        return Mean(rough + correction, solved)
    if isinstance(manifold, geoopt.Scaled):  # scaling all distances moves no minimum
        return _mean(manifold.base, points, weights, tol, max_iter)
    if isinstance(manifold, geoopt.ProductManifold):
        return _mean_by_factors(manifold, points, weights, tol, max_iter)
    if isinstance(manifold, Simplex):
        found = _mean(Sphere(), roots_of(points), weights, tol, max_iter)
        return found._replace(x=divisible(found.x.square()))
    if type(manifold) in (geoopt.Sphere, geoopt.SphereExact):
        # geoopt's logarithm is wrong between close points and between opposite ones, so ours stands in.
        if manifold.projector is None:
            return _mean(Sphere(), points, weights, tol, max_iter)
        if manifold.projector.ndim == 2:  # the sphere lies in one subspace
            values, vectors = torch.linalg.eigh(manifold.projector.to(points))
            basis = vectors[:, values > 0.5]  # a projector's eigenvalues are 0 and 1
            found = _mean(Sphere(), points @ basis, weights, tol, max_iter)
            return found._replace(x=found.x @ basis.mT)
    start, is_exact = _guess(manifold, points, weights)
    if is_exact:
        return Mean(start, solved)
    return _minimise(MeanProblem(manifold, points, weights), start, tol, max_iter)


def _mean_by_factors(
    product: geoopt.ProductManifold, points: Tensor, weights: Tensor, tol: float, max_iter: int
) -> Mean:
    """Each factor has its own mean, and its own units in which to judge convergence."""
    batch = points.shape[1 : points.ndim - product.ndim]
    converged = torch.ones(batch, dtype=torch.bool, device=points.device)
    means = []
    iterations = 0
    for index, factor in enumerate(product.manifolds):
        found = _mean(factor, product.take_submanifold_value(points, index), weights, tol, max_iter)
        means.append(found.x.reshape(*batch, -1))
        converged = converged & found.converged.reshape(*batch, -1).all(-1)
        iterations = max(iterations, found.iterations)
    return Mean(torch.cat(means, dim=-1), converged, iterations)


def _guess(manifold: geoopt.Manifold, points: Tensor, weights: Tensor) -> tuple[Tensor, bool]:
    """A start, and whether it is the mean already."""
    if hasattr(manifold, "mean_guess"):
        return manifold.mean_guess(points, weights)
    # Hyperbolic logarithms lose their digits far from the origin, so an outlying point is a poor start.
    if isinstance(manifold, geoopt.PoincareBall):
        return torch.tensordot(weights, points, 1), False
    if isinstance(manifold, geoopt.Lorentz):
        return _average_in_poincare_ball(manifold, points, weights), False
    # Points may be slightly off the manifold, but a mean that needs no step must be as accurate as any.
    heaviest = points[weights.argmax()].clone()
    tolerance = torch.finfo(points.dtype).eps ** TOLERANCE_POWER
    if manifold.check_point_on_manifold(heaviest, atol=tolerance, rtol=tolerance):
        return heaviest, False
    return manifold.projx(heaviest), False


def _average_in_poincare_ball(manifold: geoopt.Lorentz, points: Tensor, weights: Tensor) -> Tensor:
    """Map points of the hyperboloid to the ball, average them there, and map the average back."""
    radius = manifold.k.sqrt()
    in_ball = torch.tensordot(weights, points / (points[..., :1] + radius), 1)
    room_to_rim = 1 - in_ball[..., 1:].square().sum(-1, keepdim=True)
    lifted = 2 * radius * in_ball / room_to_rim.clamp_min(torch.finfo(points.dtype).eps)
    return manifold.projx(lifted).to(points.dtype)  # which sets the first coordinate


def _minimise(problem: MeanProblem, start: Tensor, tol: float, max_iter: int) -> Mean:
    """Descend from ``start``, and look further for the problems where that may have found no minimum."""
    manifold = problem.manifold
    batch = start.shape[: start.ndim - manifold.ndim]
    found, converged = problem.descend(start, tol, max_iter)
    mean = found.x
    converged = converged.reshape(batch)
    doubtful = is_doubtful(problem, found).reshape(batch)
    if not doubtful.any():
        return Mean(mean, converged, problem.iterations)

    # A batch stays whole where the manifold may have settings for each member, such as a curvature.
    has_batch_of_settings = not isinstance(manifold, Manifold) and any(
        tensor.numel() > 1 for tensor in (*manifold.parameters(), *manifold.buffers())
    )
    chosen: Any = ... if has_batch_of_settings else doubtful
    retry = MeanProblem(manifold, problem.points[:, chosen], problem.weights)
    better, better_converged = retry.descend(best_start(retry, mean[chosen]), tol, max_iter)
    mean[chosen] = better.x
    converged[chosen] = better_converged.reshape(converged[chosen].shape)
    return Mean(mean, converged, max(problem.iterations, retry.iterations))
