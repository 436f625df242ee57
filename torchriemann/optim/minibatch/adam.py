"""Riemannian Adam (Bécigneul and Ganea): one adaptive step size for each point of a batch."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from ..._checks import check_real
from ...kernels import frames
from ...kernels.spheres import SphereRule
from ...manifolds import SpecialOrthogonal, Stiefel, adapters
from ..state import AdamState, Group, Params
from .base import Minibatch
from .batch import StepBatch, step_count
from .moves import retract_and_carry, riemannian_gradient
from .sphere_move import SphereMove, arrays_in_place


class RiemannianAdam(Minibatch[AdamState]):
    """Adam on manifolds, with one step size for each point.

    Use it as you would ``torch.optim.Adam``, which it equals on plain parameters; it equals ``AdamW`` with
    ``decoupled_weight_decay``, and ``SparseAdam`` on sparse gradients. On a curved manifold each point of a
    batch has one adaptive step size, not each entry, and the mean gradient is transported with the point.
    So a whole matrix moves by about ``lr`` a step, and needs a larger rate than under torch's Adam.
    Half-precision parameters step from a float32 copy.

    Args:
        params: The tensors to optimize, or dicts that define groups of them. Each moves on its own
            manifold, and a plain tensor is Euclidean.
        lr: The step size.
        betas: The decay rates, each in [0, 1), of the running means of the gradient and of its square.
        eps: Added to the root of the mean square, before dividing by it.
        weight_decay: Adds this multiple of the parameter to its Euclidean gradient. On
            :class:`~torchriemann.FixedRank` and :class:`~torchriemann.CP` it is the factors' product that
            decays, and not they themselves.
        amsgrad: Divide by the largest mean square so far, instead of the latest.
        stabilize: Project onto the manifold every so many steps; by default never. This package's manifolds
            need none.
        maximize: Raise the loss instead of lowering it.
        decoupled_weight_decay: Shrink the point along the manifold, instead of adding to the gradient.
        check_finite: Refuse a step if the loss, a gradient or a new value is NaN or infinite. On a GPU
            this waits for the device once a step.
        replicated: End every step by copying rank 0's parameters to the other ranks of the default process
            group, if there is one. Use it under ``DistributedDataParallel`` if the ranks differ in threads
            or processor, since replicas that round differently drift apart. It may differ between groups.

    Example:
        A weight stays orthonormal while it is trained beside a plain bias.

        >>> import torch
        >>> import torchriemann as tr
        >>> W = tr.ManifoldParameter(torch.eye(5, 2), tr.Stiefel())
        >>> b = torch.zeros(2, requires_grad=True)
        >>> optimizer = tr.optim.RiemannianAdam([W, b], lr=0.05)
        >>> for batch in torch.randn(20, 16, 5):
        ...     optimizer.zero_grad()
        ...     (batch @ W + b - batch[:, 3:]).square().mean().backward()
        ...     optimizer.step()
        >>> torch.allclose(W.T @ W, torch.eye(2), atol=1e-4)
        True

    Source:
        Bécigneul and Ganea, *Riemannian Adaptive Optimization Methods*, 2019.

    See Also:
        :func:`~torchriemann.optim.constrained` keeps a step size for each entry.
        :class:`~torchriemann.optim.RiemannianSGD` keeps less state. :func:`~torchriemann.minimize` is for a
        cost that is the same at every call.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        stabilize: int | None = None,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
        check_finite: bool = True,
        replicated: bool = False,
    ) -> None:
        options: Group = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "stabilize": stabilize,
            "maximize": maximize,
            "check_finite": check_finite,
            "decoupled_weight_decay": decoupled_weight_decay,
            "replicated": replicated,
        }
        super().__init__(params, options)

    def _check_options(self, group: Group) -> None:
        check_real("eps", group["eps"])
        if len(group["betas"]) != 2:
            raise ValueError(f"betas must be a pair, got {group['betas']!r}.")
        for beta in group["betas"]:
            check_real("each of betas", beta, below=1)

    def _moves_rows_only(self, group: Group) -> bool:
        return True

    def _move(self, batch: StepBatch, x: Tensor, egrad: Tensor, state: AdamState, group: Group) -> Tensor:
        is_plain = not group["amsgrad"] and group["stabilize"] is None
        if (
            is_plain
            and type(batch.manifold) in (Stiefel, SpecialOrthogonal)
            and frames.has_adam_step(x, egrad)
        ):
            return _move_small_frames(batch, x, egrad, state, group)
        grad = riemannian_gradient(batch, x, egrad, group)
        mean = _running_mean(state.get("exp_avg"), grad, float(group["betas"][0]))
        u = mean * _multiples(batch, adapters.component_squares(batch.manifold, x, grad), state, group)
        y, state["exp_avg"] = retract_and_carry(batch, x, u, mean, group)
        return y

    def _move_in_place(
        self, batch: StepBatch, x: Tensor, egrad: Tensor, state: AdamState, group: Group
    ) -> SphereMove | None:
        if arrays_in_place(batch, x, egrad) is None:
            return None
        mean = state["exp_avg"] if "exp_avg" in state else torch.zeros_like(x)
        if (arrays := arrays_in_place(batch, x, egrad, mean)) is None:
            return None
        # Weight decay pulls across a sphere, and so does nothing.
        beta1, state["exp_avg"] = float(group["betas"][0]), mean
        rule = SphereRule(sign=-1.0 if group["maximize"] else 1.0, keep=beta1, gain=1 - beta1)
        move = SphereMove(arrays, rule, batch.manifold.radius)
        return move.aim(_multiples(batch, move.energy.view(*x.shape[:-1], 1), state, group).flatten())

    def _step_plain(self, params: list[Any], group: Group) -> None:
        names = ["exp_avg", "exp_avg_sq"]
        if group["amsgrad"]:
            names.append("max_exp_avg_sq")
        states = [self.state[p] for p in params]
        for p, state in zip(params, states, strict=True):
            for name in names:
                if name not in state:
                    state[name] = torch.zeros_like(p)
        adam(
            params,
            grads=[p.grad for p in params],
            exp_avgs=[state["exp_avg"] for state in states],
            exp_avg_sqs=[state["exp_avg_sq"] for state in states],
            max_exp_avg_sqs=[state["max_exp_avg_sq"] for state in states] if group["amsgrad"] else [],
            state_steps=[step_count(state) for state in states],
            has_complex=any(map(torch.is_complex, params)),
            lr=group["lr"],
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            eps=group["eps"],
            weight_decay=group["weight_decay"],
            decoupled_weight_decay=group["decoupled_weight_decay"],
            amsgrad=group["amsgrad"],
            maximize=group["maximize"],
        )


def _move_small_frames(batch: StepBatch, x: Tensor, egrad: Tensor, state: AdamState, group: Group) -> Tensor:
    """The same step, by one kernel. Weight decay pulls across these manifolds, and so does nothing."""
    mean = state["exp_avg"] if "exp_avg" in state else torch.zeros_like(x)
    square = state["exp_avg_sq"] if "exp_avg_sq" in state else x.new_zeros(x.shape[:-2])
    beta1, beta2 = map(float, group["betas"])
    rule = frames.FrameRule(-1.0 if group["maximize"] else 1.0, beta1, beta2, *_rate_and_eps(batch, group))
    is_polar = batch.manifold.retraction != "qr"
    y, state["exp_avg"], state["exp_avg_sq"] = frames.adam_step(x, egrad, mean, square, rule, is_polar)
    return y


def _multiples(batch: StepBatch, grad_square: Tensor, state: AdamState, group: Group) -> Tensor:
    """The multiple of its mean gradient by which each point steps. The mean squares in ``state`` advance."""
    square = state["exp_avg_sq"] = _running_mean(
        state.get("exp_avg_sq"), grad_square, float(group["betas"][1])
    )
    if group["amsgrad"]:
        square = state["max_exp_avg_sq"] = torch.maximum(state.get("max_exp_avg_sq", square), square)
    rate, eps = _rate_and_eps(batch, group)
    root = square.clamp_min(0).sqrt_().add_(eps)  # rounding can make a square in a metric negative
    return root.reciprocal_().mul_(-rate)


def _rate_and_eps(batch: StepBatch, group: Group) -> tuple[float, float]:
    """Both means start from zero. Their bias is corrected in these, which saves passes over the tensors."""
    beta1, beta2 = map(float, group["betas"])
    mean_bias = 1 - beta1**batch.step
    root_bias = (1 - beta2**batch.step) ** 0.5
    # Adam adds eps to the corrected root, and SparseAdam to the uncorrected one.
    eps = group["eps"] * root_bias if batch.rows is None else group["eps"]
    return float(group["lr"]) * root_bias / mean_bias, float(eps)


def _running_mean(mean: Tensor | None, value: Tensor, beta: float) -> Tensor:
    """``beta * mean + (1 - beta) * value``, where a mean that has not begun is zero."""
    return value * (1 - beta) if mean is None else mean.lerp(value, 1 - beta)
