"""Fits every ridge to every fold, and keeps the table of their held-out scores.

The plain estimator poses each of these problems, so it refuses what its own ``fit`` would. It also solves
those that a fold's shared factors cannot: a singular or ill-conditioned matrix, at a ridge too small for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
import torch

from ...data.running import Batch
from ...data.streams import StreamSource
from ..base import PencilEstimator, Question, Rows
from ..eigen.options import Options
from ..eigen.pencils import Pencil, PerView, Underdetermined
from ..eigen.solve import solve_pencil
from .cells import FoldMoments
from .ridges import Ridge
from .scoring import HeldOut
from .spectrum import SharedFactors
from .splits import Split
from .subsets import loaded_if_room, pieces, subset

# Fits wait to be scored together until their weights hold this many numbers.
WAITING_WEIGHTS = 2**23


class Judge(Protocol):
    """What differs between CCA and LDA. ``RidgeSearch`` describes both methods."""

    def _kept(self, model: Any, rows: Rows, pencil: Any, vectors: PerView) -> PerView: ...

    def _held_out_scores(
        self, model: Any, rows: Rows, pencil: Any, fits: Sequence[PerView], held_out: HeldOut
    ) -> list[float]: ...


class Trials:
    """The ``scores`` of the plain estimators ``models``, one for each ridge, on the ``splits``.

    A fit that fails leaves NaN, and its cause in ``failures``. ``doubts`` are those of unconverged fits.
    Both go by the ridge and the fold.
    """

    def __init__(
        self,
        models: dict[Ridge, PencilEstimator],
        splits: list[Split],
        judge: Judge,
        options: Options,
        device: torch.device | None,
        report: Callable[..., None],
    ) -> None:
        self.models, self.splits, self.judge = models, splits, judge
        self.options, self.device, self.report = replace(options, verbose=False), device, report
        self.scores = {ridge: np.full(len(splits), np.nan) for ridge in models}
        self.failures: dict[tuple[Ridge, int], str] = {}
        self.doubts: dict[tuple[Ridge, int], str] = {}

    def factor(self, ridges: list[Ridge], moments: FoldMoments) -> None:
        """Try the ``ridges`` on all folds, from their ``moments``."""
        for fold, (train, test) in enumerate(self.splits):
            own = moments.of(fold, train)
            # The rows are read again only to refine what their Gram matrix leaves inexact.
            source = StreamSource(own, partial(pieces, moments.batch, train), None)
            held_out = HeldOut(moments.batch, test, self.device, cache(partial(moments.of, fold, test)))
            self._try(ridges, fold, Rows(source, own.classes), held_out, SharedFactors(source, ridges))

    def walk(self, ridges: list[Ridge], batch: Batch) -> None:
        """Try the ``ridges`` on all folds of ``batch``, each by a plain fit."""
        for fold, (train, test) in enumerate(self.splits):
            own = loaded_if_room(subset(batch, train))
            rows = Rows(own.source(self.device), own.classes)
            self._try(ridges, fold, rows, HeldOut(batch, test, self.device), None)
            del own, rows  # before the next fold is copied

    def _try(
        self, ridges: list[Ridge], fold: int, rows: Rows, held_out: HeldOut, factors: SharedFactors | None
    ) -> None:
        waiting: dict[Ridge, PerView] = {}
        last_fit: PerView | None = None
        # The heaviest ridge is the easiest to iterate on, and each answer starts the next.
        for ridge in sorted(ridges, reverse=True):
            try:
                question = self._question(ridge, rows)
                found = None if factors is None else factors.solve(question)
                last_fit, pencil = found or self._solve(ridge, fold, question, last_fit), question.pencil
                waiting[ridge] = self.judge._kept(self.models[ridge], rows, pencil, last_fit)
            except ValueError as error:
                self.failures[ridge, fold] = str(error)
            self.report(fold=fold)
            if sum(part.numel() for fit in waiting.values() for part in fit) >= WAITING_WEIGHTS:
                self._score(waiting, fold, rows, pencil, held_out)
                waiting = {}
        if waiting:
            self._score(waiting, fold, rows, pencil, held_out)

    def _question(self, ridge: Ridge, rows: Rows) -> Question:
        if rows.source.counted < 2:
            raise Underdetermined("It has 1 sample to fit, but at least 2 are needed.")
        return self.models[ridge]._question(rows)

    def _solve(self, ridge: Ridge, fold: int, question: Question, start: PerView | None) -> PerView:
        answer = solve_pencil(question.pencil, question.k, question.flexible, self.options, start)
        if answer.doubts:
            self.doubts[ridge, fold] = " ".join(answer.doubts)
        return answer.vectors

    def _score(
        self, fits: dict[Ridge, PerView], fold: int, rows: Rows, pencil: Pencil, held_out: HeldOut
    ) -> None:
        model = self.models[next(iter(fits))]
        scores = self.judge._held_out_scores(model, rows, pencil, list(fits.values()), held_out)
        for ridge, score in zip(fits, scores, strict=True):
            self.scores[ridge][fold] = score
