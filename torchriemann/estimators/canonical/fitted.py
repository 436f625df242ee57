"""What a fitted CCA offers beside its scores: loadings, predictions, reconstructions and tests."""

from typing import Any

import torch
from sklearn.exceptions import NotFittedError
from torch import Tensor

from ... import _memory, _random
from ..._checks import check_int, warn
from ..._dtypes import widest_dtype
from ..._modes import plain_torch
from ...data.covariance import Covariances
from ...data.rows import RowSource
from ...data.views import as_tensor, as_view, like_fitted, like_input, working_like
from ..eigen.pencils import check_enough_rows
from .regression import ViewScores
from .scores import CCAScoring, second_view
from .significance import Permutations, Wilks, permutation_test, wilks

# The column labels that stand for a ``Y`` of one dimension: a vector has no columns to label.
VECTOR_LABELS = ()


class FittedCCA(CCAScoring):
    """All that uses a fitted CCA. A subclass fits, and sets this state beside the weights and means.

    Attributes:
        _x_covariances: ``(dx, k)``, of the columns of ``X`` with its scores, without the ridge.
        _y_covariances: ``(dy, k)``, the same for ``Y``.
        _cross_covariances: ``(dy, k)``, of the columns of ``Y`` with the scores of ``X``.
        _variances: ``(dx + dy,)``, of the columns of both views.
        _floors: ``(dx + dy,)``, the variances that rounding alone gives them; None without a ridge.
        _problem: The fit's ``regs``, ``center`` and rows' degrees of ``freedom``, and whether it
            ``is_weighted``; the views' ``ranks``, and ``are_ranks_exact``, without which those are bounds.
    """

    _x_covariances: Any
    _y_covariances: Any
    _cross_covariances: Any
    _variances: Any
    _floors: Any
    _problem: dict[str, Any]
    shrinkage_: tuple[float, float]

    @property
    def x_loadings_(self) -> Any:
        """``(dx, k)``, the coefficients of the centred columns of ``X``, regressed on its scores."""
        return like_fitted(self._loadings(0, "x_loadings_"), self.x_weights_)

    @property
    def y_loadings_(self) -> Any:
        """``(dy, k)``, the coefficients of the centred columns of ``Y``, regressed on its scores."""
        return like_fitted(self._loadings(1, "y_loadings_"), self.x_weights_)

    @property
    def x_structure_correlations_(self) -> Any:
        """``(dx, k)``, the correlation of each column of ``X`` with each of its scores; 0 for a constant."""
        return self._structure_correlations(0, "x_structure_correlations_")

    @property
    def y_structure_correlations_(self) -> Any:
        """``(dy, k)``, the correlation of each column of ``Y`` with each of its scores; 0 for a constant."""
        return self._structure_correlations(1, "y_structure_correlations_")

    def predict(self, X: Any) -> Any:
        """Predict ``Y`` by its least-squares regression on the ``k`` scores of ``X``.

        With all pairs and ``reg=0``, that is ordinary least squares. It has an intercept unless
        ``center=False``.

        Args:
            X: ``(n, dx)``, the first view.

        Returns:
            ``(n, dy)`` predictions, or ``(n,)`` if ``Y`` was fitted as a vector.
        """
        own = self._view_scores(0, "predict")
        view = self._fitted_view(X)
        slopes = own.slopes(as_tensor(self._cross_covariances, own.weights))
        scores = self._scores(view, self.x_mean_, own.weights)
        _memory.require(
            2 * view.height * len(slopes), scores, f"Predicting {view.height} rows", "Pass fewer at a time."
        )
        predicted = torch.addmm(as_tensor(self.y_mean_, scores), scores, slopes.to(scores).mT)
        return like_input(predicted[:, 0] if self._columns[1] == VECTOR_LABELS else predicted, view)

    def inverse_transform(self, X: Any = None, Y: Any = None, *, y: Any = None) -> Any:
        """Rebuild rows from their scores by least squares, as ``scores @ loadings.T + mean``.

        The fitted rows of a view come back exactly if there are as many pairs as its rank.

        Args:
            X: ``(n, k)``, scores of the first view; None to rebuild the second alone.
            Y: ``(n, k)``, scores of the second view, if that is wanted.
            y: scikit-learn's name for ``Y``. Pass only one of the two.

        Returns:
            The ``(n, dx)`` or ``(n, dy)`` rows of the view that was given; for both views, a pair of them.
        """
        given = X, second_view(Y, y)
        rebuilt = [self._rebuilt(i, scores) for i, scores in enumerate(given) if scores is not None]
        if not rebuilt:
            raise ValueError("inverse_transform needs scores. Pass those of X, of Y or of both.")
        return rebuilt[0] if len(rebuilt) == 1 else tuple(rebuilt)

    def wilks_test(self) -> Wilks:
        """Test, for each pair, that its correlation and all later ones are 0, by Wilks' lambda.

        The p-values come from Rao's F, and assume independent Gaussian rows. The degrees of freedom count
        the views' ranks, so constant and dependent columns change nothing. Read the tests in order, and stop
        at the first that is not significant.

        Returns:
            The named tuple ``(statistic, pvalue, f_statistic, df_numerator, df_denominator)``, each ``(k,)``
            and in float64.

        Raises:
            ValueError: Unless the fit has all pairs (``n_components=None``), no ridge, and more rows than
                both ranks together. :meth:`permutation_test` needs none of these.

        Example:
            >>> import torchriemann as tr
            >>> from sklearn.datasets import load_linnerud
            >>> tr.CCA(None).fit(*load_linnerud(return_X_y=True)).wilks_test().pvalue.round(3)
            array([0.064, 0.949, 0.775])
        """
        self._check_state_for("wilks_test")
        ranks, k = self._problem["ranks"], len(self.correlations_)
        if any(map(self._has_ridge, (0, 1))):
            raise ValueError(
                "Wilks' test is not valid for a fit with reg > 0 or shrinkage. Use permutation_test, or fit "
                "with reg=0 and shrinkage=None."
            )
        if not self._problem["are_ranks_exact"]:
            raise ValueError(
                "Wilks' test needs the ranks of X and Y, which this fit's preconditioner does not find. Fit "
                "with n_components=None and solver='direct', or use permutation_test."
            )
        if k < min(ranks):
            raise ValueError(
                f"Wilks' test needs all correlations, and this fit has only the first {k}. Fit with "
                "n_components=None, or use permutation_test."
            )
        if not self.converged_:
            warn("The fit has not converged, so its p-values may be wrong. Heed the warning that fit gave.")
        on_cpu = torch.empty(0, dtype=torch.float64, device="cpu")
        result = wilks(as_tensor(self.correlations_, on_cpu).numpy(), ranks, self._problem["freedom"])
        if isinstance(self.correlations_, Tensor):
            like = working_like(self.x_weights_)
            return Wilks(*(as_tensor(part, like) for part in result))
        return result

    def permutation_test(
        self, X: Any, Y: Any = None, *, y: Any = None, n_permutations: int = 999, random_state: Any = None
    ) -> Permutations:
        """Test, for each pair, that its correlation and all later ones are 0, by permuting rows.

        The test repeats the analysis on the rows given, with the fit's ridge and number of pairs, so give it
        the rows that were fitted. It is valid with a ridge and on wide data, and assumes only that the rows
        are exchangeable. A ridge that was tuned on these same rows makes the p-values too small.

        The first test is exact. Each later one leaves out the earlier canonical variables, and its p-value
        is at least the one before (Winkler, Renaud, Smith and Nichols, 2020). Both views are whitened once
        and held as dense matrices. A permutation then costs about ``n * dx * dy`` for each pair, with ``n``
        in place of a larger width.

        Args:
            X: ``(n, dx)``, the first view. Even after a distributed fit, only these rows are tested.
            Y: ``(n, dy)``, the second view.
            y: scikit-learn's name for ``Y``. Pass only one of the two.
            n_permutations: How many to draw for each pair. A p-value is ``(1 + count) / (1 +
                n_permutations)``, where ``count`` of them reach the pair's correlation.
            random_state: A seed, or a torch or NumPy generator. None uses the estimator's.

        Returns:
            The named pair ``(statistic, pvalue)``, each ``(k,)`` and in float64.

        Example:
            >>> import torch
            >>> import torchriemann as tr
            >>> X, Y, signal = torch.randn(40, 100), torch.randn(40, 60), torch.randn(40, 1)
            >>> X, Y = X + signal, Y + signal
            >>> float(tr.CCA(reg=10.0).fit(X, Y).permutation_test(X, Y, n_permutations=99).pvalue[0])
            0.01
        """
        self._check_state_for("permutation_test")
        if self._problem["is_weighted"]:
            raise ValueError(
                "permutation_test permutes rows that count alike, and this fit had sample_weight. Fit again "
                "with each row repeated as often as it counts, or use wilks_test."
            )
        count = check_int("n_permutations", n_permutations)
        generator = _random.as_generator(self.random_state if random_state is None else random_state)
        views = self._fitted_views(X, second_view(Y, y), "permutation_test")
        height, center = views[0].height, self._problem["center"]
        if height < 2:
            raise ValueError("X has 1 sample, which cannot be permuted. Pass the rows that were fitted.")
        with plain_torch(), _memory.reporting_exhaustion():
            source = RowSource(views, device=self._device())
            cov = Covariances(source, self._problem["regs"], height - 1, center, self.shrinkage_)
            check_enough_rows(cov, height - center)
            result = permutation_test(cov, len(self.correlations_), count, generator)
        dtype = widest_dtype(views[0].device)
        return Permutations(*(like_input(part, views[0], dtype) for part in result))

    def _rebuilt(self, i: int, scores: Any) -> Any:
        loadings = self._loadings(i, "inverse_transform")
        view, k = as_view(scores, "XY"[i]), loadings.shape[1]
        if view.width != k:
            raise ValueError(
                f"{view.name} must hold scores, with a column for each of the {k} pair(s), got shape "
                f"{(view.height, view.width)}. Pass what transform returns."
            )
        rows = self._scores(view, loadings.new_zeros(k), loadings.mT)
        return like_input(rows.add_(as_tensor((self.x_mean_, self.y_mean_)[i], rows)), view)

    def _loadings(self, i: int, name: str) -> Tensor:
        own = self._view_scores(i, name)
        return own.slopes(own.covariances)

    def _structure_correlations(self, i: int, name: str) -> Any:
        own = self._view_scores(i, name)
        return like_fitted(own.correlations(self._part_of(self._variances, i, own.weights)), self.x_weights_)

    def _view_scores(self, i: int, name: str) -> ViewScores:
        """What is known of the scores of view ``i``, for the method or property ``name``."""
        self._check_state_for(name)
        like = working_like(self.x_weights_)
        return ViewScores(
            as_tensor((self.x_weights_, self.y_weights_)[i], like),
            as_tensor((self._x_covariances, self._y_covariances)[i], like),
            self._part_of(self._floors, i, like) if self._has_ridge(i) else None,
        )

    def _has_ridge(self, i: int) -> bool:
        return bool(self._problem["regs"][i] or self.shrinkage_[i])

    def _part_of(self, both_views: Any, i: int, like: Tensor) -> Tensor:
        return as_tensor(both_views, like).tensor_split([len(self.x_weights_)])[i]

    def _check_state_for(self, name: str) -> None:
        """A ``NotFittedError`` is an ``AttributeError`` too, as ``hasattr`` expects of a property."""
        self._check_fitted()
        if not hasattr(self, "_problem"):  # formats 1 to 4 lack it
            raise NotFittedError(
                f"This {type(self).__name__} was fitted by an earlier version, which did not keep what "
                f"{name} needs. Fit it again."
            )
