"""A manifold known only by samples, through the moving least-squares projection.

Near each point a polynomial ``g`` is fitted over a local plane. Its value is the projection, its
derivative spans the tangent space, and its second derivative gives the curvature.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import _random
from ..._checks import check_choice, check_int
from ...linalg.operators import as_operator
from ..arithmetic import ambient, keep_dims
from ..base import HessianMap
from ..verdicts import Verdict, verdict
from .calibration import calibrate, warn_of_defects
from .cloud import Cloud
from .dimension import estimate_dimension
from .fits import Unsupported, require_support
from .inputs import as_samples, as_tangents, as_values
from .monomials import fewest_samples
from .polynomial import Fit
from .state import Restorable

# A step may cover this share of the radius of curvature, so that its end has one clear projection.
STEP_OF_CURVATURE_RADIUS = 0.5
# Where the surface is flat it still covers at most this many fitting radii, since it may bend farther on.
LONGEST_STEP = 30
STEP_ATTEMPTS = 8  # a step that fails is halved, and tried this many times in all
RANDOM_ATTEMPTS = 20  # a random sample that is not supported is drawn anew, up to this many times in all
SEED_RANGE = 2**30  # scales a normal number to a seed
# The errors of a fit are only estimates, so a cost may be off by this many times what they imply.
ERROR_MARGIN = 3
# A point's distance from the surface counts for both ends of a step.
OFF_SURFACE_MARGIN = 2
# A point is on the manifold within this many times the samples' scatter, which admits every sample under
# normal noise, and this many roundings of its coordinates.
MEMBER_SCATTERS = 6
MEMBER_ROUNDINGS = 4


class SampledManifold(Restorable):
    r"""A manifold that is known only by samples, such as a scanned surface.

    Near each query it fits a polynomial over a local plane, by moving least squares. ``project`` tells how
    far to trust each fit. Where the samples do not determine the manifold, methods that need a fit raise a
    ``ValueError`` that is also a ``torch.linalg.LinAlgError``. Projections are not differentiable.

    Set:
        The smooth surface of dimension ``dim`` that the fits describe. A point has the shape of one sample,
        ``(*point)``, with :math:`D` entries in all.

    Metric:
        :math:`\langle u, v \rangle = u^\top M v` on flattened points, by default with :math:`M = I`. The
        retraction projects :math:`x + u`. It caps the step at half the radius of curvature, though at one to
        thirty fitting radii, and halves it while it fails, so at an edge it stays at :math:`x`. There is no
        ``expmap``, ``logmap``, distance or mean.

    Cost:
        A polynomial with :math:`m = \binom{\text{dim} + \text{degree}}{\text{dim}}` monomials on :math:`k`
        neighbours takes :math:`O(k m (m + D))`. Finding its plane takes a few rounds of
        :math:`O(k D \min(k, D))`. Neighbours come from a k-d tree on the CPU if at most 16 coordinates vary,
        and otherwise take :math:`O(n D)`. The fits at the last four tensors are kept, unless they are huge.

    Source:
        Shustin, Avron and Sober, *Manifold Free Riemannian Optimization*, 2022; and Sober and Levin,
        *Manifold Approximation by Moving Least-Squares Projection (MMLS)*, 2020.

    Args:
        points: The samples, ``(n, *point)``, which are copied. They may be uneven, noisy, or lie along scan
            lines.
        dim: The manifold's dimension; by default that of ``tangents``, or estimated over all scales.
        degree: The local polynomials' degree. For samples ``h`` apart, the error of projections falls like
            ``h**(degree + 1)``, and that of tangents like ``h**degree``.
        values: A cost at each sample, ``(n,)``, for ``cost``.
        tangents: A basis of each sample's tangent space, ``(n, *point, dim)``; it replaces local PCA.
        metric: :math:`M`, a positive definite ``(D, D)`` matrix or operator; by default the identity.
        tangent_space: ``"polynomial"``, or the cheaper and less accurate ``"plane"`` of the first step.
        neighbors: The samples in each fit. By default five a monomial, and more if there is noise. Where so
            many do not determine the polynomial, as between scan lines, a fit takes as many as do.

    Attributes:
        dim: The dimension, as given or estimated.
        neighbors: The least number of samples in a fit, as given or calibrated.

    Raises:
        ValueError: If there are fewer than two distinct samples for each monomial, or the samples show no
            dimension below :math:`D`.

    Warns:
        UserWarning: If the estimated dimension is ambiguous, if the samples lie on two close sheets, or if
            they lie on too few lines for ``degree``.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> angles = torch.arange(200) * torch.pi / 100
        >>> circle = tr.SampledManifold(torch.stack([angles.cos(), angles.sin()], dim=1))
        >>> circle.dim
        1
        >>> circle.projx(torch.tensor([0.63, 0.84])).round(decimals=2)
        tensor([0.6000, 0.8000])
    """

    name = "SampledManifold"

    def __init__(
        self,
        points: Any,
        dim: int | None = None,
        degree: int = 2,
        *,
        values: Any = None,
        tangents: Any = None,
        metric: Any = None,
        tangent_space: str = "polynomial",
        neighbors: int | None = None,
    ) -> None:
        super().__init__()
        check_choice("tangent_space", tangent_space, ("polynomial", "plane"))
        self.degree = check_int("degree", degree)
        self.tangent_space = tangent_space
        self.register_buffer("points", as_samples(points))
        self.register_buffer("values", None if values is None else as_values(values, self.points))
        self.register_buffer(
            "tangents", None if tangents is None else as_tangents(tangents, self.points, dim)
        )
        self.shape = tuple(self.points.shape[1:])
        self.ndim = len(self.shape)
        self.width = math.prod(self.shape)
        self.M = None if metric is None else as_operator("metric", metric)
        if self.M is not None and self.M.size != self.width:
            raise ValueError(
                f"metric must be {self.width} x {self.width}, like a flattened point, got {self.M.shape}."
            )

        self._estimated_dim = dim is None and tangents is None
        self._calibrated_neighbors = neighbors is None
        cloud = self._cloud(self.points)
        self.dim = check_int("dim", self._find_dim(cloud) if dim is None else dim)
        self._check_samples_suffice(cloud)
        if neighbors is not None:
            neighbors = check_int("neighbors", neighbors, fewest_samples(self.dim, self.degree))
            neighbors = min(neighbors, len(cloud))

        coverage = self._coverage(self.points, neighbors)
        calibration = calibrate(cloud, coverage, self.dim, self.degree, neighbors)
        warn_of_defects(calibration, self.dim, self.degree)
        self.neighbors = calibration.neighbors
        self.register_buffer("noise", calibration.noise)

    def _find_dim(self, cloud: Cloud) -> int:
        """That of the tangents, or else an estimate. Any doubt is a warning to the constructor's caller."""
        if self.tangents is not None:
            return self.tangents.shape[-1]
        dim, doubt = estimate_dimension(cloud)
        if doubt:
            warnings.warn(
                f"The dimension of points is ambiguous: it is taken as {dim}, but {doubt}. Pass dim.",
                stacklevel=3,
            )
        return dim

    def _check_samples_suffice(self, cloud: Cloud) -> None:
        if self.dim >= self.width:
            raise ValueError(
                f"dim must be below the ambient dimension, {self.width}, got {self.dim}. "
                "Use Euclidean instead."
            )
        needed = fewest_samples(self.dim, self.degree)
        if len(cloud) < needed:
            raise ValueError(
                f"points has {len(cloud)} distinct samples, but degree {self.degree} in dimension {self.dim} "
                f"needs at least {needed}. Lower degree, or add samples."
            )

    def projx(self, x: Tensor) -> Tensor:
        found = self.project(x)
        require_support(found.supported)
        return found.points

    def _as_start(self, x: Tensor) -> Tensor:
        """A noisy sample can cost less than any point of the surface near it, so no step would be taken."""
        found = self.project(x)
        return torch.where(keep_dims(found.supported, self.ndim, True), found.points, x)

    def error_estimate(self, x: Tensor) -> Tensor:
        """Estimate how far the true manifold is from each projection, from the fits' residuals.

        Args:
            x: Points on or near the manifold, ``(..., *point)``.

        Returns:
            Distances in the samples' units, ``(...)``. They are infinite where a fit is not supported.
        """
        return self.project(x).error

    def cost(self, x: Tensor) -> Tensor:
        """The cost that was sampled as ``values``, from its local polynomial.

        Args:
            x: Points on the manifold, ``(..., *point)``.

        Returns:
            The cost at each, ``(...)``. Autograd gives its first and second derivatives.

        Raises:
            ValueError: If the manifold was built without ``values``.
        """
        if self.values is None:
            raise ValueError("cost needs samples of the cost. Pass them to SampledManifold as values.")
        fit = self._fit(x)
        # The coordinates in the plane are zero, but carry the derivatives of x into the Taylor polynomial.
        t = _times(fit.frame, self._flat(x - x.detach(), fit))
        slope = fit.slope[..., -1] + _times(fit.bend[..., -1], t) / 2
        return (fit.position[..., -1] + (slope * t).sum(-1)).to(x.dtype)

    def _flat(self, u: Tensor, fit: Fit) -> Tensor:
        """Points or vectors as rows, in the dtype of the fit."""
        return u.flatten(-self.ndim).to(fit.radius.dtype)

    def _shaped(self, flat: Tensor, like: Tensor) -> Tensor:
        """The inverse of ``_flat``, in the dtype of ``like``."""
        return flat.unflatten(-1, self.shape).to(like.dtype)

    def _basis(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """Tangent rows that are orthonormal in the metric, and their products with it."""
        rows = fit.frame if self.tangent_space == "plane" else fit.slope[..., : self.width]
        lowered = rows if self.M is None else self.M.matmul(rows.mT).mT
        factor = torch.linalg.cholesky(rows @ lowered.mT)
        return (
            torch.linalg.solve_triangular(factor, rows, upper=False),
            torch.linalg.solve_triangular(factor, lowered, upper=False),
        )

    def tangent_basis(self, x: Tensor) -> Tensor:
        """A basis of each tangent space that is orthonormal in the metric.

        Args:
            x: Points on the manifold, ``(..., *point)``.

        Returns:
            The bases, ``(..., dim, *point)``.
        """
        rows, _ = self._basis(self._fit(x))
        return self._shaped(rows, x)

    def second_fundamental_form(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """How the manifold bends along two tangent directions. On the unit sphere it is ``-<u, v> x``.

        Args:
            x: Points on the manifold, ``(..., *point)``.
            u: Tangent vectors at ``x``, ``(..., *point)``.
            v: Other tangent vectors at ``x``, ``(..., *point)``.

        Returns:
            The normal part of the surface's second derivative along ``u`` and ``v``, ``(..., *point)``.
        """
        fit = self._fit(x)
        u_in_plane = _times(fit.frame, self._flat(u, fit))
        v_in_plane = _times(fit.frame, self._flat(v, fit))
        terms = u_in_plane[..., None, None] * v_in_plane[..., None, :, None] * fit.bend[..., : self.width]
        acceleration = self._shaped(terms.sum((-3, -2)), x)
        return acceleration - self.proju(x, acceleration)

    def tangent_dim(self, x: Tensor) -> int:
        return self.dim

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        M = self.M
        if M is None:
            return ambient
        return lambda u: M.matmul(u.flatten(-self.ndim)[..., None]).reshape(u.shape)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        fit = self._fit(x)
        rows, lowered = self._basis(fit)
        return self._shaped(_times(rows.mT, _times(lowered, self._flat(u, fit))), u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        fit = self._fit(x)
        rows, _ = self._basis(fit)
        return self._shaped(_times(rows.mT, _times(rows, self._flat(u, fit))), u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        fit = self._fit(x)
        rows, lowered = self._basis(fit)
        # The gradient's normal part meets the surface's bending, which gives a matrix over the plane.
        covector = self._flat(egrad, fit)
        normal = covector - _times(lowered.mT, _times(rows, covector))
        curvature = (fit.bend[..., : self.width] * normal[..., None, None, :]).sum(-1)

        def apply(ehess: Tensor, u: Tensor) -> Tensor:
            u_in_plane = _times(fit.frame, self._flat(u, fit))
            total = self._flat(ehess, fit) + _times(fit.frame.mT, _times(curvature, u_in_plane))
            return self._shaped(_times(rows.mT, _times(rows, total)), u)

        return apply

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        if self.M is not None:
            noise = self.M.inverse_root(noise.flatten(-self.ndim)[..., None]).reshape(noise.shape)
        return self.proju(x, noise)

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        """The projections of randomly chosen samples."""
        # The noise came from the caller's generator, so a seed made of its first entry follows that too.
        generator = _random.seeded(int(noise.flatten()[:1].sum().abs() * SEED_RANGE))
        x = noise.clone()
        pending = noise.new_ones(noise.shape[: noise.ndim - self.ndim], dtype=torch.bool)
        for _ in range(RANDOM_ATTEMPTS):
            chosen = _random.integers(len(self.points), [int(pending.sum())], generator)
            found = self.project(self.points[chosen.to(self.points.device)].to(noise))
            x[pending] = found.points
            pending[pending.clone()] = ~found.supported
            if not pending.any():
                break
        require_support(~pending)
        return x

    def step_limit(self, x: Tensor, u: Tensor) -> Tensor:
        fit = self._fit(x)
        fitted_curvature = fit.bend[..., : self.width].flatten(-3).norm(dim=-1) / self.dim**0.5
        # Curvature that the polynomial does not follow, as at degree 1, shows in its residual.
        curvature = torch.maximum(fitted_curvature, fit.residual[..., 0] / fit.radius**2)
        reach = (STEP_OF_CURVATURE_RADIUS / curvature).clamp(fit.radius, LONGEST_STEP * fit.radius)
        return keep_dims(reach / self._flat(u, fit).norm(dim=-1), self.ndim, True).to(u.dtype)

    def cost_error(self, x: Tensor, egrad: Tensor) -> Tensor:
        fit = self._fit(x)
        position_error, value_error = self._errors(fit).unbind(-1)
        displacement = ERROR_MARGIN * position_error + OFF_SURFACE_MARGIN * self._distance_off(x, fit)
        steepness = self._flat(egrad, fit).norm(dim=-1)
        return (steepness * displacement + ERROR_MARGIN * value_error).sum()

    def _distance_off(self, x: Tensor, fit: Fit) -> Tensor:
        """How far each point is from the fitted surface."""
        return (fit.position[..., : self.width] - self._flat(x, fit)).norm(dim=-1)

    def _stepped(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Where the steps end, and which are supported and did not jump to another part of the cloud."""
        fit = self._fit(x)
        found = self.project(x + u)
        jump = self._flat(found.points - x - u, fit).norm(dim=-1)
        longest_jump = (self._flat(u, fit).norm(dim=-1) + fit.radius) / 2
        return found.points, found.supported & (jump <= longest_jump)

    def try_retr(self, x: Tensor, u: Tensor) -> Tensor:
        y, good = self._stepped(x, u)
        require_support(good)
        self._fit(y)  # at the very edge of the support, the point's own fit may disagree
        return y

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        # The step is capped by step_limit, and halved while it fails; at an edge it ends at x.
        u = u * self.step_limit(x, u).clamp_max(1)
        for _ in range(STEP_ATTEMPTS):
            y, good = self._stepped(x, u)
            good = keep_dims(good & self.project(y).supported, self.ndim, True)
            if good.all():
                return y
            u = torch.where(good, u, u / 2)
        return torch.where(good, y, x)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if tuple(shape[-self.ndim :]) == self.shape:
            return True, None
        return False, f"{name} must end in the samples' shape {self.shape}, got {tuple(shape)}"

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        """The samples themselves count, though they scatter about the surface."""
        try:
            fit = self._fit(x)
        except Unsupported:
            return False, "the samples do not determine the manifold there"
        rounding = MEMBER_ROUNDINGS * torch.finfo(x.dtype).eps * self._flat(x, fit).norm(dim=-1)
        allowed = MEMBER_SCATTERS * fit.residual[..., 0] + (atol + rtol) * fit.radius + rounding
        return verdict(self._distance_off(x, fit), allowed, "it lies off the fitted surface")

    def extra_repr(self) -> str:
        return f"{len(self.points)} samples, dim={self.dim}, degree={self.degree}, neighbors={self.neighbors}"


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]
