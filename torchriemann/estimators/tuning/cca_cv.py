"""CCA that chooses its ridge by cross-validation."""

from collections.abc import Sequence
from typing import Any, Self

import torch

from ...data.covariance import Covariances
from ...data.rows import RowSource
from ...data.running import Batch
from ..base import Rows
from ..canonical.scores import Scores, second_view
from ..cca import CCA
from ..eigen.answer import Answer
from ..eigen.pencils import CCAPencil, PerView
from .scoring import HeldOut, mean_correlations
from .search import RidgeSearch
from .splits import Split


class CCACV(RidgeSearch, CCA):
    """:class:`~torchriemann.CCA` with the ridge at which held-out rows correlate best.

    It gives the scores and the choice of ``GridSearchCV(CCA(...), {"reg": regs}, cv=cv)``, but reads the rows
    once and factors each fold once for all ridges. Wide data is solved in the span of its rows. Wide sparse
    data, and data too large to factor, gets one fit a ridge, each started from the last.

    After :meth:`fit` it is the ``CCA`` of all rows at ``reg_``, with the same attributes and methods. It
    has no ``partial_fit`` or ``fit_batches``.

    Args:
        n_components: ``k``, the number of pairs; None for all that each fold has. A ridge's score is the mean
            of their correlations.
        regs: The ridges to try, each a number or a pair with one for each view. An integer asks for a path
            of that length, and None for one of 20. A path falls from heavy ridges to light ones, in
            proportion to each view's own variances.
        cv: The number of unshuffled folds, a splitter of scikit-learn's, or an iterable of
            ``(train, test)`` indices.
        center: Whether to subtract the columns' means.
        solver: ``"direct"`` factors each fold, and ``"auto"`` does where that pays. The iterative solvers
            of ``CCA`` make one fit a ridge.
        preconditioner: As for ``CCA``. Choosing one means iterating.
        sketch_size: As for ``CCA``. So does choosing this.
        tol: As for ``CCA``, for the final fit and for any other that iterates.
        max_iter: The most iterations of each of those fits.
        random_state: A seed, or a torch or NumPy generator, for sketches and starts. It does not shuffle the
            folds.
        device: Where to compute; by default, where the data is.
        verbose: Whether to show progress bars.

    Attributes:
        reg_: The first ridge with the best mean score: a number, or a pair.
        regs_: ``(r,)``, the ridges in the order given; ``(r, 2)`` for a path, or if any is a pair.
        cv_scores_: ``(r,)``, each one's mean score over the folds. It is NaN, with a warning, where a fold
            could not be fitted.
        fold_scores_: ``(r, folds)``, the scores themselves.
        converged_: Whether the final fit and those of the folds all converged.

    Example:
        The views share one signal. With 60 rows and 50 columns in each, a light ridge fits the noise.

        >>> import torch
        >>> import torchriemann as tr
        >>> signal = torch.randn(60, 1)
        >>> X, Y = signal + 2 * torch.randn(60, 50), signal + 2 * torch.randn(60, 50)
        >>> cca = tr.CCACV(regs=[1e-3, 100.0]).fit(X, Y)
        >>> cca.reg_
        100.0
        >>> cca.fold_scores_.shape, cca.transform(X).shape
        (torch.Size([2, 5]), torch.Size([60, 1]))

    See Also:
        :class:`~torchriemann.LDACV` for class labels.
    """

    _plain_class = CCA

    def __init__(
        self,
        n_components: int | None = 1,
        *,
        regs: Any = None,
        cv: Any = 5,
        center: bool = True,
        solver: str = "auto",
        preconditioner: str = "auto",
        sketch_size: int | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
        device: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components, self.regs, self.cv, self.center = n_components, regs, cv, center
        self.solver, self.preconditioner, self.sketch_size = solver, preconditioner, sketch_size
        self.tol, self.max_iter, self.random_state = tol, max_iter, random_state
        self.device, self.verbose = device, verbose

    def fit(
        self, X: Any, Y: Any = None, sample_weight: Any = None, *, y: Any = None, groups: Any = None
    ) -> Self:
        """Choose the ridge, and fit all rows at it. If this fails, any earlier fit stays as it was.

        Args:
            X: ``(n, dx)``, the first view.
            Y: ``(n, dy)``, the second view; ``(n,)`` stands for one column.
            sample_weight: ``(n,)``, how many times each row counts, in the fits and in the held-out scores.
            y: scikit-learn's name for ``Y``. Pass only one of the two.
            groups: ``(n,)``, each row's group, for a splitter such as ``GroupKFold``.

        Returns:
            The estimator.

        Raises:
            ValueError: If the data is not finite, or no ridge can be fitted to every fold.
            MemoryError: Before work that cannot fit in memory.
        """
        return self._search(X, second_view(Y, y), sample_weight, groups)

    def fit_transform(
        self, X: Any, Y: Any = None, sample_weight: Any = None, *, y: Any = None, groups: Any = None
    ) -> Scores:
        """Fit, and project the same rows.

        Args:
            X: ``(n, dx)``, the first view.
            Y: ``(n, dy)``, the second view.
            sample_weight: ``(n,)``, as for :meth:`fit`.
            y: scikit-learn's name for ``Y``. Pass only one of the two.
            groups: ``(n,)``, as for :meth:`fit`.

        Returns:
            The pair of both views' ``(n, k)`` scores. The next step of a pipeline reads the first.
        """
        Y = second_view(Y, y)
        return Scores(*self.fit(X, Y, sample_weight, groups=groups).transform(X, Y))

    def _most_components(self, batch: Batch) -> int:
        return min(batch.views[0].height - 1, *(view.width for view in batch.views))

    def _covariances(self, source: RowSource) -> Covariances:
        return Covariances(source, [0.0, 0.0], source.mass - source.row_weight, bool(self.center))

    def _kept(self, model: CCA, rows: Rows, pencil: CCAPencil, vectors: PerView) -> PerView:
        if model.n_components is not None:
            return vectors
        cov, k, products = pencil.cov, vectors[0].shape[1], None
        if cov.source.has_gram:  # which spares a pass
            gram = cov.source.gram_matrix(cov.views, cov.like.new_ones(sum(cov.widths)), cov.like.dtype)
            (xx, xy), (yx, yy) = (
                part.split(k, dim=1) for part in (gram @ torch.block_diag(*vectors)).split(cov.widths)
            )
            images = [cov.regularised(0, xx, vectors[0]), cov.regularised(1, yy, vectors[1])]
            products = images, [yx / cov.divisor, xy / cov.divisor]
        answer = Answer(cov.like.new_zeros(k), vectors, "direct", 1, [], [], products)
        count = len(model._results(rows, pencil, answer)["correlations_"])
        return [weights[:, :count] for weights in vectors]

    def _held_out_scores(
        self, model: CCA, rows: Rows, pencil: CCAPencil, fits: Sequence[PerView], held_out: HeldOut
    ) -> list[float]:
        return mean_correlations(pencil, fits, held_out)

    def _remarks(self, splits: list[Split]) -> list[str]:
        fewest = min(len(split.test) for split in splits)
        if fewest >= 2 + bool(self.center):
            return []
        return [f"A fold of cv scores {fewest} row(s), whose correlation says nothing. Use fewer folds."]
