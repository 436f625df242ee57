"""Muon on manifolds: steps whose singular values are all about the learning rate."""

import geoopt
from torch import Tensor

from ..._checks import check_int, check_real
from ...linalg.polar import msign
from ...manifolds import Sphere, adapters
from ...manifolds.frames import Frames
from ..state import Group, Params, SGDState
from .base import Minibatch
from .batch import StepBatch
from .moves import retract_and_carry, riemannian_gradient

SPHERES = Sphere, geoopt.Sphere
FRAMES = Frames, geoopt.Stiefel


class RiemannianMuon(Minibatch[SGDState]):
    """Muon for weights on Stiefel manifolds and spheres: the momentum is orthogonalised before each step.

    The momentum is tangent, and is transported with the point. :func:`~torchriemann.linalg.msign` evens out
    its singular values, and the tangent part of the result is the step. So ``lr`` is about an angle, whatever
    the size of the weight or of its gradient:

    - A frame, on :class:`~torchriemann.Stiefel`, :class:`~torchriemann.Grassmann` or the rotations, turns by
      up to ``lr`` radians in each direction.
    - A parameter's points on a :class:`~torchriemann.Sphere` are the rows of one matrix, and each turns by
      about ``lr`` radians.
    - A plain parameter is flattened to ``(len(p), -1)``, and takes the step of ``torch.optim.Muon``: ``lr``
      times the root of its rows over its columns, if those are fewer. Embeddings and biases usually train
      better under Adam.

    Args:
        params: The tensors to optimize, or dicts that define groups of them.
        lr: The step size.
        momentum: The share of the last direction that is kept, in [0, 1).
        nesterov: Use Nesterov's momentum.
        weight_decay: Shrinks plain parameters by ``lr`` times this share. The others cannot shrink.
        steps: The Newton-Schulz steps of ``msign``.
        stabilize: Project onto the manifold every so many steps; by default never.
        maximize: Raise the loss instead of lowering it.
        check_finite: Refuse a step if the loss, a gradient or a new point is NaN or infinite. On a GPU this
            waits for the device once a step.
        replicated: As for :class:`~torchriemann.optim.RiemannianAdam`.

    Raises:
        ValueError: From ``step``, for a parameter on any other manifold.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> layer = tr.constrain(torch.nn.Linear(4, 8, bias=False), "weight", tr.Stiefel())
        >>> target = tr.Stiefel().random(8, 4)
        >>> optimizer = tr.optim.RiemannianMuon(layer.parameters(), lr=0.05, momentum=0.5)
        >>> for _ in range(100):
        ...     optimizer.zero_grad()
        ...     loss = (layer.weight - target).square().sum()
        ...     loss.backward()
        ...     optimizer.step()
        >>> loss.item() < 0.05, bool(tr.check_model(layer))
        (True, True)

    Source:
        Jordan and others, *Muon: An optimizer for hidden layers in neural networks*, 2024, and Bernstein,
        *Modular Manifolds*, 2025. The latter solves for the best tangent step, where this projects once. For
        square frames the two agree.

    See Also:
        :func:`~torchriemann.optim.constrained` keeps constraints under torch's own Muon.
    """

    _has_plain_step = _moves_points_apart = False

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 0.02,
        momentum: float = 0.95,
        nesterov: bool = True,
        weight_decay: float = 0.0,
        *,
        steps: int = 8,
        stabilize: int | None = None,
        maximize: bool = False,
        check_finite: bool = True,
        replicated: bool = False,
    ) -> None:
        options: Group = {
            "lr": lr,
            "momentum": momentum,
            "nesterov": nesterov,
            "weight_decay": weight_decay,
            "steps": steps,
            "stabilize": stabilize,
            "maximize": maximize,
            "check_finite": check_finite,
            "replicated": replicated,
        }
        super().__init__(params, options)

    def _check_options(self, group: Group) -> None:
        check_real("momentum", group["momentum"], below=1)
        check_int("steps", group["steps"])

    def _moves_rows_only(self, group: Group) -> bool:
        return False

    def _move(self, batch: StepBatch, x: Tensor, egrad: Tensor, state: SGDState, group: Group) -> Tensor:
        if not isinstance(batch.manifold, (*SPHERES, *FRAMES, geoopt.Euclidean)):
            raise ValueError(
                "RiemannianMuon moves frames, spheres and plain parameters, but one of params is on the "
                f"{batch.manifold.name} manifold. Give that to RiemannianAdam."
            )
        group = group | {"decoupled_weight_decay": True}
        grad = riemannian_gradient(batch, x, egrad, group)
        buffer = state.get("momentum_buffer")
        buffer = grad if buffer is None else grad.add(buffer, alpha=group["momentum"])
        direction = grad.add(buffer, alpha=group["momentum"]) if group["nesterov"] else buffer
        u = adapters.project(batch.manifold, x, _evened(batch, direction, group["steps"])) * -float(
            group["lr"]
        )
        y, state["momentum_buffer"] = retract_and_carry(batch, x, u, buffer, group)
        return y


def _evened(batch: StepBatch, direction: Tensor, steps: int) -> Tensor:
    """With its singular values made equal, and as long as a step of ``lr=1``."""
    if direction.numel() == 0:
        return direction
    if isinstance(batch.manifold, FRAMES):
        return msign(direction, steps)
    count, shape = len(batch.params), direction.shape[len(batch.params) > 1 :]
    if isinstance(batch.manifold, SPHERES):
        matrices = direction.reshape(count, -1, shape[-1])
    else:
        matrices = direction.reshape(count, shape[0] if shape else 1, -1)
    rows, columns = matrices.shape[-2:]
    size = getattr(batch.manifold, "radius", 1.0) * max(rows / columns, 1) ** 0.5
    return (size * msign(matrices, steps)).reshape(direction.shape)
