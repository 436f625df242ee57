"""Randomized Nyström cubic Newton: Algorithm 1 of "Nyström Approximation on Manifolds"."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from ..._checks import check_real
from ...linalg.spectrum import sym
from ...tangent.evaluation import Evaluation
from ...tangent.lanczos import in_span, require_finite_curvature
from ..inner.cubic_model import CubicModel
from ..inner.line_search import first_length, line_search
from ..inner.sketching import check_sketch_options, current_frame, sketch_options
from ..state import CubicState, NystromCubicState, Params
from .cubic import Cubic, Span

# A sketch may rest only if the manifold has this many dimensions for each of its vectors.
SPARSE_SKETCH = 100
# It does if it has held less than this share of a step's square.
IDLE_SHARE = 0.01
# It returns once the count of steps has grown by this factor, and by so many at least.
REST_GROWTH, SHORTEST_REST = 4, 50


class NystromCubicNewton(Cubic[NystromCubicState]):
    """Cubic-regularised Newton steps within a random subspace of the tangent space.

    Choose it where Hessian products are much cheaper in a batch than one by one. Each iteration forms one
    batch of them, and minimises the cubic model exactly within the subspace.

    Args:
        params: The tensors to optimize, or dicts that define groups of them. Each moves on its own
            manifold, and a plain tensor is Euclidean.
        sketch_size: The subspace's dimension, cut to the manifold's.
        sketch: ``"haar"``, ``"gaussian"``, ``"coordinate"`` or ``"khatri-rao"``, as for
            :func:`~torchriemann.tangent.sketch`; or ``"cyclic"``, which takes the coordinates in turn.
        refresh: The sketch is drawn every so many steps, and transported in between.
        augment: Add the gradient and the last step to the subspace. Without them, which is the printed
            algorithm, a step gains only about ``sketch_size / dimension`` of what it could. With them, a
            sketch that has held under 1% of a step, and of the dimensions, rests: the next steps use those
            two alone, until the count of steps has grown fourfold and by 50 at least.
        sigma: The first regularisation; by default it is taken from the gradient and the point.
        adaptive: False keeps ``sigma`` as given, and takes every step without a test. The cost then falls
            only if ``sigma`` is above the rate at which the Hessian changes.
        ridge: Take Newton's step in the subspace instead of the cubic one, with this number added to its
            curvatures; 0 gives the plain step. Negative curvatures count as positive, and a step that does
            not lower the cost is shortened.
        generator: Gives the seed of all random draws, once; by default torch's global generator does.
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
        >>> optimizer = tr.optim.NystromCubicNewton([x], sketch_size=2)
        >>> for _ in range(12):
        ...     loss = optimizer.step(lambda: x @ A @ x)
        >>> round(loss.item(), 4)  # the least eigenvalue
        1.0

    Source:
        *Nyström Approximation on Manifolds*, arXiv:2605.14933, Algorithm 1 and equation (20).

    See Also:
        :class:`~torchriemann.optim.CubicNewton` works in a Krylov space instead.
        :func:`~torchriemann.minimize` with ``method="nystrom-cubic"`` runs this method until it has
        converged.
    """

    later_options: ClassVar[dict[str, Any]] = {**Cubic.later_options, "ridge": None}

    def __init__(
        self,
        params: Params,
        sketch_size: int = 20,
        sketch: str = "haar",
        refresh: int = 1,
        augment: bool = True,
        *,
        sigma: float | None = None,
        adaptive: bool = True,
        ridge: float | None = None,
        generator: Generator | None = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        distributed: bool | None = None,
    ) -> None:
        options = sketch_options(sketch_size, sketch, refresh, generator)
        options |= {"augment": augment, "sigma": sigma, "adaptive": adaptive, "ridge": ridge}
        super().__init__(params, options, weight_decay, maximize, distributed)

    def _check_options(self, options: dict[str, Any]) -> None:
        super()._check_options(options)
        check_sketch_options(options)
        if options["ridge"] is not None:
            check_real("ridge", options["ridge"])
            if options["sigma"] is not None:
                raise ValueError("ridge replaces the cubic term, whose weight is sigma. Give only one.")

    @property
    def sets_own_scale(self) -> bool:
        return super().sets_own_scale and not self.options["ridge"]

    def _iterate(self, current: Evaluation, state: NystromCubicState, tol: float) -> Evaluation:
        augment = self.options["augment"]
        is_resting = augment and state.get("step", 0) < state.get("rests_until", 0)
        rows = orthonormal = current.flat.new_empty(0, current.product.size)
        if not is_resting:
            frame = current_frame(current, state, self.options)
            # A Gaussian sketch keeps its own vectors, scaled to about unit length.
            orthonormal = frame.rows
            rows = frame.rows if frame.radial is None else frame.vectors / current.dim**0.5
        sketched = len(rows)
        if augment:
            extra = [current.grad]
            if "last" in state:
                extra.append(state.pop("last"))
            tangents = current.product.proju(current.x, torch.stack(extra))
            added = current.extension(orthonormal, tangents)
            rows = torch.cat([rows, added]) if sketched else added

        lowered = current.lower(rows)
        core = sym(lowered @ current.hessian_rows(rows).mT)
        gradient = lowered @ current.grad
        require_finite_curvature(float(core.sum()))
        model = CubicModel(core.cpu().double().numpy(), gradient.cpu().double().numpy())
        descend = self._descend if self.options["ridge"] is None else self._newton_step
        reached, step = descend(current, state, partial(in_span, rows), model)
        if augment and sketched and step is not None and current.dim >= SPARSE_SKETCH * sketched:
            _rest_if_idle(current, state, orthonormal, step)
        if step is None and is_resting:
            del state["rests_until"]  # the sketch may find a way on
        elif step is None:
            # If the subspace lacks the gradient, another one may still do.
            state["stalled"] = augment or len(rows) >= current.dim
        elif augment:
            state["last"] = current.product.transp(current.x, reached.x, step)
        return reached

    def _newton_step(
        self, current: Evaluation, state: CubicState, span: Span, model: CubicModel
    ) -> tuple[Evaluation, Tensor | None]:
        """The paper's equation (20), with the same results as ``_descend``."""
        coordinates, unanswered = model.newton_step(self.options["ridge"] / current.unit, current.product.eps)
        direction, length = span(coordinates), 1.0
        if unanswered @ unanswered > model.h @ model.h / 2:  # the cost falls mostly where it is linear
            direction = span(-unanswered)
            length = first_length(current, direction)
        slope = current.inner(current.grad, direction)
        if not slope < 0:
            return current, None
        step = line_search(current, direction, slope, length, None, state["peak"], second_order=True)
        return (current, None) if step is None else (step.end, step.length * direction)


def _rest_if_idle(current: Evaluation, state: NystromCubicState, frame: Tensor, step: Tensor) -> None:
    """The rests lengthen, so that an idle sketch takes an ever smaller share of the work."""
    within = float(current.gram(step[None], frame).square().sum())
    if within < IDLE_SHARE * current.inner(step, step):
        steps = state.get("step", 0)
        state["rests_until"] = max(REST_GROWTH * steps, steps + SHORTEST_REST)
        for name in ("frame", "radial", "frame_point"):
            state.pop(name, None)  # type: ignore[misc]
