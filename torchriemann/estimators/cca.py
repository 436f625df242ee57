"""Canonical correlation analysis."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_int, check_real
from ..linalg.covariance import Covariances
from ..linalg.rows import RowSource
from ..linalg.running import Batch
from ..linalg.views import View, as_view
from .base import PencilEstimator, check_enough_rows, check_two_rows, like_input, result_dtype
from .solvers.pencils import CCAPencil


class Scores(NamedTuple):
    """Both views' scores. The next step of a ``Pipeline`` reads the pair as its ``x``."""

    x: Any
    y: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.x.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(
            self.x.cpu().numpy() if isinstance(self.x, Tensor) else self.x, dtype=dtype, copy=copy
        )


class CCA(PencilEstimator):
    """The pairs of directions along which two views of the same samples correlate most.

    The weights satisfy ``W' (Cov + reg I) W = I``, with the divisor ``n - 1``.

    Args:
        n_components: The number of pairs.
        reg: The ridge added to each view's covariance: one number, or one for each view.
        center: Whether to subtract the columns' means.
        solver: ``"auto"``, ``"direct"``, ``"lobpcg"``, ``"cg"`` or ``"trust-region"``.
        preconditioner: ``"auto"``, or a kind of :func:`torchriemann.sketch.preconditioner`.
        sketch_size: The preconditioner's size: rows of the sketch, rank, or columns of the block.
        tol: The bound on each correlation's estimated relative error; the weights' error is about its
            square root. By default 1e-12 for float64 data and 1e-9 for float32.
        max_iter: By default 200 for the trust region, and 2,000 otherwise.
        random_state: A seed or a generator; None uses torch's global generator.
        device: Where to compute; by default, where the data is.
        distributed: Each rank of the default process group gives its own rows, and all get the same model.
        verbose: Show a progress bar.

    Attributes:
        correlations_: ``(k,)``, descending.
        x_weights_, y_weights_: ``(d, k)``.
        x_mean_, y_mean_: What ``transform`` subtracts.
        solver_, n_iter_, n_passes_, converged_, history_: How the solver ran.
    """

    correlations_: Any
    x_weights_: Any
    y_weights_: Any
    x_mean_: Any
    y_mean_: Any

    def __init__(
        self,
        n_components: int = 1,
        *,
        reg: float | tuple[float, float] = 0.0,
        center: bool = True,
        solver: str = "auto",
        preconditioner: str = "auto",
        sketch_size: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
        device: Any = None,
        distributed: bool = False,
        verbose: bool = False,
    ) -> None:
        self.n_components, self.reg, self.center = n_components, reg, center
        self.solver, self.preconditioner, self.sketch_size = solver, preconditioner, sketch_size
        self.tol, self.max_iter, self.random_state = tol, max_iter, random_state
        self.device, self.distributed, self.verbose = device, distributed, verbose

    def fit(self, X: Any, Y: Any) -> Self:
        """Fit to an ``(n, dx)`` and an ``(n, dy)`` matrix; ``Y`` may be a vector."""
        return self._fit(X, Y)

    def partial_fit(self, X: Any, Y: Any) -> Self:
        """Add rows to running moments, and solve again as soon as the rows so far determine a fit."""
        return self._partial_fit(X, Y)

    def _check_options(self) -> None:
        super()._check_options()
        check_int("n_components", self.n_components)
        check_choice("center", self.center, (True, False, np.True_, np.False_))
        self._regs()

    def _batch(self, X: Any, Y: Any) -> Batch:
        if Y is None:
            raise ValueError(
                "CCA requires y to be passed, but the target y is None. Pass the second view as Y."
            )
        return Batch([as_view(X, "X"), as_view(Y, "Y", vector_ok=True)], np.zeros(1), None)

    def _results(self, source: RowSource, classes: np.ndarray) -> dict[str, Any]:
        check_two_rows(source)
        views, k, regs = source.views, int(self.n_components), self._regs()
        cov = Covariances(source, regs, source.height - 1, bool(self.center))
        check_enough_rows(cov, source.height - bool(self.center))
        values, weights, attributes = self._solve(CCAPencil(cov), k)
        form, dtype = views[0], result_dtype(views)
        attributes["correlations_"] = like_input(values.clamp_max(1), form, dtype)
        for name, w, moments in zip("xy", weights, cov.moments, strict=True):
            attributes[f"{name}_weights_"] = like_input(w, form, dtype)
            attributes[f"{name}_mean_"] = like_input(moments.means[0] * bool(self.center), form, w.dtype)
        return attributes

    def transform(self, X: Any, Y: Any = None) -> Any:
        """The scores of ``X``, or a pair with those of ``Y``."""
        view = self._fitted_view(X)
        scores = [like_input(part, view) for part in self._both_scores(view, Y)]
        return scores[0] if Y is None else tuple(scores)

    def fit_transform(self, X: Any, Y: Any = None, *, y: Any = None) -> Scores:
        """Fit, and return both views' scores. ``y`` is scikit-learn's name for ``Y``."""
        Y = y if Y is None else Y
        return Scores(*self.fit(X, Y).transform(X, Y))

    def score(self, X: Any, Y: Any = None, *, y: Any = None) -> float:
        """The mean correlation between the paired scores of this data; a constant score counts as 0."""
        Y = y if Y is None else Y
        if Y is None:
            raise ValueError("score needs the second view. Pass it as Y.")
        u, v = (s - s.mean(0) if self.center else s for s in self._both_scores(self._fitted_view(X), Y))
        lengths = u.norm(dim=0) * v.norm(dim=0)
        return float(torch.where(lengths > 0, (u * v).sum(0) / lengths, 0).mean())

    def _both_scores(self, view: View, Y: Any) -> list[Tensor]:
        scores = [self._scores(view, self.x_mean_, self.x_weights_)]
        if Y is None:
            return scores
        other = as_view(Y, "Y", vector_ok=True)
        if (other.height, other.width) != (view.height, len(self.y_weights_)):
            raise ValueError(
                f"Y must have {view.height} rows, like X, and the {len(self.y_weights_)} features it was "
                f"fitted with, got shape {(other.height, other.width)}."
            )
        return [*scores, self._scores(other, self.y_mean_, self.y_weights_).to(scores[0].device)]

    def _regs(self) -> list[float]:
        pair: Any = self.reg if np.ndim(self.reg) else [self.reg] * 2
        if len(pair) != 2:
            raise ValueError(f"reg must be a number, or a pair with one for each view, got {self.reg!r}.")
        return [check_real("reg", reg) for reg in pair]

    @property
    def _n_features_out(self) -> int:
        return len(self.correlations_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
