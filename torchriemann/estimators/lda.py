"""Linear discriminant analysis."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d
from torch import Tensor

from .._checks import check_int, check_real
from ..linalg.covariance import Covariances
from ..linalg.labels import as_numpy
from ..linalg.rows import RowSource
from ..linalg.running import Batch
from ..linalg.views import View, as_view
from .base import PencilEstimator, as_tensor, check_enough_rows, check_two_rows, like_input
from .solvers.pencils import LDAPencil, Underdetermined


class LDA(ClassifierMixin, PencilEstimator):
    """The directions that separate classes best: eigenvectors of ``(S_B / n, S_w / n + reg I)``.

    It classifies by Bayes' rule for Gaussians of one covariance, within the fitted directions.

    Args:
        n_components: The number of directions; by default all, which is at most one fewer than classes.
        reg: The ridge added to the within-class covariance.
        priors: The classes' probabilities for prediction, in the order of ``classes_``; by default
            their frequencies. They do not change the directions.
        solver, preconditioner, sketch_size, tol, max_iter, random_state, device, distributed, verbose:
            As for :class:`CCA`.

    Attributes:
        eigenvalues_: ``(k,)``, descending.
        scalings_: ``(d, k)``, with ``W' (S_w / n + reg I) W = I``.
        classes_, priors_, means_: The sorted labels, their probabilities, and their means.
        mean_: The overall mean, which ``transform`` subtracts.
        centroids_: ``(classes, k)``, the class means after ``transform``.
        solver_, n_iter_, n_passes_, converged_, history_: How the solver ran.
    """

    eigenvalues_: Any
    scalings_: Any
    classes_: Any
    priors_: Any
    means_: Any
    mean_: Any
    centroids_: Any

    def __init__(
        self,
        n_components: int | None = None,
        *,
        reg: float = 0.0,
        priors: Any = None,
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
        self.n_components, self.reg, self.priors = n_components, reg, priors
        self.solver, self.preconditioner, self.sketch_size = solver, preconditioner, sketch_size
        self.tol, self.max_iter, self.random_state = tol, max_iter, random_state
        self.device, self.distributed, self.verbose = device, distributed, verbose

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to an ``(n, d)`` matrix and ``n`` labels, which may be strings."""
        return self._fit(X, y)

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Add rows to running moments, and solve again as soon as the rows so far determine a fit.

        New classes may appear at any time. If ``classes`` lists them, the fit waits until it has seen all.
        """
        return self._partial_fit(X, y, as_numpy(classes))

    def _check_options(self) -> None:
        super()._check_options()
        check_real("reg", self.reg)
        if self.n_components is not None:
            check_int("n_components", self.n_components)

    def _batch(self, X: Any, y: Any) -> Batch:
        view = as_view(X, "X")
        return Batch([view], *encode_labels(y, view.height))

    def _results(self, source: RowSource, classes: np.ndarray) -> dict[str, Any]:
        check_two_rows(source)
        view, reg, k = source.views[0], float(self.reg), int(self.n_components or len(classes) - 1)
        if len(classes) < 2:
            raise Underdetermined(
                f"y holds only one class, {classes[0]}. LDA needs samples of at least 2 classes."
            )
        if k >= len(classes):
            raise Underdetermined(
                f"n_components={k} is more than the rank of the between-class scatter: "
                f"{len(classes)} classes allow {len(classes) - 1}. Lower n_components."
            )
        priors = self._priors(source.counts)
        cov = Covariances(source, [reg], source.height, center=True)
        check_enough_rows(cov, source.height - len(classes))
        pencil = LDAPencil(cov)
        values, (scalings,), attributes = self._solve(pencil, k, flexible=self.n_components is None)
        results = {
            "eigenvalues_": values,
            "scalings_": scalings,
            "priors_": priors,
            "means_": cov.moments[0].means,
        }
        results["centroids_"] = pencil.centroids @ scalings
        attributes |= {name: like_input(value, view) for name, value in results.items()}
        attributes["mean_"] = like_input(pencil.mean, view, pencil.mean.dtype)
        numeric = view.is_tensor and classes.dtype.kind in "biuf"
        attributes["classes_"] = torch.tensor(classes, device=view.device) if numeric else classes
        return attributes

    def transform(self, X: Any) -> Any:
        """The ``(n, k)`` discriminant scores."""
        view = self._fitted_view(X)
        return like_input(self._scores(view, self.mean_, self.scalings_), view)

    def decision_function(self, X: Any) -> Any:
        """Each class's log-posterior, up to a constant; for two classes, the second's log-odds."""
        view, logits = self._logits(X)
        return like_input(logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits, view)

    def predict(self, X: Any) -> Any:
        """The most probable class of each row."""
        view, logits = self._logits(X)
        found = as_numpy(self.classes_)[logits.argmax(1).cpu().numpy()]
        return (
            torch.tensor(found, device=view.device)
            if view.is_tensor and found.dtype.kind in "biuf"
            else found
        )

    def predict_proba(self, X: Any) -> Any:
        """``(n, classes)`` posterior probabilities."""
        view, logits = self._logits(X)
        return like_input(logits.softmax(1), view)

    def predict_log_proba(self, X: Any) -> Any:
        view, logits = self._logits(X)
        return like_input((logits - logits.amax(1, keepdim=True)).to(view.dtype).log_softmax(1), view)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows that are classified correctly."""
        from sklearn.metrics import accuracy_score

        return accuracy_score(as_numpy(y), as_numpy(self.predict(X)), sample_weight=as_numpy(sample_weight))

    def _logits(self, X: Any) -> tuple[View, Tensor]:
        view = self._fitted_view(X)
        scores = self._scores(view, self.mean_, self.scalings_)
        centroids, priors = as_tensor(self.centroids_, scores), as_tensor(self.priors_, scores)
        return view, scores @ centroids.mT - centroids.square().sum(1) / 2 + priors.log()

    def _priors(self, counts: Tensor) -> Tensor:
        priors = counts if self.priors is None else as_tensor(np.array(as_numpy(self.priors), float), counts)
        if priors.shape != counts.shape or not ((priors >= 0).all() and 0 < priors.sum() < torch.inf):
            raise (Underdetermined if priors.numel() > len(counts) else ValueError)(
                f"priors must hold {len(counts)} non-negative numbers, one a class, got {self.priors!r}."
            )
        return priors / priors.sum()

    @property
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_)


def encode_labels(y: Any, height: int) -> tuple[np.ndarray, Tensor]:
    """The sorted classes, and each row's place among them."""
    if y is None:
        raise ValueError("LDA requires y to be passed, but the target y is None. Pass the class labels.")
    raw, y = y, column_or_1d(as_numpy(y), warn=True)
    if len(y) != height:
        raise ValueError(f"X has {height} rows but y has {len(y)}: both need one row for each sample.")
    missing = y.dtype.kind == "f" and not np.isfinite(y).all()
    if y.dtype.kind == "O" or (y.dtype.kind == "U" and isinstance(raw, list | tuple)):
        missing = any(_is_missing(label) for label in set(np.asarray(raw, dtype=object).ravel()))
    if missing:
        raise ValueError("y contains NaN, infinity or missing labels. Remove those rows.")
    try:
        classes, labels = np.unique(y, return_inverse=True)
    except TypeError as error:
        raise ValueError(
            "y mixes labels that cannot be sorted together. Convert them all to strings."
        ) from error
    if y.dtype.kind in "fO" and (kind := type_of_target(classes[:, None].repeat(3, 1).ravel())) not in (
        "binary",
        "multiclass",
    ):
        raise ValueError(
            f"Unknown label type: {kind}. y must hold class labels, such as integers or strings."
        )
    return classes, torch.from_numpy(labels).long()


def _is_missing(label: Any) -> bool:
    return label is None or ((label == label) is not True and (label == label) is not np.True_)
