"""The Fréchet mean on any manifold with a logarithm."""

import geoopt
import torch
from torch import Tensor

from .._checks import check_finite, check_int, check_real, check_tensor, warn_unconverged


@torch.no_grad()
def _iterate(
    manifold: geoopt.Manifold, points: Tensor, weights: Tensor, x: Tensor, tol: float, limit: int
) -> Tensor:
    """Gradient steps of Barzilai-Borwein length, which is 1 in flat space and follows the curvature."""
    eps, length, last = torch.finfo(x.dtype).eps, 1.0, None
    for _ in range(limit):
        logs = manifold.logmap(x, points)
        step = torch.tensordot(weights, logs, 1)
        square = float(manifold.inner(x, step, step, keepdim=True).sum())
        spread = float(torch.tensordot(weights, manifold.inner(x, logs, logs, keepdim=True), 1).sum())
        if square <= tol * tol * spread or step.norm() <= 4 * eps * x.norm():
            return x
        if last is not None:
            if square >= last[2] and (square <= eps * spread or step.norm() <= eps**0.5 * x.norm()):
                return x  # only rounding is left
            moved = manifold.transp(last[0], x, last[1])
            fall = last[2] - float(manifold.inner(x, moved, step, keepdim=True).sum())
            length = min(length * last[2] / fall, 4.0) if fall > 0 else 1.0
        last, x = (x, step, square), manifold.expmap(x, length * step)
    warn_unconverged(f"The Fréchet mean did not converge in {limit} iterations. Raise max_iter or tol.", 4)
    return x


def frechet_mean(
    manifold: geoopt.Manifold,
    points: Tensor,
    weights: Tensor | None = None,
    *,
    tol: float | None = None,
    max_iter: int = 200,
) -> Tensor:
    """The point of least weighted squared distance from ``points``, which are listed along dimension 0.

    ``tol`` bounds the mean logarithm, relative to the points' spread; by default ``eps**0.75``. The
    result is not differentiable.
    """
    check_tensor("points", points)
    if points.ndim <= manifold.ndim or len(points) == 0:
        raise ValueError(
            f"points must list one or more points along dimension 0, got shape {tuple(points.shape)}."
        )
    check_finite("points", points)
    points = points.detach()
    weights = (
        points.new_ones(len(points)) if weights is None else torch.as_tensor(weights, device=points.device)
    )
    if weights.shape != points.shape[:1] or not ((weights >= 0).all() and 0 < weights.sum() < torch.inf):
        raise ValueError(f"weights must hold {len(points)} non-negative numbers, not all zero.")
    weights = weights.detach().to(points.dtype)
    weights = weights / weights.sum()
    tol = torch.finfo(points.dtype).eps ** 0.75 if tol is None else check_real("tol", tol)
    guess = getattr(manifold, "mean_guess", lambda points, weights: (points[weights.argmax()], False))
    start, exact = guess(points, weights)
    return (
        start
        if exact
        else _iterate(manifold, points, weights, start.clone(), tol, check_int("max_iter", max_iter))
    )
