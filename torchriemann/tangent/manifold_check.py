"""A numerical check that a manifold's methods agree with each other."""

import contextlib
from collections.abc import Callable

import geoopt
import torch
from torch import Generator, Tensor

from .. import _random
from .._checks import check_real_or_complex
from .._complex import as_reals
from .._precision import in_full_float32
from ..manifolds import Manifold, adapters
from ..manifolds.membership import check_field
from ..manifolds.parameter import unchecked
from .checks import check_gradient, check_hessian
from .inference import ordinary
from .report import AGREEMENT_MULTIPLE, AGREEMENT_POWER, Check, Report

# No point is asked to lie on its manifold more exactly than this, which is Geoopt's own tolerance.
FINEST_MEMBERSHIP = 1e-5
# A retraction's result may be off by this many eps of the point's size.
RETRACTION_ROUNDINGS = 100


@torch.inference_mode(False)
@torch.no_grad()
@in_full_float32
def check_manifold(manifold: geoopt.Manifold, x: Tensor, generator: Generator | None = None) -> Check:
    """Check that a manifold's methods agree with each other at a point.

    Use it on a manifold that you wrote yourself. It covers the projections, metric, retraction, transport,
    gradient and Hessian, and the exponential, logarithm and distance if the manifold has them. It is
    sharpest in float64.

    Args:
        manifold: One of this package's or of Geoopt's, or a subclass.
        x: A point of it, or a batch of points along leading dimensions.
        generator: Source of the random directions; by default torch's.

    Returns:
        A :class:`~torchriemann.tangent.Check`, whose failures name the methods that disagree. It also fails
        if ``x`` is not on the manifold.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x = torch.eye(5, 2, dtype=torch.float64)
        >>> tr.check_manifold(tr.Stiefel(), x).passed
        True
        >>> tr.check_manifold(tr.Stiefel(), 2 * x).passed
        False

    See Also:
        :class:`~torchriemann.Manifold`, :func:`~torchriemann.check_gradient`
    """
    check_real_or_complex("x", x)
    check_field("x", x, manifold)
    x = ordinary(x).detach()
    eps = torch.finfo(x.dtype).eps
    tolerance = max(FINEST_MEMBERSHIP, AGREEMENT_MULTIPLE * eps**AGREEMENT_POWER)
    is_on_manifold, reason = manifold.check_point_on_manifold(x, explain=True, atol=tolerance, rtol=tolerance)
    if not is_on_manifold:
        return Check([f"x is not on the manifold: {reason}"], {}, {})

    trial = _ManifoldTrial(manifold, x, generator)
    trial.check_projections()
    trial.check_metric()
    trial.check_retraction_and_transport()
    with contextlib.suppress(NotImplementedError):  # these methods are optional
        trial.check_geodesics()
    trial.check_derivatives()
    return trial.report.check


class _ManifoldTrial:
    """The parts of the check, which share a step ``u``, a tangent ``v`` and an ``ambient`` vector."""

    def __init__(self, manifold: geoopt.Manifold, x: Tensor, generator: Generator | None) -> None:
        self.manifold = manifold
        self.x = x
        self.generator = generator
        self.report = Report(torch.finfo(x.dtype).eps)
        self.size = float(x.norm()) or 1.0
        self.ambient, noise = (_random.normal(x.shape, x, generator) for _ in range(2))
        self.u = self._as_step(adapters.tangent_from_noise(manifold, x, self.ambient))
        self.v = adapters.tangent_from_noise(manifold, x, noise)

    def check_projections(self) -> None:
        manifold, x = self.manifold, self.x
        self._agree("projx fixes points", manifold.projx(x), x)
        self._agree("proju fixes tangents", manifold.proju(x, self.v), self.v)
        projected = manifold.proju(x, self.ambient)
        self._agree("proju is a projection", manifold.proju(x, projected), projected)

    def check_metric(self) -> None:
        inner, u, v = self._inner, self.u, self.v
        asymmetry = (inner(u, v) - inner(v, u)).abs()
        self.report.small("the metric is symmetric", asymmetry, (inner(u, u) * inner(v, v)).sqrt())
        if not (inner(u, u) > 0 or u.norm() == 0):
            self.report.fail("the metric is not positive")

    def check_retraction_and_transport(self) -> None:
        manifold, x, v = self.manifold, self.x, self.v
        y = manifold.retr(x, self.u / 2)
        self._agree("retr stays on the manifold", manifold.projx(y), y)
        self._follows_step("retraction", manifold.retr)
        moved = adapters.transport(manifold, x, y, v)
        self._agree("transp gives tangents", manifold.proju(y, moved), moved)
        self._agree("transp to the same point", adapters.transport(manifold, x, x, v), v)

    def check_geodesics(self) -> None:
        manifold, x, u = self.manifold, self.x, self.u
        share = manifold._share_to_boundary(x, u) if isinstance(manifold, Manifold) else None
        if share is not None:
            u = u / share.max().clamp_min(1)
        end = manifold.expmap(x, u / 2)
        self._agree("expmap stays on the manifold", manifold.projx(end), end)
        self._follows_step("exponential", manifold.expmap)
        self._agree("logmap inverts expmap", manifold.logmap(x, end), u / 2)
        self._agree(
            "dist is the length of logmap", manifold.dist(x, end).square().sum(), self._inner(u, u) / 4
        )

    def check_derivatives(self) -> None:
        manifold, x, v = self.manifold, self.x, self.v
        # The gradient has no cost of its own to be right for: any covector that the manifold accepts will do.
        covector = adapters.lowering(manifold, x)(v)
        self._agree("egrad2rgrad inverts the metric", adapters.gradient(manifold, x, covector), v)

        # On a quotient, a cost may depend only on what all representatives of a point share.
        invariant = manifold.invariant if isinstance(manifold, Manifold) else lambda point: point
        largest = invariant(x).abs().max().item() or 1.0
        weights = _random.normal(invariant(x).shape, x, self.generator) / largest

        def cost(point: Tensor) -> Tensor:
            return as_reals(weights * invariant(point)).sin().sum()

        for check in (check_gradient, check_hessian):
            self.report.include(check(cost, unchecked(x, manifold), self.generator))

    def _as_step(self, u: Tensor) -> Tensor:
        """No longer than the point, than 1 in the metric, or than the manifold allows."""
        by_size = self.size / (float(u.norm()) or 1.0)
        by_metric = 1 / (float(self.manifold.inner(self.x, u, u).max()) ** 0.5 or 1.0)
        return adapters.capped(self.manifold, self.x, u * min(by_size, by_metric))

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        return self.manifold.inner(self.x, first, second, keepdim=True).sum()

    def _agree(self, name: str, found: Tensor, expected: Tensor) -> None:
        self.report.small(name, (found - expected).norm(), expected.norm())

    def _follows_step(self, name: str, move: Callable[[Tensor, Tensor], Tensor]) -> None:
        """``move(x, t u)`` must be ``x + t u``, up to an error of second order."""
        x, u = self.x, self.u
        noise = RETRACTION_ROUNDINGS * self.report.eps * self.size
        self.report.order(name, 2, lambda t: (float((move(x, t * u) - x - t * u).norm()), noise))
