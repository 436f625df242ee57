"""Principal geodesic analysis."""

from typing import Any, Self

import geoopt
import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted
from torch import Generator, Tensor

from .. import _random
from .._checks import check_choice, check_finite, check_int, check_real
from ..linalg import memory
from ..linalg.functions import sym
from ..linalg.rows import widest_dtype
from ..linalg.views import from_numpy
from ..manifolds import SPD
from ..tangent.approximation import eigenpairs, sharpened
from ..tangent.sketches import draw
from ..tangent.space import Space
from .base import as_tensor, fixed_signs
from .charts import Chart, SPDChart
from .two_sample import Hotelling, hotelling


class PGA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """PCA of the logarithms of points, in the tangent space at their Fréchet mean.

    Args:
        n_components: The number of principal directions.
        manifold: Any manifold with a logarithm, Geoopt's included.
        solver: ``"exact"``; ``"nystrom"``, an approximation from one sketch; or ``"auto"``, which takes power
            steps until the variances are exact to about 1e-10, where that is cheaper than ``"exact"``.
        sketch_size: By default ``2 * n_components + 10``.
        random_state: A seed or a generator; None uses torch's global generator.
        power_steps: For ``"nystrom"``, how often the sketch is sharpened first.
        floor: For ``SPD``, raise each matrix's eigenvalues to this share of their mean.

    Attributes:
        mean_: The Fréchet mean.
        components_: ``(k, *point)`` orthonormal tangent vectors at the mean.
        explained_variance_, explained_variance_ratio_: Descending, with the divisor ``N``.
        solver_: ``"exact"`` or ``"nystrom"``.
    """

    mean_: Any
    components_: Any
    explained_variance_: Any

    def __init__(
        self,
        n_components: int,
        manifold: geoopt.Manifold,
        *,
        solver: str = "auto",
        sketch_size: int | None = None,
        random_state: Any = None,
        power_steps: int = 0,
        floor: float | None = None,
    ) -> None:
        self.n_components, self.manifold, self.solver, self.sketch_size = (
            n_components,
            manifold,
            solver,
            sketch_size,
        )
        self.random_state, self.power_steps, self.floor = random_state, power_steps, floor

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to points listed along dimension 0."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        return self._fit(X)

    @torch.no_grad()
    def transform(self, X: Any) -> Any:
        """The ``(N, k)`` coordinates of the points' logarithms along the components."""
        check_is_fitted(self)
        points = self._points(X)
        if points.shape[1:] != self.mean_.shape:
            raise ValueError(
                f"X must list points of shape {tuple(self.mean_.shape)}, got {tuple(points.shape)}."
            )
        chart = self._chart().at(as_tensor(self.mean_, points))
        return _like(
            chart.space.gram(chart.logarithms(points), chart.rows(as_tensor(self.components_, points))), X
        )

    @torch.no_grad()
    def inverse_transform(self, X: Any) -> Any:
        """The points with these ``(N, k)`` scores."""
        check_is_fitted(self)
        scores = _wide("X", X)
        if scores.ndim != 2 or scores.shape[1] != len(self.components_):
            raise ValueError(
                f"X must hold scores of shape (N, {len(self.components_)}), got {tuple(scores.shape)}."
            )
        steps = torch.tensordot(scores, as_tensor(self.components_, scores), 1)
        return _like(self.manifold.expmap(as_tensor(self.mean_, scores), steps), X)

    def hotelling(self, first: Any, second: Any) -> Hotelling:
        """The two-sample test of :func:`hotelling` on the scores of two sets of points."""
        return hotelling(self.transform(first), self.transform(second))

    @torch.no_grad()
    def _fit(self, X: Any) -> Any:
        check_choice("solver", self.solver, ("auto", "exact", "nystrom"))
        k, generator = check_int("n_components", self.n_components), _random.as_generator(self.random_state)
        size = 2 * k + 10 if self.sketch_size is None else check_int("sketch_size", self.sketch_size, k)
        if check_int("power_steps", self.power_steps, 0) and self.solver != "nystrom":
            raise ValueError("power_steps needs solver='nystrom'; the others converge by themselves.")
        chart = self._chart()
        rows = chart.centre(self._points(X))
        space, most = chart.space, min(len(rows), chart.space.dim)
        if k > most:
            raise ValueError(
                f"n_components={k} is more than {most}, the lesser of the points and the dimension."
            )
        found = None if self.solver == "exact" else self._sketched(space, rows, k, size, generator)
        values, vectors = found or _exact(space, rows, k)
        if len(values) < k:
            raise ValueError(
                f"n_components={k} is more than the manifold's dimension, {len(values)}. Lower it."
            )
        components = chart.tangents(vectors[:k])
        signs = fixed_signs(components.flatten(1).mT).mT
        total = (space.lower(rows) * rows).sum() / len(rows)
        self.mean_, self.components_ = (
            _like(chart.mean, X),
            _like((components.flatten(1) * signs).view_as(components), X),
        )
        self.explained_variance_ = _like(values[:k], X)
        self.explained_variance_ratio_ = _like(values[:k] / (total or 1), X)
        self.solver_ = "exact" if found is None else "nystrom"
        return _like(space.gram(rows, vectors[:k] * signs), X)

    def _sketched(
        self, space: Space, rows: Tensor, k: int, size: int, generator: Generator | None
    ) -> tuple[Tensor, Tensor] | None:
        """None if the exact solver would be cheaper."""
        automatic, side = self.solver == "auto", min(len(rows), space.dim)
        budget = (
            int(side * (1 + 3 * side**2 / rows.numel()) / (4 * size)) if automatic else self.power_steps + 1
        )
        if automatic and budget < 4:
            return None
        frame, errors = draw(space, size, "haar", generator).rows, []
        for step in range(1, budget + 1):
            images = (space.gram(frame, rows) / len(rows)) @ rows
            if automatic:
                values, axes = torch.linalg.eigh(sym(space.gram(frame, images)))
                residuals = axes[:, -k:].mT @ images - values[-k:, None] * (axes[:, -k:].mT @ frame)
                errors.append(
                    float((space.gram(residuals, residuals).diagonal() / values[-k:].square()).max())
                )
                goal = max(1e-10, 100 * torch.finfo(rows.dtype).eps)
                if errors[-1] <= goal:
                    break
                if step == budget or (
                    step > 2 and not errors[-1] * (errors[-1] / errors[-2]) ** (budget - step) <= goal
                ):
                    return None
            if step < budget:
                frame = sharpened(space, frame, images)
        return eigenpairs(space, frame, images)

    def _chart(self) -> Chart:
        if not isinstance(self.manifold, geoopt.Manifold):
            raise TypeError(f"manifold must be a manifold instance, such as SPD(), got {self.manifold!r}.")
        if isinstance(self.manifold, SPD):
            return SPDChart(
                self.manifold, None if self.floor is None else check_real("floor", self.floor, positive=True)
            )
        if self.floor is not None:
            raise ValueError("floor applies to SPD matrices only. Leave it None.")
        return Chart(self.manifold)

    def _points(self, X: Any) -> Tensor:
        points = _wide("X", X)
        if points.ndim <= max(self.manifold.ndim, 1) or len(points) == 0:
            raise ValueError(
                f"X must list one or more points along dimension 0, got shape {tuple(points.shape)}."
            )
        return points

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)


def _exact(space: Space, rows: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """From the points' Gram matrix, or their coordinates' SVD if they outnumber the dimensions."""
    count = len(rows)
    memory.require(
        4 * min(count, space.dim) ** 2 + 2 * rows.numel(), rows, "Exact PGA", "Use solver='nystrom'."
    )
    spare = draw(space, space.dim if count > space.dim else k, "haar", _random.seeded(0)).rows
    if count > space.dim:
        _, singular, turn = torch.linalg.svd(torch.linalg.qr(space.gram(rows, spare), mode="r").R)
        return singular.square() / count, turn @ spare
    values, weights = top_eigenpairs(space.gram(rows, rows) / count, k)
    real = values > count * torch.finfo(values.dtype).eps * values[0]
    vectors = space.orthonormal(weights[:, real].mT @ rows)
    vectors = torch.cat([vectors, space.extension(vectors, spare)])[:k]
    return torch.where(real, values, 0)[: len(vectors)], vectors


def top_eigenpairs(matrix: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Descending. For a large matrix, LAPACK's partial solver is over twice as fast as torch's full one."""
    if matrix.is_cpu and len(matrix) > 500:
        from scipy.linalg import eigh

        values, vectors = map(
            torch.from_numpy, eigh(matrix.numpy(), subset_by_index=[len(matrix) - k, len(matrix) - 1])
        )
    else:
        values, vectors = torch.linalg.eigh(matrix)
    return values[-k:].flip(0), vectors[:, -k:].flip(1)


def _wide(name: str, data: Any) -> Tensor:
    tensor = data.detach() if isinstance(data, Tensor) else from_numpy(np.ascontiguousarray(data))
    if tensor.is_complex():
        raise ValueError(f"Complex data not supported: {name} has dtype {tensor.dtype}.")
    check_finite(name, tensor)
    return tensor.to(widest_dtype(tensor.device))


def _like(value: Tensor, given: Any) -> Any:
    single = getattr(given, "dtype", None) in (torch.float32, np.dtype(np.float32))
    value = value.to(torch.float32 if single else value.dtype)
    return value if isinstance(given, Tensor) else value.numpy()
