"""What CCA and LDA share: options, the run of a solver, and the form of their results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from torch import Tensor

from .. import _random
from .._checks import check_choice, check_int, check_real, warn_unconverged
from .._progress import progress_bar
from ..linalg.covariance import Covariances
from ..linalg.rows import RowSource
from ..linalg.views import View
from ..sketch.preconditioners import KINDS, SIZED
from .fitting import RowEstimator
from .solvers.monitor import Monitor
from .solvers.pencils import Blocks, Pencil, Underdetermined
from .solvers.planning import plan
from .solvers.solve import Solve

SOLVERS = ("auto", "direct", "lobpcg", "cg", "trust-region")


class IterationCount(int):
    """An integer that also iterates over itself: scikit-learn expects a list from anything named CCA."""

    def __iter__(self) -> Iterator[int]:
        yield int(self)


class PencilEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, RowEstimator):
    """The base of CCA and LDA. ``transform`` methods are wrapped by ``set_output`` as usual."""

    def _check_options(self) -> None:
        check_choice("solver", self.solver, SOLVERS)
        check_choice("preconditioner", self.preconditioner, ("auto", *KINDS))
        for name in ("sketch_size", "max_iter"):
            if getattr(self, name) is not None:
                check_int(name, getattr(self, name))
        if self.tol is not None:
            check_real("tol", self.tol)
        self._device()

    def _solve(
        self, pencil: Pencil, k: int, *, flexible: bool = False
    ) -> tuple[Tensor, Blocks, dict[str, Any]]:
        """The top eigenvalues, their vectors with a fixed sign, and the attributes that describe the run."""
        cov = pencil.cov
        precision = torch.finfo(result_dtype(cov.source.views)).eps
        working = torch.finfo(cov.like.dtype).eps
        tol = max(1e-12, precision / 100, 50 * working) if self.tol is None else self.tol
        size = self.sketch_size if self.preconditioner in ("auto", *SIZED) else None
        chosen = plan(cov, k, self.solver, self.preconditioner, size, tol)
        max_iter = self.max_iter or (200 if chosen.solver == "trust-region" else 2000)
        generator = _random.as_generator(self.random_state)
        ranks = cov.source.ranks
        if ranks is not None:  # ranks may differ in memory and in seeds, but must take the same steps
            chosen, seed = ranks.first((chosen, _random.draw_seed(generator)))
            generator = _random.seeded(seed)
        with progress_bar(self.verbose, f"{type(self).__name__} ({chosen.solver})") as report:
            monitor = Monitor(pencil, tol, report)
            solution, solver = Solve(pencil, k, flexible, monitor, max_iter, generator).run(chosen)
        if ranks is not None:
            found = ranks.first([part.cpu() for part in (solution.values, *solution.vectors)])
            values, *vectors = (part.to(cov.like) for part in found)
            solution = replace(solution, values=values, vectors=vectors)
        if not solution.converged and not cov.source.rereadable:
            warn_unconverged(
                f"One pass leaves an error of about {monitor.history[-1]['error']:.0e}"
                ": the data is ill-conditioned. Raise reg, or give fit_batches something to iterate again.",
                stacklevel=5,
            )
        elif not solution.converged:
            warn_unconverged(
                f"{type(self).__name__} did not converge in {solution.iterations} iterations of {solver!r}: "
                f"the estimated error is {monitor.history[-1]['error']:.1e}, and tol is {tol:.1e}. "
                "Raise max_iter, sketch_size or reg, or use solver='auto' and preconditioner='auto'.",
                stacklevel=6,
            )
        signs = fixed_signs(solution.vectors[0] * cov.diagonal[0].sqrt()[:, None])
        run = {"solver_": solver, "n_iter_": IterationCount(solution.iterations), "history_": monitor.history}
        run |= {"n_passes_": round(cov.source.passes), "converged_": solution.converged}
        return solution.values, [x * signs for x in solution.vectors], run

    def _scores(self, view: View, mean: Any, weights: Any) -> Tensor:
        """``(Z - mean) W``, in the working precision."""
        source = RowSource([view], device=self._device())
        source.offsets = [as_tensor(mean, source.like)[None]]
        scores = source.matmul(0, as_tensor(weights, source.like))
        if not scores.isfinite().all():
            raise ValueError(f"{view.name} contains NaN or infinity. Remove or impute those entries.")
        return scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def check_two_rows(source: RowSource) -> None:
    if source.height < 2:
        raise Underdetermined("X has 1 sample, but at least 2 are needed.")


def check_enough_rows(cov: Covariances, freedom: int) -> None:
    for i, view in enumerate(cov.source.views):
        if cov.regs[i] == 0 and cov.active(i) > freedom:
            raise Underdetermined(
                f"{view.name} has {cov.active(i)} varying features, but its {view.height} rows leave only "
                f"{freedom} degrees of freedom: at reg=0 the fit is ill-posed. Set reg > 0."
            )


def result_dtype(views: Sequence[View]) -> torch.dtype:
    return torch.float32 if all(view.dtype == torch.float32 for view in views) else torch.float64


def like_input(value: Tensor, view: View, dtype: torch.dtype | None = None) -> Any:
    """``value`` as a tensor on the input's device if that was a tensor, else as a NumPy array."""
    value = value.to(view.device, dtype or view.dtype).contiguous()
    return value if view.is_tensor else value.numpy()


def as_tensor(value: Any, like: Tensor) -> Tensor:
    return value.to(like) if isinstance(value, Tensor) else torch.tensor(value, device="cpu").to(like)


def fixed_signs(standardised: Tensor) -> Tensor:
    """Makes the largest standardised weight positive; among near ties, the first."""
    size = standardised.abs()
    first = (size >= 0.999 * size.amax(0)).int().argmax(0, keepdim=True)
    return torch.where(standardised.gather(0, first) < 0, -1, 1)
