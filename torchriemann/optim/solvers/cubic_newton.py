"""Riemannian Newton with adaptive cubic regularisation (Agarwal, Boumal, Bullins and Cartis)."""

from typing import Any

import numpy as np

from ..._checks import check_int
from ...tangent.evaluation import Evaluation
from ...tangent.lanczos import Lanczos
from ..inner.cubic_model import CubicModel
from ..inner.truncated_cg import LONG_SOLVE
from ..state import CubicState, Params
from .base import inner_goal
from .cubic import Cubic

# The cubic term stands for the model's error. So a long solve ends once its residual is this share of
# that term's gradient, and that share of the cost's at most.
CUBIC_SHARE, MOST_LEFT = 0.5, 0.9


class CubicNewton(Cubic[CubicState]):
    """Newton's method on manifolds, with adaptive cubic regularisation.

    Choose it for a smooth cost with many saddle points. Each iteration minimises the quadratic model plus
    ``sigma * |u|^3 / 6`` over a Krylov space that grows as needed, and raises ``sigma`` until the step
    lowers the cost.

    Args:
        params: The tensors to optimize, or dicts that define groups of them. Each moves on its own
            manifold, and a plain tensor is Euclidean.
        sigma: The first regularisation; by default it is taken from the gradient and the point.
        adaptive: False keeps ``sigma`` as given, and takes every step without a test. The cost then falls
            only if ``sigma`` is above the rate at which the Hessian changes.
        max_inner: A bound on the Hessian products, and so the stored vectors, of one iteration.
        weight_decay: Adds ``weight_decay * |x|^2 / 2`` to the cost. It may differ between groups.
        maximize: Raise the loss instead of lowering it.
        distributed: Whether the cost is the mean of the losses of all ranks of the default process
            group. By default it is so only if the closure runs a ``DistributedDataParallel`` module,
            and then over that module's group.

    Example:
        It leaves a saddle point, where the gradient is zero.

        >>> import torch
        >>> import torchriemann as tr
        >>> A = torch.diag(torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64))
        >>> x = tr.ManifoldParameter(torch.tensor([0.0, 1.0, 0.0], dtype=A.dtype), tr.Sphere())
        >>> optimizer = tr.optim.CubicNewton([x])
        >>> losses = [optimizer.step(lambda: x @ A @ x).item() for _ in range(10)]
        >>> losses[0], round(losses[-1], 6)
        (2.0, 1.0)

    Source:
        Agarwal, Boumal, Bullins and Cartis, *Adaptive Regularization with Cubics on Manifolds*, 2021.

    See Also:
        :class:`~torchriemann.optim.NystromCubicNewton` works in a random subspace instead.
        :func:`~torchriemann.minimize` with ``method="cubic"`` runs this method until it has converged.
    """

    def __init__(
        self,
        params: Params,
        *,
        sigma: float | None = None,
        adaptive: bool = True,
        max_inner: int = 200,
        weight_decay: float = 0.0,
        maximize: bool = False,
        distributed: bool | None = None,
    ) -> None:
        options = {"sigma": sigma, "adaptive": adaptive, "max_inner": max_inner}
        super().__init__(params, options, weight_decay, maximize, distributed)

    def _check_options(self, options: dict[str, Any]) -> None:
        super()._check_options(options)
        check_int("max_inner", options["max_inner"])

    def _iterate(self, current: Evaluation, state: CubicState, tol: float) -> Evaluation:
        process = Lanczos(current, current.hessian, current.grad, is_loose=True)
        limit = self.options["max_inner"]
        goal = inner_goal(current, state, kappa=0.1, theta=1.0, tol=tol)
        while not process.exhausted and len(process) < limit:
            # Growing by a quarter at a time keeps the number of dense solves logarithmic.
            process.grow_to(min(limit, len(process) + 1 + len(process) // 4))
            gradient = current.grad_norm * np.eye(len(process))[0]  # it is along the first Lanczos vector
            model = CubicModel(process.core, gradient)
            sigma = self._sigma(current, state)
            coordinates, _ = model.minimise(sigma)
            # All that is left of the model's gradient lies outside the space.
            residual = process.leak * abs(coordinates[-1])
            cubic_pull = sigma * float(coordinates @ coordinates) / 2
            is_within_error = residual <= min(CUBIC_SHARE * cubic_pull, MOST_LEFT * current.grad_norm)
            if residual <= goal or (len(process) >= LONG_SOLVE and is_within_error):
                break
        reached, step = current, None
        if len(process):
            reached, step = self._descend(current, state, process.combined, model)
        state["stalled"] = step is None
        return reached
