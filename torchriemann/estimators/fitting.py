"""The ways that rows reach CCA and LDA: all at once, in batches, one update at a time, or on many ranks."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import check_choice
from .._collective import Ranks
from ..linalg.rows import RowSource
from ..linalg.running import Batch, Running
from ..linalg.streams import StreamSource, require_gram, survey
from ..linalg.views import View, as_view
from .solvers.pencils import Underdetermined


class RowEstimator(BaseEstimator):
    """Turns input into a row source, and a subclass's results on it into the fitted state."""

    solver: str
    preconditioner: str
    sketch_size: int | None
    tol: float | None
    max_iter: int | None
    random_state: Any
    device: Any
    distributed: bool
    verbose: bool

    def _check_options(self) -> None:
        raise NotImplementedError

    def _device(self) -> torch.device | None:
        try:
            return None if self.device is None else torch.empty(0, device=self.device).device
        except (RuntimeError, TypeError, AssertionError) as error:
            raise ValueError(
                f"device={self.device!r} cannot be used here: {error}. Use None or 'cpu'."
            ) from error

    def _batch(self, X: Any, second: Any) -> Batch:
        """Checks one pair of inputs, and wraps them."""
        raise NotImplementedError

    def _results(self, source: RowSource, classes: np.ndarray) -> dict[str, Any]:
        """The fitted attributes."""
        raise NotImplementedError

    def _ranks(self) -> Ranks | None:
        """Checks the options too; where there are ranks, a fault on one raises on all."""
        check_choice("distributed", self.distributed, (False, True))
        if not self.distributed:
            self._check_options()
            return None
        ranks = Ranks()
        shared = {
            k: repr(v) for k, v in self.get_params().items() if k not in ("random_state", "device", "verbose")
        }
        ranks.gather(self._check_options)
        found = ranks.gather(lambda: shared)
        if differing := [name for name in shared if any(other.get(name) != shared[name] for other in found)]:
            raise ValueError(f"{differing[0]} differs between ranks. Give all ranks the same options.")
        return ranks

    def _batches(self, pairs: Iterable[Any], samples: list[Any] | None = None) -> Iterator[Batch]:
        """Leaves out empty batches. The first X goes to ``samples``, for its feature names."""
        for pair in pairs:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(f"Each batch must be a pair such as (X, y), got {type(pair).__name__}.")
            if all(part.shape[:1] == (0,) if hasattr(part, "shape") else part in ([], ()) for part in pair):
                continue
            if samples is not None and not samples:
                samples.append(pair[0])
            yield self._batch(*pair)

    @torch.no_grad()
    def _fit(self, X: Any, second: Any) -> Self:
        ranks, kept = self._ranks(), list[Batch]()
        if ranks is None:
            batch = self._batch(X, second)
            source, classes = RowSource(batch.views, batch.labels, self._device()), batch.classes
        else:

            def first_pass() -> Running | None:
                kept.extend(self._batches([(X, second)]))
                return survey(kept, self._device(), lambda batch: False)

            source = StreamSource(first_pass, lambda: kept, self._device(), ranks, in_memory=True)
            classes = source.whole.classes
        return self._commit([X], source, self._results(source, classes))

    @torch.no_grad()
    def fit_batches(self, batches: Iterable[Any]) -> Self:
        """Fit to ``(X, Y)`` or ``(X, y)`` batches, holding one at a time.

        ``batches`` is iterated once for each pass, and may reshuffle. A one-shot iterator gets the dense
        solve from a single pass.
        """
        ranks, samples, once = self._ranks(), list[Any](), isinstance(batches, Iterator)

        def wants_gram(batch: Batch) -> bool:
            if once:
                return self._single_pass("A one-shot iterator") and require_gram(batch)
            narrow = (
                sum(view.width for view in batch.views) <= 1000
            )  # then the Gram matrix costs about a pass
            return narrow and (
                self.solver == "direct"
                or (self.solver, self.preconditioner, self.sketch_size) == ("auto", "auto", None)
            )

        def first_pass() -> Running | None:
            return survey(self._batches(batches, samples), self._device(), wants_gram)

        source = StreamSource(
            first_pass, None if once else lambda: self._batches(batches), self._device(), ranks
        )
        return self._commit(samples, source, self._results(source, source.whole.classes))

    @torch.no_grad()
    def _partial_fit(self, X: Any, second: Any, classes: Any = None) -> Self:
        ranks, so_far = self._ranks(), getattr(self, "_running", None)

        def first_pass() -> Running | None:
            self._single_pass("partial_fit")
            batches = list(self._batches([(X, second)]))
            if batches and hasattr(self, "n_features_in_"):
                validate_data(self, X, skip_check_array=True, reset=False)
            if classes is not None and not all(np.isin(batch.classes, classes).all() for batch in batches):
                raise ValueError("y holds a label that is not in classes. List every class there.")
            return survey(batches, self._device(), require_gram, so_far)

        source = StreamSource(first_pass, None, self._device(), ranks)
        if so_far is None and hasattr(self, "solver_"):
            warnings.warn("partial_fit starts afresh after fit, which keeps no moments.", stacklevel=4)
        try:
            if classes is not None and len(source.counts) < len(np.unique(classes)):
                raise Underdetermined("Some of classes have had no rows.")
            results = self._results(source, source.whole.classes)
        except Underdetermined as error:
            results = {"_pending": str(error)}
        names = {
            n: getattr(self, n) for n in ["feature_names_in_"] if so_far is not None and hasattr(self, n)
        }
        return self._commit([X], source, results | names | {"_running": source.local})

    def _single_pass(self, what: str) -> bool:
        if self.solver not in ("auto", "direct"):
            raise ValueError(
                f"{what} gives one pass, but solver={self.solver!r} needs many. Use solver='direct', or give "
                "fit_batches something that can be iterated again, such as a list or a DataLoader."
            )
        return True

    def _commit(self, samples: list[Any], source: RowSource, attributes: dict[str, Any]) -> Self:
        """Replace the fitted state in one move, so that a failed fit leaves the earlier one whole."""
        fitted = copy.copy(self)
        fitted.__dict__ = {
            k: v for k, v in vars(self).items() if not k.endswith("_") and k not in ("_running", "_pending")
        }
        for X in samples:
            validate_data(fitted, X, skip_check_array=True, reset=True)
        self.__dict__ = {**fitted.__dict__, "n_features_in_": source.views[0].width, **attributes}
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "solver_")

    def _fitted_view(self, X: Any) -> View:
        if hasattr(self, "_pending"):
            raise NotFittedError(f"partial_fit has not seen enough rows yet. {self._pending}")
        check_is_fitted(self)
        view = as_view(X, "X")
        validate_data(self, X, skip_check_array=True, reset=False)
        return view
