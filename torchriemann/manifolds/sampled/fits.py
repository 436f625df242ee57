"""Local fits on demand: in bounded batches, in the data's units, and kept for the latest points."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import check_finite
from ...linalg.derived import Derived
from ..base import Manifold
from .calibration import stable_count
from .cloud import Cloud
from .coverage import Coverage, Neighbourhoods
from .monomials import monomial_count
from .planes import find_patches
from .polynomial import Fit, fit_polynomial
from .sheets import holds_two_sheets
from .survey import survey

BATCH_NUMBERS = 2**20  # the size of the largest arrays of one batch of fits
# A fit is examined for a second sheet if its residual, beyond the noise, exceeds this share of its radius.
# Sheets closer than that are within a small part of the samples' spacing, and the error spans their gap.
ROUGH = 0.05
COUNTING_NEIGHBOURS = 16  # about how many probes are looked at to interpolate one query's count
# A solver returns to a few points, such as the two ends of its step. Their fits are kept, unless the second
# derivatives alone hold this many numbers.
KEPT_FITS = 4
MOST_KEPT_NUMBERS = 2**22
NOISE_DEVIATIONS = (
    2  # the error allows for this many standard deviations of the noise that a fit lets through
)


class Unsupported(ValueError, torch.linalg.LinAlgError):
    """The samples do not determine the manifold there. Line searches take it as a step too far."""


class Projection(NamedTuple):
    """What ``project`` of a :class:`~torchriemann.SampledManifold` finds for each query.

    Attributes:
        points: The projections, ``(..., *point)``.
        error: Their estimated distances from the true manifold, ``(...)``; infinite where not supported.
        radius: The radius of each fit's neighbourhood, ``(...)``.
        supported: Whether the samples determine the manifold there, ``(...)``. They do not if the query is
            far off, in a hole, past an edge, among too few scan lines or between two close sheets.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> t = torch.linspace(-1, 1, 200)
        >>> parabola = tr.SampledManifold(torch.stack([t, t**2], dim=1), dim=1)
        >>> found = parabola.project(torch.tensor([[0.5, 0.26], [2.0, 4.0]]))  # the second is past its end
        >>> found.supported.tolist(), (found.error < 1e-3).tolist()
        ([True, False], [True, False])
    """

    points: Tensor
    error: Tensor
    radius: Tensor
    supported: Tensor


class Fitted(Derived, Manifold):
    """The part of a sampled manifold that turns its samples into fits."""

    points: Tensor
    values: Tensor | None
    tangents: Tensor | None
    noise: Tensor

    ndim: int
    dim: int
    degree: int
    width: int
    neighbors: int

    def _cloud(self, like: Tensor) -> Cloud:
        """The samples, prepared for searching on the device of ``like``."""

        def build() -> Cloud:
            values = None if self.values is None else self.values.to(like.device)
            tangents = None if self.tangents is None else self.tangents.to(like.device)
            return Cloud(self.points.to(like.device), values, tangents)

        return self._derived("cloud", _device_key(like), build, ("points", "values", "tangents"))

    def _coverage(self, like: Tensor, neighbors: int | None) -> Coverage | None:
        """Where fits need more than ``neighbors``. It follows from the samples, so it is never stored."""
        cloud = self._cloud(like)
        stable = stable_count(cloud, self.dim, self.degree)
        least = min(neighbors or stable, stable)
        return self._derived(
            f"coverage of {least}",
            _device_key(like),
            lambda: survey(cloud, self.dim, self.degree, least),
            ("points",),
        )

    def _batches(self, flat: Tensor, cloud: Cloud, sizes: Neighbourhoods) -> Iterator[tuple[Tensor, int]]:
        """The rows of each batch of queries, and about how many neighbours they have."""
        terms = monomial_count(self.dim, max(self.degree, 2))
        numbers_per_neighbour = terms + self.width * (1 if self.tangents is None else self.dim)
        for group, count in _groups_of_like_counts(flat, cloud, sizes):
            for batch in group.split(max(1, BATCH_NUMBERS // (count * numbers_per_neighbour))):
                yield batch, count

    def _fit_batch(self, queries: Tensor, cloud: Cloud, sizes: Neighbourhoods, count: int) -> Fit:
        """The fits at ``queries``, which are in the cloud's units. Those that merge sheets are refused."""
        patch = find_patches(cloud, queries, self.dim, sizes)
        fit = fit_polynomial(cloud, patch, self.degree, sizes.least)
        misfit = _beyond_noise(fit.residual[:, 0], self.noise[0].to(fit.residual))
        rough = (fit.supported & (misfit > ROUGH * fit.radius)).nonzero()[:, 0]
        if len(rough):
            merged = holds_two_sheets(cloud, patch.origin[rough], self.dim, count, fit.residual[rough, 0])
            fit.supported[rough] = ~merged
        return _in_units(fit, cloud)

    def _fits(self, x: Tensor, fields: Callable[[Fit], Any]) -> list[Tensor]:
        """``fields`` of the fits at ``x``, in the data's units, a bounded number of queries at a time."""
        self.assert_check_point(x)
        check_finite("x", x)
        cloud = self._cloud(x)
        sizes = Neighbourhoods(self.neighbors, self._coverage(x, self.neighbors))
        flat = x.detach().reshape(-1, self.width)
        results: list[Tensor] = []
        if len(flat) == 0:  # one fit gives the shapes of the empty results
            parts = fields(self._fit_batch(cloud.points[:1], cloud, sizes, sizes.least))
            results = [part[:0] for part in parts]
        else:
            for rows, count in self._batches(flat, cloud, sizes):
                parts = fields(self._fit_batch(_in_cloud(flat[rows], cloud), cloud, sizes, count))
                if not results:
                    results = [part.new_empty(len(flat), *part.shape[1:]) for part in parts]
                for result, part in zip(results, parts, strict=True):
                    result[rows] = part
        batch = x.shape[: x.ndim - self.ndim]
        return [result.reshape(batch + result.shape[1:]) for result in results]

    def _fit(self, x: Tensor) -> Fit:
        """One fit serves all calls at a point. It depends on the point alone, so runs resume exactly."""
        recent = self._derived("fits", x, list)  # pairs of a point and its fit, the last used first
        for index, (point, fit) in enumerate(recent):
            if torch.equal(point, x):
                recent.insert(0, recent.pop(index))
                return fit
        fit = Fit(*self._fits(x, tuple))
        require_support(fit.supported)
        if fit.bend.numel() < MOST_KEPT_NUMBERS:
            recent.insert(0, (x.detach().clone(), fit))
            del recent[KEPT_FITS:]
        return fit

    def _errors(self, fit: Fit) -> Tensor:
        """Of the position and the value: the noise that the fit lets through, or else its own misfit."""
        units = fit.residual.new_tensor([self._cloud(fit.radius).unit, 1])
        noise = self.noise.to(fit.residual) * units
        doubt = fit.doubt[..., None]
        let_through = NOISE_DEVIATIONS * fit.residual * fit.gain[..., None]
        misfit = _beyond_noise(fit.residual, noise)
        # Where the samples hide the misfit, any part of the residual may be its trace, even below the noise.
        hidden = fit.residual * (doubt - 1)
        return torch.maximum(let_through, misfit) * doubt + hidden

    def project(self, x: Tensor) -> Projection:
        """Project with diagnostics. Unlike ``projx``, this refuses no finite point.

        Args:
            x: Points on or near the manifold, ``(..., *point)``.

        Returns:
            A :class:`~torchriemann.manifolds.Projection`, whose ``points`` have the shape of ``x``, and
            whose other fields have the shape ``(...)``.

        Example:
            >>> import torch
            >>> import torchriemann as tr
            >>> angles = torch.arange(200) * torch.pi / 100
            >>> circle = tr.SampledManifold(torch.stack([angles.cos(), angles.sin()], dim=1))
            >>> points, error, radius, supported = circle.project(torch.tensor([[1.05, 0.0]]))
            >>> bool(supported[0]), bool((points[0, 0] - 1).abs() < 1e-4)
            (True, True)
        """

        def fields(fit: Fit) -> tuple[Tensor, ...]:
            error = torch.where(fit.supported, self._errors(fit)[:, 0], torch.inf)
            return (
                fit.position[:, : self.width].to(x.dtype),
                error.to(x.dtype),
                fit.radius.to(x.dtype),
                fit.supported,
            )

        points, *rest = self._fits(x, fields)
        return Projection(points.reshape(x.shape), *rest)


def _device_key(like: Tensor) -> Tensor:
    """For caching what depends on the device of ``like``, but not on its dtype."""
    return like.new_empty(0, dtype=torch.float32)


def _groups_of_like_counts(flat: Tensor, cloud: Cloud, sizes: Neighbourhoods) -> list[tuple[Tensor, int]]:
    """Rows of queries that need about one count, with that count. A batch is padded to its largest."""
    rows = torch.arange(len(flat), device=flat.device)
    if sizes.coverage is None:
        return [(rows, sizes.least)]
    blocks = flat.split(max(1, BATCH_NUMBERS // (COUNTING_NEIGHBOURS * flat.shape[1])))
    counts = torch.cat([sizes.at(_in_cloud(block, cloud)) for block in blocks])
    half_octaves = (2 * (counts / sizes.least).log2()).round()
    return [
        (rows[half_octaves == level], math.ceil(sizes.least * 2 ** (level / 2)))
        for level in half_octaves.unique().tolist()
    ]


def _beyond_noise(residual: Tensor, noise: Tensor) -> Tensor:
    return (residual.square() - noise.square()).clamp_min(0).sqrt()


def _in_cloud(points: Tensor, cloud: Cloud) -> Tensor:
    return (points.to(cloud.points) - cloud.origin) / cloud.unit


def _in_units(fit: Fit, cloud: Cloud) -> Fit:
    """From the cloud's own units back to the data's; a value is no length, and keeps its own."""
    unit = cloud.unit
    width = len(cloud.origin)
    for_value = (0, fit.position.shape[-1] - width)  # one more coordinate, if there are values
    units = torch.nn.functional.pad(fit.radius.new_full((width,), unit), for_value, value=1)
    origin = torch.nn.functional.pad(cloud.origin, for_value)
    return fit._replace(
        position=fit.position * units + origin,
        slope=fit.slope * (units / unit),
        bend=fit.bend * (units / unit / unit),
        radius=fit.radius * unit,
        residual=fit.residual * units.new_tensor([unit, 1]),
    )


def require_support(supported: Tensor) -> None:
    """Raise, naming the first query that is not ``supported``."""
    if not supported.all():
        place = f" at index {(~supported).nonzero()[0].tolist()}" if supported.ndim else ""
        raise Unsupported(
            f"The samples do not determine the manifold near x{place}: it is far off, in a hole, past an "
            "edge, among too few scan lines for this degree, or between two close sheets. Start nearer the "
            "samples, check dim and degree, or use manifold.project, which flags it."
        )
