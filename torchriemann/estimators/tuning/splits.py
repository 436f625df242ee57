"""Folds as users give them: a count, a splitter of scikit-learn's, or pairs of indices."""

from collections.abc import Collection, Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.model_selection import check_cv

from ... import _memory
from ..._checks import warn
from ...data.labels import as_numpy


class Split(NamedTuple):
    """The rows to fit and those to score, as ascending indices. A row may be named more than once."""

    train: np.ndarray
    test: np.ndarray


def check_cv_option(cv: Any) -> None:
    """Refuse a ``cv`` that gives folds for no data."""
    is_count = isinstance(cv, Integral) and int(cv) >= 2
    is_splitter = hasattr(cv, "split") and not isinstance(cv, str | type)
    if not (cv is None or is_count or is_splitter or _is_pairs(cv)):
        raise ValueError(
            "cv must be a count of at least 2 folds, a splitter such as KFold(5), or an iterable of "
            f"(train, test) indices, got {cv!r}."
        )


def make_splits(cv: Any, X: Any, y: Any, groups: Any, height: int, stratified: bool) -> list[Split]:
    """The folds that ``GridSearchCV`` would use for a classifier if ``stratified``, and else for others."""
    groups = as_numpy(groups)
    if groups is not None and (shape := np.shape(groups))[:1] != (height,):
        raise ValueError(f"groups must name the group of each of the {height} rows, got shape {shape}.")
    if groups is not None and not hasattr(cv, "split"):
        warn("groups is not used: only a splitter reads it. Set cv=GroupKFold(), or pass no groups.")
        groups = None
    pairs = cv if _is_pairs(cv) else check_cv(cv, y, classifier=stratified).split(X, y, groups)
    splits: list[Split] = []
    for fold, pair in enumerate(pairs):
        if not isinstance(pair, Collection) or len(pair) != 2:
            raise ValueError(f"cv must give pairs of (train, test) indices, but fold {fold} is {pair!r}.")
        splits.append(Split(*(_indices(part, height, fold) for part in pair)))
        if (count := len(splits)).bit_count() == 1:  # the next look comes after as many folds again
            like = torch.empty(0, dtype=torch.int64, device="cpu")
            _memory.require(count * height, like, f"Listing over {count} folds", "Give cv fewer folds.")
    if not splits:
        raise ValueError("cv gave no folds. A generator serves one fit only: pass a list or a splitter.")
    return splits


def among(splits: list[Split], counts: np.ndarray) -> list[Split]:
    """The ``splits`` of only those rows where the mask ``counts`` holds, which are numbered afresh."""
    places = counts.cumsum() - 1
    splits = [Split(*(places[part[counts[part]]] for part in split)) for split in splits]
    for fold, split in enumerate(splits):
        if min(map(len, split)) == 0:
            raise ValueError(
                f"sample_weight is zero for all rows that fold {fold} of cv fits, or for all that it scores. "
                "Remove the rows of weight zero before they are split."
            )
    return splits


def _is_pairs(cv: Any) -> bool:
    return isinstance(cv, Iterable) and not hasattr(cv, "split")


def _indices(given: Any, height: int, fold: int) -> np.ndarray:
    index = np.asarray(as_numpy(given))
    if index.dtype == bool and index.shape == (height,):
        index = np.flatnonzero(index)
    if index.size == 0:
        raise ValueError(f"Fold {fold} of cv has no rows to fit, or none to score. Give it some of each.")
    if index.ndim != 1 or index.dtype.kind not in "iu" or index.min() < -height or index.max() >= height:
        raise ValueError(
            f"Fold {fold} of cv does not name rows of X. Give each of its two parts as a vector of integers "
            f"below {height}, or as a mask of that length."
        )
    return np.sort(index.astype(np.int64) % height)
