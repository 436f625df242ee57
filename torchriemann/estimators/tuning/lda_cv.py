"""LDA that chooses its ridge by cross-validation."""

from collections.abc import Sequence
from typing import Any, Self

from ...data.covariance import Covariances
from ...data.rows import RowSource
from ...data.running import Batch
from ..base import Rows
from ..eigen.pencils import LDAPencil, PerView
from ..lda import LDA
from .scoring import HeldOut, accuracies
from .search import RidgeSearch


class LDACV(RidgeSearch, LDA):
    """:class:`~torchriemann.LDA` with the ridge that classifies held-out rows best.

    It gives the scores and the choice of ``GridSearchCV(LDA(...), {"reg": regs}, cv=cv)``, but factors each
    fold once, and classifies its held-out rows for all ridges together. Wide data is solved in the span of
    its rows. Wide sparse data, and data too large to factor, gets one fit a ridge, each started from the
    last.

    After :meth:`fit` it is the ``LDA`` of all rows at ``reg_``, with the same attributes and methods. It
    has no ``partial_fit`` or ``fit_batches``.

    Args:
        n_components: ``k``, the number of directions; by default all that each fold's classes allow.
        regs: The ridges to try. An integer asks for a path of that length, and None for one of 20. A path
            falls from heavy ridges to light ones, in proportion to the variances within the classes.
        cv: The number of stratified, unshuffled folds, a splitter of scikit-learn's, or an iterable of
            ``(train, test)`` indices.
        priors: As for ``LDA``; by default the classes' frequencies in the rows that are fitted.
        solver: ``"direct"`` factors each fold, and ``"auto"`` does where that pays. The iterative solvers
            of ``LDA`` make one fit a ridge.
        preconditioner: As for ``LDA``. Choosing one means iterating.
        sketch_size: As for ``LDA``. So does choosing this.
        tol: As for ``LDA``, for the final fit and for any other that iterates.
        max_iter: The most iterations of each of those fits.
        random_state: A seed, or a torch or NumPy generator, for sketches and starts. It does not shuffle the
            folds.
        device: Where to compute; by default, where the data is.
        verbose: Whether to show progress bars.

    Attributes:
        reg_: The first ridge with the best mean accuracy.
        regs_: ``(r,)``, the ridges in the order given.
        cv_scores_: ``(r,)``, each one's mean accuracy over the folds. It is NaN, with a warning, where a
            fold could not be fitted.
        fold_scores_: ``(r, folds)``, the accuracies themselves.
        converged_: Whether the final fit and those of the folds all converged.

    Example:
        >>> import torchriemann as tr
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> lda = tr.LDACV(regs=[10, 1, 0.01]).fit(X, y)
        >>> lda.cv_scores_.round(2)
        array([0.92, 0.94, 0.98])
        >>> lda.reg_, lda.score(X, y)
        (0.01, 0.98)

    See Also:
        :class:`~torchriemann.CCACV` for two views.
    """

    _plain_class = LDA

    def __init__(
        self,
        n_components: int | None = None,
        *,
        regs: Any = None,
        cv: Any = 5,
        priors: Any = None,
        solver: str = "auto",
        preconditioner: str = "auto",
        sketch_size: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
        device: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components, self.regs, self.cv, self.priors = n_components, regs, cv, priors
        self.solver, self.preconditioner, self.sketch_size = solver, preconditioner, sketch_size
        self.tol, self.max_iter, self.random_state = tol, max_iter, random_state
        self.device, self.verbose = device, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose the ridge, and fit all rows at it. If this fails, any earlier fit stays as it was.

        Args:
            X: ``(n, d)``, the samples.
            y: ``(n,)``, their labels, of at least two classes. They may be strings.
            sample_weight: ``(n,)``, how many times each row counts, in the fits and in the held-out scores.
            groups: ``(n,)``, each row's group, for a splitter such as ``GroupKFold``.

        Returns:
            The estimator.

        Raises:
            ValueError: If the data is not finite, or no ridge can be fitted to every fold.
            MemoryError: Before work that cannot fit in memory.
        """
        return self._search(X, y, sample_weight, groups)

    def _most_components(self, batch: Batch) -> int:
        return len(batch.classes) - 1

    def _covariances(self, source: RowSource) -> Covariances:
        return Covariances(source, [0.0], source.mass, center=True)

    def _held_out_scores(
        self, model: LDA, rows: Rows, pencil: LDAPencil, fits: Sequence[PerView], held_out: HeldOut
    ) -> list[float]:
        return accuracies(pencil, rows.classes, model._priors(rows), fits, held_out)
