"""The Riemannian trust-region method of Absil, Baker and Gallivan."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from torch import Generator, Tensor

from ... import _random
from ..._checks import check_int, check_real
from ...manifolds.product import Point, Product
from ...tangent.evaluation import Evaluation
from ..inner import nystrom_preconditioner
from ..inner.sketching import step_generator
from ..inner.trials import ACCEPTABLE_RATIO, GOOD_RATIO, POOR_RATIO, achieved_ratio, is_negligible
from ..inner.truncated_cg import SHRINKAGE, ModelStep, most_products, truncated_cg
from ..state import Params, TrustRegionState
from .base import Solver, inner_goal

DEFAULT_SKETCH_SIZE = 100


class TrustRegion(Solver[TrustRegionState]):
    """The Riemannian trust-region method, with truncated conjugate gradients.

    Choose it to minimise a smooth cost to high accuracy: near a minimum with a positive definite Hessian it
    converges quadratically. Each iteration minimises a quadratic model within a radius, and adapts the radius
    to how well the model predicted the cost. A rejected step counts as an iteration.

    Hessian products are exact, unless the closure calls ``backward`` or autograd cannot differentiate the
    cost twice: then they are differences of gradients.

    Args:
        params: The tensors to optimize, or dicts that define groups of them. Each moves on its own
            manifold, and a plain tensor is Euclidean.
        preconditioner: By default none. ``"nystrom"`` suits a Hessian with a few large eigenvalues; it is
            built once inner solves grow long, if two products show such a Hessian, and again when it stops
            helping. A function is a positive definite approximation of the inverse Hessian, called as
            ``P(u)`` or ``P(x, u)`` with tensors shaped like the parameter. With several parameters, ``x``,
            ``u`` and the result are lists.
        sketch_size: The Nyström preconditioner's rank, by default 100.
        radius: The first radius; by default it is taken from the cost's curvature.
        max_radius: A bound on every radius, the first included; by default there is none.
        max_inner: A bound on the Hessian products of one inner solve; by default about twice the number of
            entries in the parameters.
        kappa: An inner solve lowers its residual to this share at least, unless it has grown long and the
            model has nearly stopped falling. It lies strictly between 0 and 1.
        theta: It goes on to the share ``(100 |grad| / |first grad|) ** theta`` if that is less, which
            gives convergence of order ``min(1 + theta, 2)``.
        generator: Gives the Nyström preconditioner's seed, once; by default torch's global generator does.
        weight_decay: Adds ``weight_decay * |x|^2 / 2`` to the cost. It may differ between groups.
        maximize: Raise the loss instead of lowering it.
        distributed: Whether the cost is the mean of the losses of all ranks of the default process
            group. By default it is so only if the closure runs a ``DistributedDataParallel`` module,
            and then over that module's group.

    Raises:
        ValueError: If ``sketch_size`` or ``generator`` comes without ``preconditioner="nystrom"``.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> A = torch.diag(torch.arange(1.0, 6.0, dtype=torch.float64))
        >>> x = tr.ManifoldParameter(torch.ones(5, dtype=A.dtype) / 5**0.5, tr.Sphere())
        >>> optimizer = tr.optim.TrustRegion([x])
        >>> for _ in range(12):
        ...     loss = optimizer.step(lambda: x @ A @ x)
        >>> round(loss.item(), 8)  # the least eigenvalue
        1.0

    Source:
        Absil, Baker and Gallivan, *Trust-Region Methods on Riemannian Manifolds*, 2007.

    See Also:
        :class:`~torchriemann.optim.LBFGS` needs no second derivatives. :func:`~torchriemann.minimize` runs
        this method by default, until it has converged.
    """

    second_order = True

    def __init__(
        self,
        params: Params,
        preconditioner: Callable[..., Any] | str | None = None,
        sketch_size: int | None = None,
        *,
        radius: float | None = None,
        max_radius: float | None = None,
        max_inner: int | None = None,
        kappa: float = 0.2,
        theta: float = 1.0,
        generator: Generator | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        distributed: bool | None = None,
    ) -> None:
        sketched = preconditioner == "nystrom"
        if not (preconditioner is None or sketched or callable(preconditioner)):
            raise ValueError(f"preconditioner must be None, 'nystrom' or a function, got {preconditioner!r}.")
        if not sketched and (sketch_size is not None or generator is not None):
            raise ValueError("sketch_size and generator need preconditioner='nystrom'.")
        options = {
            "radius": radius,
            "max_radius": max_radius,
            "max_inner": max_inner,
            "sketch_size": sketch_size,
            "seed": _random.draw_seed(generator) if sketched else None,
            "kappa": kappa,
            "theta": theta,
        }
        super().__init__(params, options, weight_decay, maximize, distributed)
        self.preconditioner = preconditioner  # not an option, so that state dicts hold no code

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "preconditioner": self.preconditioner}

    @property
    def sets_own_scale(self) -> bool:
        return not callable(self.preconditioner) and self.options["max_radius"] is None

    @property
    def longest_step(self) -> float:
        return self.options["max_radius"] or math.inf

    def _check_options(self, options: dict[str, Any]) -> None:
        if options["sketch_size"] is not None:
            check_int("sketch_size", options["sketch_size"])
        for name in ("radius", "max_radius"):
            if options[name] is not None:
                check_real(name, options[name], positive=True)
        if options["max_inner"] is not None:
            check_int("max_inner", options["max_inner"])
        check_real("kappa", options["kappa"], positive=True, below=1)
        check_real("theta", options["theta"])

    def _iterate(self, current: Evaluation, state: TrustRegionState, tol: float) -> Evaluation:
        options, product = self.options, current.product
        max_radius = self.longest_step
        radius = state.get("radius") or options["radius"]
        model, current.prepared = current.prepared, None
        if not (isinstance(model, ModelStep) and model.radius == radius):
            model = truncated_cg(
                current,
                radius,
                goal=inner_goal(current, state, options["kappa"], options["theta"], tol),
                limit=options["max_inner"] or most_products(product.size),
                precondition=self._precondition(current, state),
                max_radius=max_radius,
                needs_gain=True,
            )
            if self.preconditioner == "nystrom":
                nystrom_preconditioner.record(state, model)
        if is_negligible(current, model.step):
            state["stalled"] = True
            state["radius"] = None
            return current
        allowed_share = product.step_limit(current.x, model.step)
        if allowed_share < 1:
            model = _shortened(current, model, allowed_share)

        trial, ratio = achieved_ratio(current, model.step, model.decrease, state["peak"])
        if ratio < POOR_RATIO:
            state["radius"] = SHRINKAGE * model.length  # from the step, since the radius may be far longer
            current.prepared = model.shorter  # which spares a solve if the next iteration starts here
        elif ratio > GOOD_RATIO and model.on_boundary:
            state["radius"] = min(2 * model.radius, max_radius)
        else:
            state["radius"] = model.radius
        return trial if ratio > ACCEPTABLE_RATIO else current

    def _precondition(self, at: Evaluation, state: TrustRegionState) -> Callable[[Tensor], Tensor] | None:
        if self.preconditioner is None:
            return None
        if isinstance(self.preconditioner, str):
            size = self.options["sketch_size"] or DEFAULT_SKETCH_SIZE
            seed = self.options["seed"] or 0  # a loaded state dict may be from a run without sketches
            return nystrom_preconditioner.prepare(at, state, size, step_generator(seed, state))
        return on_flat_vectors(self.preconditioner, at.product, at.x)


def on_flat_vectors(
    preconditioner: Callable[..., Any], product: Product, x: Point
) -> Callable[[Tensor], Tensor]:
    """The user's function, which takes a tensor or a list of them, as a map of flat tangent vectors."""
    single = len(x) == 1
    point = x[0] if single else list(x)
    leading_arguments = [] if _takes_one_argument(preconditioner) else [point]

    def apply(u: Tensor) -> Tensor:
        parts = product.split(u.clone())  # the function may overwrite its argument
        returned = preconditioner(*leading_arguments, parts[0] if single else parts)
        images = [returned] if single else returned
        if [getattr(image, "shape", None) for image in images] != product.shapes:
            raise ValueError("preconditioner must return tensors of the shapes it was given.")
        return product.proju(x, product.join(images))

    return apply


def _shortened(at: Evaluation, model: ModelStep, share: float) -> ModelStep:
    """The step cut to what the retraction can be trusted with."""
    slope = at.inner(at.grad, model.step)
    # The model's linear term shrinks with the share, and its quadratic term with the share's square.
    decrease = share * share * (model.decrease + slope) - share * slope
    length = share * model.length
    return model._replace(
        step=share * model.step, decrease=decrease, length=length, radius=length, on_boundary=True
    )


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(getattr(function, "forward", function)).bind(None)
    except (TypeError, ValueError):
        return False
    return True
