"""Riemannian limited-memory BFGS."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_int, check_real
from ...kernels.compiled import prefer_huge_pages
from ...tangent.evaluation import Evaluation
from ..inner.line_search import Step, first_length, line_search
from ..state import LBFGSState, Params
from .base import Solver

# The line search's flatness. A quasi-Newton step has about the right length, and is seldom refined. A step
# along the gradient has not, and sets the scale of those that follow.
QUASI_NEWTON_FLATNESS, GRADIENT_FLATNESS = 0.9, 0.5
# A pair is used only if the cosine between its step and its change of gradient exceeds this power of eps.
# Transport can spoil a pair's curvature, and such a pair would make the model indefinite.
LEAST_COSINE_POWER = 1 / 2
# On a CPU, a history with rows of this many entries is carried row by row, since it would leave the cache.
LONG_ROW = 2**16


class LBFGS(Solver[LBFGSState]):
    """Limited-memory BFGS on manifolds, with a strong Wolfe line search.

    Choose it for a smooth cost whose second derivatives are missing or expensive. It stores
    ``2 * history_size`` tangent vectors, and transports them to each new point as one batch. Unlike
    ``torch.optim.LBFGS``, it takes one iteration for each ``step(closure)``.

    Args:
        params: The tensors to optimize, or dicts that define groups of them. Each moves on its own
            manifold, and a plain tensor is Euclidean.
        lr: The first trial length of each line search, as a share of the quasi-Newton step.
        history_size: How many pairs of steps and gradient changes are kept.
        weight_decay: Adds ``weight_decay * |x|^2 / 2`` to the cost. It may differ between groups.
        maximize: Raise the loss instead of lowering it.
        distributed: Whether the cost is the mean of the losses of all ranks of the default process
            group. By default it is so only if the closure runs a ``DistributedDataParallel`` module,
            and then over that module's group.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> A = torch.diag(torch.arange(1.0, 6.0, dtype=torch.float64))
        >>> x = tr.ManifoldParameter(torch.ones(5, dtype=A.dtype) / 5**0.5, tr.Sphere())
        >>> optimizer = tr.optim.LBFGS([x])
        >>> for _ in range(12):
        ...     loss = optimizer.step(lambda: x @ A @ x)
        >>> round(loss.item(), 4)  # the least eigenvalue
        1.0

    Source:
        Huang, Gallivan and Absil, *A Broyden Class of Quasi-Newton Methods for Riemannian Optimization*,
        2015.

    See Also:
        :class:`~torchriemann.optim.ConjugateGradient` needs less memory. :func:`~torchriemann.minimize`
        with ``method="lbfgs"`` runs this method until it has converged.
    """

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        *,
        history_size: int = 10,
        weight_decay: float = 0.0,
        maximize: bool = False,
        distributed: bool | None = None,
    ) -> None:
        super().__init__(
            params, {"lr": lr, "history_size": history_size}, weight_decay, maximize, distributed
        )

    def _check_options(self, options: dict[str, Any]) -> None:
        check_real("lr", options["lr"], positive=True)
        check_int("history_size", options["history_size"])

    def _iterate(self, current: Evaluation, state: LBFGSState, tol: float) -> Evaluation:
        history = state.pop("history", None)
        lr = float(self.options["lr"])
        if lr == 0:  # the end of a schedule
            return current
        step = None
        if history is not None:
            direction = current.product.proju(current.x, _quasi_newton(current, history))
            slope = current.inner(current.grad, direction)
            if slope < 0:
                step = line_search(current, direction, slope, lr, QUASI_NEWTON_FLATNESS, state["peak"])
        if step is None:  # there is no history, or it has misled
            history = None
            direction, slope = -current.grad, -(current.grad_norm**2)
            length = lr * first_length(current, direction)
            step = line_search(current, direction, slope, length, GRADIENT_FLATNESS, state["peak"])
        if step is None:
            state["stalled"] = True
            return current
        state["history"] = self._history_after(step, current, history)
        return step.end

    def _history_after(self, step: Step, start: Evaluation, history: Tensor | None) -> Tensor:
        """The latest pairs, carried to the step's end, and the step's own pair."""
        product = start.product
        carry = partial(product.transp, start.x, step.end.x)
        kept = start.grad[None][:0]
        if history is not None:
            kept_pairs = min(len(history) // 2, self.options["history_size"] - 1)
            kept = history[len(history) - 2 * kept_pairs :]
        # A batch shares the work of preparing a transport, but an ambient metric has none to share.
        if product.size < LONG_ROW or not (kept.is_cpu and product.has_ambient_metric):
            moved = carry(torch.cat([kept, start.grad[None]]))
            return torch.cat([moved[:-1], step.length * step.direction[None], step.end.grad - moved[-1:]])
        rows = kept.new_empty(len(kept) + 2, product.size)
        prefer_huge_pages(rows)
        for row, vector in zip(rows[:-2], kept, strict=True):
            row.copy_(carry(vector))
        rows[-2], rows[-1] = step.length * step.direction, step.end.grad - carry(start.grad)
        return rows


def _quasi_newton(at: Evaluation, history: Tensor) -> Tensor:
    """The two-loop recursion over alternating steps and gradient changes, run on their Gram matrix."""
    lowered = at.lower(history)
    products = torch.cat([lowered @ history.mT, (lowered @ at.grad)[:, None]], dim=1)
    gram = products.cpu().double().numpy()
    # s and y number the rows of a step and of its change of gradient.
    least_cosine = at.product.eps**LEAST_COSINE_POWER
    all_pairs = [(s, s + 1) for s in range(0, len(history), 2)]
    pairs = [
        (s, y) for s, y in all_pairs if gram[s, y] > least_cosine * np.sqrt(abs(gram[s, s] * gram[y, y]))
    ]
    if not pairs:
        return torch.zeros_like(at.grad)

    # The direction is kept as its weights on the rows of the history and, last, on the gradient.
    weights = np.zeros(len(history) + 1)
    weights[-1] = -1
    alphas = {}
    for s, y in reversed(pairs):
        alphas[s] = gram[s] @ weights / gram[s, y]
        weights[y] -= alphas[s]
    s, y = pairs[-1]
    weights *= gram[s, y] / gram[y, y]  # the latest pair scales the first guess of the inverse Hessian
    for s, y in pairs:
        weights[s] += alphas[s] - gram[y] @ weights / gram[s, y]
    return torch.add(torch.from_numpy(weights[:-1]).to(history) @ history, at.grad, alpha=weights[-1])
