"""What a solved pencil hands back: the eigenpairs, how the solver ran, and any reasons to doubt it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from torch import Tensor

from ...data.covariance import Covariances
from ...linalg.signs import fixed_signs
from .monitor import Monitor, Solution
from .pencils import PerView, Underdetermined


@dataclass(frozen=True)
class Answer:
    """Descending eigenvalues and their vectors, with fixed signs. Without ``doubts`` they have converged.

    ``products`` holds what ``Pencil.apply`` gives for the vectors, if the solver knew that. For LDA,
    ``remainder`` is the sum of the later eigenvalues, if that was to be had.
    """

    values: Tensor
    vectors: PerView
    solver: str
    iterations: int
    history: list[dict[str, float]]
    doubts: list[str]
    products: tuple[PerView, PerView] | None = None
    remainder: float | None = None

    @classmethod
    def of(
        cls, solution: Solution, solver: str, monitor: Monitor, title: str, remainder: float | None = None
    ) -> "Answer":
        """Judge the ``solution`` that ``solver`` found for the estimator ``title``."""
        cov = monitor.cov
        monitor.pencil.check_resolved(solution.values, monitor.rounding)
        doubts, error_left = _distinct_doubts(cov), monitor.history[-1]["error"]
        if not solution.converged and not cov.source.rereadable:
            doubts.append(
                f"One pass leaves an error of about {error_left:.0e}: the data is ill-conditioned. Raise "
                "reg, or give fit_batches something to iterate again."
            )
        elif not solution.converged:
            doubts.append(
                f"{title} did not converge in {solution.iterations} iterations of {solver!r}: "
                f"the estimated error is {error_left:.1e}, and tol is {monitor.tol:.1e}. "
                "Raise max_iter, sketch_size or reg, or use solver='auto' and preconditioner='auto'."
            )
        signs = fixed_signs(solution.vectors[0] * cov.diagonal[0].sqrt()[:, None])
        vectors = [part * signs for part in solution.vectors]
        products = solution.products
        if products is not None:
            products = [part * signs for part in products[0]], [part * signs for part in products[1]]
        return cls(
            solution.values,
            vectors,
            solver,
            solution.iterations,
            monitor.history,
            doubts,
            products,
            remainder,
        )


@contextmanager
def doubts_as_causes(cov: Covariances) -> Iterator[None]:
    """A rank may be too low only because directions were left out, so the error tells of those first."""
    try:
        yield
    except Underdetermined as error:
        if not cov.doubts:
            raise
        raise Underdetermined(" ".join([*_distinct_doubts(cov), str(error)])) from None


def _distinct_doubts(cov: Covariances) -> list[str]:
    return list(dict.fromkeys(cov.doubts))
