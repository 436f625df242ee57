"""Canonical correlation analysis."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_int, check_real, warn
from ..data.covariance import ROUNDINGS, Covariances
from ..data.names import are_strings, warn_if_rows_disagree
from ..data.running import Batch, Running
from ..data.shrinkage import checked_shrinkage
from ..data.views import View, as_view, like_input, result_dtype
from .base import PencilEstimator, Question, Results, Rows
from .eigen.answer import Answer
from .eigen.pencils import CCAPencil, Underdetermined, check_enough_rows
from .updating import is_mean_of

# A correlation this close to 1 is perfect, as far as a fit with too few rows goes.
PERFECT = 1 - 1e-4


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
    r"""Canonical correlation analysis: the directions along which two views of the same samples agree most.

    Each pair of weights :math:`(u, v)` maximises :math:`u^\top C_{xy} v`, subject to
    :math:`u^\top (C_{xx} + \mathrm{reg}\, I) u = v^\top (C_{yy} + \mathrm{reg}\, I) v = 1` and to being
    orthogonal to the earlier pairs in those two metrics. Covariances have the divisor ``n - 1``.

    The data may be tensors, NumPy arrays, data frames, sparse matrices or arrays on disk, and is not
    modified. Tensors give tensors, and anything else gives NumPy arrays. The fit is not differentiable.

    Args:
        n_components: ``k``, the number of pairs: at most the rank of either view.
        reg: The ridge added to each view's covariance: one number, or a pair with one for each view. A view
            with more features than rows needs one above 0.
        shrinkage: A ridge that is free of units: the share, from 0 to 1, by which each view's covariance
            moves towards its own diagonal. ``"auto"`` takes Ledoit and Wolf's estimate, and a pair gives one
            for each view. It serves wide data as ``reg`` does, and the two may be combined.
        center: Whether to subtract the columns' means.
        solver: ``"auto"`` picks the faster of ``"direct"``, a dense solve of the Gram matrix, and
            ``"lobpcg"``, which makes one pass over the rows an iteration. ``"cg"`` and ``"trust-region"``
            are Shustin and Avron's Riemannian methods.
        preconditioner: For the iterative solvers: ``"auto"``, or a kind of
            :func:`~torchriemann.sketch.preconditioner`.
        sketch_size: The preconditioner's size: rows of the sketch, rank, or columns of the block. None
            suits it to the data.
        tol: The bound on each correlation's estimated relative error; the scores' error is about its
            square root. By default 1e-12 for float64 data and 1e-9 for float32.
        max_iter: The most iterations; by default 200 for the trust region, and 2,000 otherwise. A fit
            that runs out of them warns.
        random_state: A seed, or a torch or NumPy generator, for sketches and starts. None uses torch's
            global generator.
        device: Where to compute; by default, where the data is. Data moves there a block at a time.
        distributed: Whether each rank of the default process group gives its own rows. All ranks get the
            same model.
        verbose: Whether to show a progress bar.

    Attributes:
        correlations_: ``(k,)``, descending. With ``reg > 0`` these are the regularised values that the fit
            maximises, which lie below the scores' own correlations; :meth:`score` gives the mean of those.
        x_weights_: ``(dx, k)``, a column for each pair.
        y_weights_: ``(dy, k)``.
        x_mean_: ``(dx,)``, what :meth:`transform` subtracts from ``X``.
        y_mean_: ``(dy,)``, the same for ``Y``.
        shrinkage_: The pair of shares that were used.
        solver_: The solver that gave the answer.
        n_iter_: Its iterations.
        n_passes_: How often the rows were read, set-up included.
        converged_: Whether the answer met ``tol``, and nothing else casts doubt on it.
        history_: A dict for each iteration, with ``iteration``, ``passes``, ``value`` and ``error``.
        n_features_in_: The columns of ``X``.
        feature_names_in_: Their names, if ``X`` was a table and all are strings.

    Example:
        Two views share one signal, which explains nearly all of a column in each.

        >>> import torch
        >>> import torchriemann as tr
        >>> X, Y, signal = torch.randn(2000, 5), torch.randn(2000, 4), 10 * torch.randn(2000)
        >>> X[:, 1] += signal
        >>> Y[:, 3] += signal
        >>> cca = tr.CCA(2).fit(X, Y)
        >>> round(float(cca.correlations_[0]), 2)
        0.99
        >>> int(cca.x_weights_[:, 0].abs().argmax()), int(cca.y_weights_[:, 0].abs().argmax())
        (1, 3)
        >>> cca.transform(X).shape
        torch.Size([2000, 2])

    See Also:
        :class:`~torchriemann.LDA` for class labels, and :class:`~torchriemann.nn.CCALoss` for training
        networks.
    """

    correlations_: Any
    x_weights_: Any
    y_weights_: Any
    x_mean_: Any
    y_mean_: Any

    _second_name, _view_count = "Y", 2

    def __init__(
        self,
        n_components: int = 1,
        *,
        reg: float | tuple[float, float] = 0.0,
        shrinkage: Any = None,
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
        self.n_components, self.reg, self.shrinkage, self.center = n_components, reg, shrinkage, center
        self.solver, self.preconditioner, self.sketch_size = solver, preconditioner, sketch_size
        self.tol, self.max_iter, self.random_state = tol, max_iter, random_state
        self.device, self.distributed, self.verbose = device, distributed, verbose

    def fit(self, X: Any, Y: Any = None, sample_weight: Any = None, *, y: Any = None) -> Self:
        """Find the pairs of directions. If this fails, any earlier fit stays as it was.

        Args:
            X: ``(n, dx)``, the first view.
            Y: ``(n, dy)``, the second view; ``(n,)`` stands for one column.
            sample_weight: ``(n,)``, how many times each row counts in the fit; by default once.
            y: scikit-learn's name for ``Y``. Pass only one of the two.

        Returns:
            The estimator.

        Raises:
            ValueError: If the data is not finite, or does not determine ``n_components`` pairs.
            MemoryError: Before work that cannot fit in memory.
        """
        return self._fit(X, _either(Y, y), sample_weight)

    def partial_fit(self, X: Any, Y: Any = None, sample_weight: Any = None, *, y: Any = None) -> Self:
        """Add rows to running moments, and solve again as soon as the rows so far determine a fit.

        It keeps a square matrix of order ``dx + dy``, and none of the rows.

        Args:
            X: ``(n, dx)``, the first view.
            Y: ``(n, dy)``, the second view.
            sample_weight: ``(n,)``, how many times each row counts in the fit; by default once.
            y: scikit-learn's name for ``Y``. Pass only one of the two.

        Returns:
            The estimator.
        """
        return self._partial_fit(X, _either(Y, y), sample_weight=sample_weight)

    def _check_own_options(self) -> None:
        check_int("n_components", self.n_components)
        check_choice("center", self.center, (True, False, np.True_, np.False_))
        self._regs()

    def _batch(self, X: Any, Y: Any) -> Batch:
        if Y is None:
            raise ValueError(
                "CCA requires y to be passed, but the target y is None. Pass the second view as Y."
            )
        return Batch([as_view(X, "X"), as_view(Y, "Y", vector_ok=True)], np.zeros(1), None)

    def _check_could_fit(self, widths: list[int], classes: np.ndarray, are_all: bool) -> None:
        for name, width in zip("XY", widths, strict=False):
            if self.n_components > width:
                raise ValueError(
                    f"n_components={self.n_components} is more than the rank of {name}, which has {width} "
                    "feature(s). Lower n_components."
                )

    def _is_fitted_to(self, moments: Running) -> bool | None:
        return is_mean_of(self.x_mean_, moments) if self.center else None

    def _question(self, rows: Rows) -> Question:
        source, shrinkage = rows.source, checked_shrinkage(self.shrinkage, 2)
        cov = Covariances(source, self._regs(), source.mass - source.row_weight, bool(self.center), shrinkage)
        check_enough_rows(cov, _freedom(cov))
        return Question(CCAPencil(cov), int(self.n_components))

    def _results(self, rows: Rows, pencil: CCAPencil, answer: Answer) -> Results:
        dtype = result_dtype(rows.source.views)
        # Shrinkage lowers the variance along a view's main axes, so the regularised values can pass 1.
        values = answer.values if any(pencil.cov.shrinkage) else answer.values.clamp_max(1)
        results: Results = {"correlations_": values.to(dtype), "shrinkage_": tuple(pencil.cov.shrinkage)}
        for name, weights, moments in zip("xy", answer.vectors, pencil.cov.moments, strict=True):
            results[f"{name}_weights_"] = weights.to(dtype)
            results[f"{name}_mean_"] = moments.means[0] * bool(self.center)
        if cause := _why_meaningless(pencil.cov, float(answer.values[0])):
            if rows.more_may_come:
                raise Underdetermined(cause)
            results["warnings"] = [(cause, UserWarning)]
        return results

    def transform(self, X: Any, Y: Any = None, *, y: Any = None) -> Any:
        """Project rows onto the fitted directions.

        Args:
            X: ``(n, dx)``, the first view.
            Y: ``(n, dy)``, the second view, if its scores are wanted too.
            y: scikit-learn's name for ``Y``. Pass only one of the two.

        Returns:
            The ``(n, k)`` scores of ``X``; with ``Y``, a pair of both views' scores.
        """
        view, scores = self._both_scores(X, _either(Y, y))
        scores = [like_input(part, view) for part in scores]
        return scores[0] if len(scores) == 1 else tuple(scores)

    def fit_transform(self, X: Any, Y: Any = None, sample_weight: Any = None, *, y: Any = None) -> Scores:
        """Fit, and project the same rows.

        Args:
            X: ``(n, dx)``, the first view.
            Y: ``(n, dy)``, the second view.
            sample_weight: ``(n,)``, how many times each row counts in the fit; by default once.
            y: scikit-learn's name for ``Y``. Pass only one of the two.

        Returns:
            The pair of both views' ``(n, k)`` scores. The next step of a pipeline reads the first.
        """
        Y = _either(Y, y)
        return Scores(*self.fit(X, Y, sample_weight).transform(X, Y))

    def score(self, X: Any, Y: Any = None, *, y: Any = None) -> float:
        """Measure how well the fitted pairs correlate on these rows.

        Args:
            X: ``(n, dx)``, the first view.
            Y: ``(n, dy)``, the second view.
            y: scikit-learn's name for ``Y``. Pass only one of the two.

        Returns:
            The mean of the ``k`` correlations between paired scores. A constant score counts as 0.
        """
        if (Y := _either(Y, y)) is None:
            raise ValueError("score needs the second view. Pass it as Y.")
        view, scores = self._both_scores(X, Y)
        if view.height < 2 + bool(self.center):
            warn(f"The correlation of {view.height} row(s) says nothing of the fit. Score more rows at once.")
        u, v = (_centred(part) if self.center else part for part in scores)
        lengths = u.norm(dim=0) * v.norm(dim=0)
        return float(torch.where(lengths > 0, (u * v).sum(0) / lengths, 0).mean())

    def _both_scores(self, X: Any, Y: Any) -> tuple[View, list[Tensor]]:
        view = self._fitted_view(X)
        scores = self._scores(view, self.x_mean_, self.x_weights_)
        if Y is None:
            return view, [scores]
        other = as_view(Y, "Y", vector_ok=True)
        if (other.height, other.width) != (view.height, len(self.y_weights_)):
            raise ValueError(
                f"Y must have {view.height} rows, like X, and the {len(self.y_weights_)} features it was "
                f"fitted with, got shape {(other.height, other.width)}."
            )
        self._check_columns(1, other)
        had_names = hasattr(self, "_columns") and are_strings(self._columns[1])
        if had_names and other.width > 1 and not are_strings(other.names):
            warn("Y had feature names in fit, and has none here, so their order cannot be checked.")
        warn_if_rows_disagree(X=X, Y=Y)
        return view, [scores, self._scores(other, self.y_mean_, self.y_weights_).to(scores.device)]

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


def _either(Y: Any, y: Any) -> Any:
    if Y is not None and y is not None:
        raise TypeError("Y and y are two names for the second view. Pass only one of them.")
    return y if Y is None else Y


def _centred(scores: Tensor) -> Tensor:
    """Exactly zero for a column that is constant but for the rounding of its products."""
    centred = scores - scores.mean(0)
    return centred * (
        centred.abs().amax(0) > ROUNDINGS * torch.finfo(scores.dtype).eps * scores.abs().amax(0)
    )


def _freedom(cov: Covariances) -> int:
    """The dimension of the space that the columns lie in."""
    return cov.source.counted - cov.center


def _why_meaningless(cov: Covariances, top: float) -> str | None:
    """Views that together have more dimensions than their rows' space must meet in it, whatever they hold."""
    freedom = _freedom(cov)
    dims = [min(cov.ranks[i], int((cov.moments[i].scatter > 0).sum())) for i in cov.views]
    fills_space = any(not cov.has_ridge(i) and dims[i] >= freedom for i in cov.views)
    if not fills_space and (sum(dims) <= freedom or top < PERFECT or any(cov.shrinkage)):
        return None
    return (
        f"X and Y vary in {dims[0]} + {dims[1]} directions, but {cov.source.counted} rows leave only "
        f"{freedom} degrees of freedom, so the leading scores correlate perfectly whatever the data. Raise "
        "reg for both views, or use more rows or fewer features."
    )
