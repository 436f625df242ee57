"""Carries out a plan: builds the preconditioner and the start, and runs the solver."""

from dataclasses import replace

import torch
from torch import Generator

from ...linalg.covariance import Covariances
from ...linalg.low_rank import WhitenedOperator
from ...linalg.operators import Operator
from ...linalg.rows import RowSource
from ...linalg.whitening import drop_null_part
from ...sketch import preconditioners
from ...sketch.model import Model, exact_model, sketched_model
from .class_solve import class_solve, pays_off
from .lobpcg import lobpcg, random_blocks
from .monitor import Monitor, Solution
from .pencils import Blocks, LDAPencil, ModelSolution, Pencil, RankError
from .planning import Plan
from .riemannian import riemannian
from .row_space import is_wide, reduce_view


class Solve:
    """One fit's search for the top ``k`` eigenpairs, or for as many as exist if ``k`` is ``flexible``."""

    def __init__(
        self,
        pencil: Pencil,
        k: int,
        flexible: bool,
        monitor: Monitor,
        max_iter: int,
        generator: Generator | None,
    ) -> None:
        self.pencil, self.cov, self.k, self.flexible = pencil, pencil.cov, k, flexible
        self.monitor, self.max_iter, self.generator = monitor, max_iter, generator

    def run(self, plan: Plan) -> tuple[Solution, str]:
        """The solution, and the name of the solver that gave it."""
        self._limit_to([self.cov.active(i) for i in self.cov.views])
        if plan.solver == "direct":
            return self._direct(), "direct"
        limit = min(self.max_iter, plan.patience or self.max_iter)
        model = self._model(plan)
        if model is None:
            solution = self._without_model(plan, None, limit)
        else:
            solution = self._with_model(plan.solver, model, self._solve_model(model), limit)
        if solution.converged or plan.patience is None or limit == self.max_iter:
            return solution, plan.solver
        # Close eigenvalues have made iterating cost as much as the dense solve.
        dense = self._direct()
        return replace(dense, iterations=solution.iterations + dense.iterations), "direct"

    def _limit_to(self, ranks: list[int]) -> None:
        for i, rank in enumerate(ranks):
            if rank < (1 if self.flexible else self.k):
                raise self.pencil.rank_error(self.k, i, rank)
            self.k = min(self.k, rank)

    def _model(self, plan: Plan) -> Model | None:
        cov = self.cov
        if plan.preconditioner == "exact":
            return exact_model(cov, cov.views, single=plan.single)
        if (
            plan.preconditioner != "sketch"
            or plan.size is None
            or plan.size < max(map(cov.active, cov.views))
        ):
            return None
        if plan.size >= cov.source.height:  # the data is its own best sketch
            return exact_model(cov, cov.views)
        return sketched_model(cov, cov.views, plan.size, self.generator)

    def _solve_model(self, model: Model) -> ModelSolution:
        self.pencil.check_null_space(model.whitenings[0].null)
        self._limit_to([w.basis.shape[1] for w in model.whitenings])
        found = self.pencil.solve_model(model, self.k)
        self.monitor.model, self.monitor.model_gap = model, float(found.values[-1]) - found.next_value
        return found

    def _with_model(self, solver: str, model: Model, found: ModelSolution, limit: int) -> Solution:
        bases = [w.basis for w in model.whitenings]

        def precondition(_: Blocks, whitened: Blocks) -> Blocks:
            return [basis @ c for basis, c in zip(bases, found.correct(whitened), strict=True)]

        if solver == "lobpcg":
            solution = lobpcg(self.pencil, found.vectors, precondition, self.monitor, limit, self.generator)
        else:
            metrics = [WhitenedOperator(basis) for basis in bases]
            solution = riemannian(
                self.pencil, found.vectors, metrics, solver, self.monitor, limit, self.generator
            )
        return self._least_norm(solution, model)

    def _without_model(self, plan: Plan, start: Blocks | None, limit: int) -> Solution:
        cov, pencil = self.cov, self.pencil
        metrics: list[Operator] = [
            preconditioners.build(cov, i, plan.preconditioner, plan.size, self.generator) for i in cov.views
        ]
        masks = [None if scale.all() else (scale > 0)[:, None] for scale in cov.scale]

        def masked(blocks: Blocks) -> Blocks:
            return [
                block if mask is None else block * mask for block, mask in zip(blocks, masks, strict=True)
            ]

        def precondition(residuals: Blocks, _: Blocks) -> Blocks:
            return masked([M.solve(r) for M, r in zip(metrics, residuals, strict=True)])

        spent = 0
        if start is None and plan.solver == "lobpcg" and limit > 1 and pays_off(pencil, self.k):
            assert isinstance(pencil, LDAPencil)
            found, spent = class_solve(pencil, self.k, metrics[0].solve, self.monitor, limit - 1)
            start = [found]
        start = masked(
            start or pencil.guess(metrics, self.k) or random_blocks(pencil, self.k, self.generator)
        )
        try:
            if plan.solver == "lobpcg":
                solution = lobpcg(pencil, start, precondition, self.monitor, limit - spent, self.generator)
            else:
                solution = riemannian(
                    pencil, start, metrics, plan.solver, self.monitor, limit, self.generator
                )
        except RankError as error:
            if not self.flexible or error.rank == 0:
                raise
            self.k = error.rank
            return self._without_model(plan, None, limit)
        pencil.check_solution(solution.values, solution.vectors)
        return replace(solution, vectors=masked(solution.vectors), iterations=solution.iterations + spent)

    def _direct(self) -> Solution:
        """A dense solve, refined by passes where forming the Gram matrix has cost it accuracy."""
        cov = self.cov
        self.monitor.model, self.monitor.model_gap = None, float("inf")
        if any(is_wide(cov, i) for i in cov.views):
            return self._direct_in_row_space()
        model = exact_model(cov, cov.views)
        found = self._solve_model(model)
        parts = zip(model.whitenings, cov.diagonal, found.vectors, strict=True)
        error = max(w.error * float((diagonal @ x.square()).max()) for w, diagonal, x in parts)
        enough = max(self.monitor.tol, torch.finfo(cov.like.dtype).eps ** 0.7)
        if cov.source.rereadable and (error > enough or any(w.repaired for w in model.whitenings)):
            return self._with_model("lobpcg", model, found, self.max_iter)
        self.monitor.record(found.values, error)
        return self._least_norm(Solution(found.values, found.vectors, error <= enough**0.5, 1), model)

    def _direct_in_row_space(self) -> Solution:
        cov = self.cov
        views, lifts = zip(*(reduce_view(cov, i) for i in cov.views), strict=True)
        small = Covariances(
            RowSource(views, cov.source.labels, cov.source.device), cov.regs, cov.divisor, cov.center
        )
        pencil, k = type(self.pencil)(small), min(self.k, *small.widths)
        quiet = Monitor(pencil, self.monitor.tol, lambda **figures: None)
        solution = Solve(pencil, k, self.flexible, quiet, self.max_iter, self.generator)._direct()
        pairs = zip(lifts, solution.vectors, strict=True)
        start = [torch.nn.functional.pad(lift(x), (0, self.k - x.shape[1])) for lift, x in pairs]
        # One pass checks the answer against the data itself; more follow only if it falls short.
        return self._without_model(Plan("lobpcg", "diagonal"), start, self.max_iter)

    def _least_norm(self, solution: Solution, model: Model) -> Solution:
        parts = zip(solution.vectors, model.whitenings, self.cov.diagonal, strict=True)
        return replace(solution, vectors=[drop_null_part(x, w.null, diagonal) for x, w, diagonal in parts])
