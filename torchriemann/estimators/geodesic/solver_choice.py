"""What PGA's options mean for its solvers: which one runs, how large its sketch is, and whether it fits."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Generator, Tensor

from ... import _memory
from ..._checks import check_choice, check_int, warn_unused
from ...tangent.space import Space
from . import principal
from .charts import Chart
from .points import Points
from .quota import Quota, count_or_share

SOLVERS = ("auto", "exact", "nystrom")
# For a share, a sketch starts as it would for this many components: thinner blocks multiply slowly.
FIRST_GUESS = 10


@dataclass(frozen=True)
class SolverChoice:
    """PGA's options of the same names, once they have been checked."""

    solver: str
    fewest: int  # n_components if that is a count, and else 1
    share: float | None  # n_components if that is a share
    sketch_size: int | None
    power_steps: int

    @classmethod
    def checked(cls, solver: Any, n_components: Any, sketch_size: Any, power_steps: Any) -> Self:
        check_choice("solver", solver, SOLVERS)
        fewest, share = count_or_share(n_components)
        if sketch_size is not None:
            sketch_size = check_int("sketch_size", sketch_size, minimum=fewest)
        power_steps = check_int("power_steps", power_steps, minimum=0)
        if power_steps > 0 and solver != "nystrom":
            raise ValueError("power_steps needs solver='nystrom'; the others converge by themselves.")
        return cls(solver, fewest, share, sketch_size, power_steps)

    @property
    def size(self) -> int:
        """The directions that a sketch starts with. One that is not iterated needs more of them."""
        if self.sketch_size is not None:
            return self.sketch_size
        k = self.fewest if self.share is None else FIRST_GUESS
        return principal.ample_size(k) if self.solver == "nystrom" else k + principal.SPARE_DIRECTIONS

    def require_memory(self, chart: Chart, points: Points, *, seeks_mean: bool) -> None:
        """Refuse, before any work is done, a fit that would run out of memory."""
        count, width = len(points), chart.width(points)
        for_mean = chart.copies_for_mean * count * points.size if seeks_mean else 0
        for_rows = count * width
        for_sketch = principal.sketch_memory(count, width, self.size)
        if for_sketch > max(for_mean, for_rows):
            remedy = "Lower n_components or sketch_size."
        else:
            remedy = "Fit to fewer points, and transform the rest."
        # The mean's copies are freed before a sketch is drawn.
        _memory.require(max(for_mean, for_rows + for_sketch), points.like, f"PGA of {count} points", remedy)
        if self.solver == "exact":
            principal.require_exact(count, width, points.like, beside=for_rows)

    def solve(
        self, space: Space, rows: Tensor, total: float, generator: Generator | None
    ) -> tuple[principal.Principal, str]:
        """The principal directions of rows whose squares sum to ``total``, and the solver that found them."""
        if self.share is None or total == 0:  # no count explains a share of nothing
            quota = Quota(self.fewest)
        else:
            quota = Quota(min(len(rows), space.dim), self.share * total)
        size = self.size
        has_own_size = self.sketch_size is not None
        if self.solver == "nystrom":
            return principal.from_one_sketch(space, rows, quota, size, self.power_steps, generator), "nystrom"
        if self.solver == "auto":
            steps = principal.krylov_steps(rows, space.dim, size, insist=has_own_size)
            found = principal.krylov(space, rows, quota, size, steps, generator) if steps else None
            if found is not None:
                return found, "nystrom"
            why_no_sketch = "the sketch converged so slowly that solver='auto' turned to 'exact'"
        else:
            why_no_sketch = "solver='exact' has no sketch"
        if has_own_size:
            warn_unused("sketch_size", size, why_no_sketch)
        return principal.exact(space, rows, quota), "exact"
