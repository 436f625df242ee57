"""Local fits on demand: in bounded batches, in the data's units, and kept for the latest points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import check_finite
from ...kernels.block import row_ranges
from ...linalg.derived import Derived
from ..base import Manifold
from .cloud import Cloud
from .frames import find_patches
from .polynomial import Fit, fit_polynomial, monomial_count


class Unsupported(ValueError, torch.linalg.LinAlgError):
    """The samples do not determine the manifold there. Line searches take it as a step too far."""


class Projection(NamedTuple):
    """Projected points, with each one's estimated error and fitting radius. Where ``supported`` is
    False the point is far off, in a hole or past an edge, and its error is infinite."""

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

    assert_check_point: Callable[[Tensor], None]
    ndim: int
    dim: int
    degree: int
    width: int
    neighbors: int

    def _cloud(self, like: Tensor) -> Cloud:
        def build() -> Cloud:
            values, tangents = (
                None if t is None else t.to(like.device) for t in (self.values, self.tangents)
            )
            return Cloud(self.points.to(like.device), values, tangents)

        return self._derived(
            "cloud", like.new_empty(0, dtype=torch.float32), build, ("points", "values", "tangents")
        )

    def _fits(self, x: Tensor, fields: Callable[[Fit], Any]) -> list[Tensor]:
        """``fields`` of the fits at ``x``, in the data's units, a bounded number of queries at a time."""
        self.assert_check_point(x)
        check_finite("x", x)
        cloud, terms = self._cloud(x), monomial_count(self.dim, max(self.degree, 2))
        flat, outs = x.detach().reshape(-1, self.width), list[Tensor]()
        cost = self.neighbors * (terms + self.width * (1 if self.tangents is None else self.dim))
        for start, stop in list(row_ranges(len(flat), cost, 2**20)) or [(0, 0)]:
            queries = (
                (flat[start:stop].to(cloud.points) - cloud.origin) / cloud.unit if stop else cloud.points[:1]
            )
            patch = find_patches(cloud, queries, self.dim, self.neighbors)
            parts = fields(_in_units(fit_polynomial(cloud, patch, self.degree, self.neighbors), cloud))
            outs = outs or [part.new_empty(len(flat), *part.shape[1:]) for part in parts]
            for out, part in zip(outs, parts, strict=True):
                out[start:stop] = part[: stop - start]
        return [out.reshape(x.shape[: x.ndim - self.ndim] + out.shape[1:]) for out in outs]

    def _fit(self, x: Tensor) -> Fit:
        """One fit serves all calls at a point. It depends on the point alone, so runs resume exactly."""
        recent = self._derived("fits", x, list)
        for i, (point, fit) in enumerate(recent):
            if torch.equal(point, x):
                recent.insert(0, recent.pop(i))
                return fit
        fit = Fit(*self._fits(x, tuple))
        require_support(fit.supported)
        if fit.bend.numel() < 2**22:
            recent[:] = [(x.detach().clone(), fit), *recent[:3]]
        return fit

    def _errors(self, fit: Fit) -> Tensor:
        """Of the position and the value: the noise that the fit lets through, or else its own misfit."""
        noise = self.noise.to(fit.residual) * fit.residual.new_tensor([self._cloud(fit.radius).unit, 1])
        misfit = (fit.residual.square() - noise.square()).clamp_min(0).sqrt()
        return torch.maximum(2 * fit.residual * fit.gain[..., None], misfit)

    def project(self, x: Tensor) -> Projection:
        """The projection of each point with its diagnostics. Unlike ``projx`` it refuses no finite point."""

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


def _in_units(fit: Fit, cloud: Cloud) -> Fit:
    """From the cloud's own units back to the data's; a value is no length, and keeps its own."""
    width, unit = len(cloud.origin), cloud.unit
    sizes = torch.nn.functional.pad(
        fit.radius.new_full((width,), unit), (0, fit.position.shape[-1] - width), value=1
    )
    origin = torch.nn.functional.pad(cloud.origin, (0, len(sizes) - width))
    return fit._replace(
        position=fit.position * sizes + origin,
        slope=fit.slope * (sizes / unit),
        bend=fit.bend * (sizes / unit / unit),
        radius=fit.radius * unit,
        residual=fit.residual * sizes.new_tensor([unit, 1]),
    )


def require_support(supported: Tensor) -> None:
    if not supported.all():
        place = f" at index {(~supported).nonzero()[0].tolist()}" if supported.ndim else ""
        raise Unsupported(
            f"The samples do not determine the manifold near x{place}: it is far off, in a hole or "
            "past an edge. Start nearer the samples, check dim, or use manifold.project, which flags it."
        )
