"""Moments of rows that arrive in pieces, merged by Chan's update so that large means cost nothing."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .labels import merged_classes, places_in
from .rows import RowSource
from .views import View


class Batch(NamedTuple):
    """Some rows: their views, and for labelled rows the sorted classes and each row's place among them."""

    views: list[View]
    classes: np.ndarray
    labels: Tensor | None


def unreadable(start: int, stop: int) -> None:
    raise NotImplementedError("These rows are summarised, and cannot be read by position.")


@dataclass(frozen=True)
class Running:
    """The views' columns side by side. Pickled estimators hold this class, so its fields must stay.

    Class means are ``anchor + deviation``. ``scatter`` sums squares about them, and ``gram``, if kept,
    products. ``stored`` counts each column's sparse entries.
    """

    views: list[View]
    classes: np.ndarray
    counts: Tensor
    anchor: Tensor
    deviation: Tensor
    scatter: Tensor
    stored: Tensor
    gram: Tensor | None

    @classmethod
    def of(cls, batch: Batch, device: torch.device | None, with_gram: bool) -> "Running":
        source = RowSource(batch.views, batch.labels, device)
        moments = source.measure(center=True)
        anchor, deviation, scatter = (
            torch.cat([getattr(m, n) for m in moments], -1) for n in ("anchor", "deviation", "scatter")
        )
        which = range(len(batch.views))
        stored = torch.cat([source.stored_counts(i) for i in which])
        gram = source.gram_matrix(which, torch.ones_like(scatter), scatter.dtype) if with_gram else None
        views = [replace(view, read=unreadable) for view in batch.views]  # type: ignore[arg-type]
        return cls(views, batch.classes, source.counts, anchor, deviation, scatter, stored, gram)

    def to(self, device: torch.device) -> "Running":
        moved: dict[str, Any] = {n: t.to(device) for n, t in vars(self).items() if isinstance(t, Tensor)}
        return replace(self, **moved)

    def gaps_to(self, whole: "Running") -> Tensor:
        """Rows whose Gram matrix moves these moments' scatter to be about the means of ``whole``."""
        places = places_in(whole.classes, self.classes, self.counts.device)
        gaps = (self.anchor - whole.anchor[places]) + (self.deviation - whole.deviation[places])
        return gaps * self.counts.sqrt()[:, None]

    def merged(self, other: "Running") -> "Running":
        other, views = other.to(self.counts.device), list(map(_merged_view, self.views, other.views))
        classes = merged_classes(self.classes, other.classes)
        parts = [(part, places_in(classes, part.classes, self.counts.device)) for part in (other, self)]
        counts, anchor = (
            self.counts.new_zeros(len(classes)),
            self.anchor.new_zeros(len(classes), len(self.scatter)),
        )
        for part, places in parts:
            counts[places] += part.counts
            anchor[places] = part.anchor
        deviation = torch.zeros_like(anchor)
        for part, places in parts:
            deviation[places] += ((part.anchor - anchor[places]) + part.deviation) * (
                part.counts / counts[places]
            )[:, None]
        whole = Running(
            views, classes, counts, anchor, deviation, self.scatter, self.stored + other.stored, None
        )
        gaps = torch.cat([self.gaps_to(whole), other.gaps_to(whole)])
        gram = (
            None
            if self.gram is None or other.gram is None
            else (self.gram + other.gram).addmm_(gaps.mT, gaps)
        )
        return replace(whole, scatter=self.scatter + other.scatter + gaps.square().sum(0), gram=gram)


def check_width(known: View, view: View) -> None:
    if view.width != known.width:
        raise ValueError(
            f"{view.name} has {view.width} features here, but {known.width} elsewhere. "
            "Every batch and every rank needs the same columns."
        )


def _merged_view(first: View, second: View) -> View:
    check_width(first, second)
    sums = {"height": first.height + second.height, "stored": first.stored + second.stored}
    kinds = {"sparse": first.sparse and second.sparse, "resident": first.resident and second.resident}
    return replace(first, **sums, **kinds, dtype=min(first.dtype, second.dtype, key=lambda t: t.itemsize))  # type: ignore[arg-type]
