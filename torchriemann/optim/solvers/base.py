"""The base of the optimizers that evaluate the cost themselves."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ..._checks import check_real
from ..._collective import Ranks, is_running
from ..._precision import full_precision, with_callers_autocast
from ..._torch_internals import add_param_group
from ...manifolds.ledger import Ledger
from ...manifolds.product import Point
from ...tangent.accumulation import Accumulation
from ...tangent.closures import ClosureObjective
from ...tangent.evaluation import Evaluation
from ...tangent.lanczos import NonFiniteCurvature
from ...tangent.objective import Objective
from ...tangent.replica_detection import WatchedObjective
from ...tangent.replicas import Replicas, run_together
from ..inner.saddles import escape
from ..state import Params, SolverState

StateT = TypeVar("StateT", bound=SolverState)

# No inner solve is asked to lower its residual by more than this power of eps. Hessian products may be
# one-sided differences, which have only half of the digits.
LEAST_FORCING_POWER = 1 / 2
# Solves tighten only once the gradient has fallen by this factor. Before that, the model is seldom good
# enough to repay them.
NEWTON_ONSET = 100
# Keys of a parameter group that are no options: torch's own, its schedulers', and a label.
GROUP_KEYS = ("params", "param_names", "name", "initial_lr")


class Outcome(NamedTuple):
    """All that a step changes or returns."""

    loss: Tensor | None
    x: Point
    state: SolverState
    seed: int | None


class Solver(torch.optim.Optimizer, Generic[StateT]):
    """An optimizer that takes one iteration for each ``step(closure)``.

    All parameters move together, as one point on a product manifold, so parameter groups must agree
    on their options, except ``weight_decay``, which adds ``weight_decay |x|^2 / 2`` to the cost.
    The closure returns the loss, and need not call ``backward``; ``.grad`` is left
    as it was. A step that fails leaves parameters and state unchanged.

    With ``distributed=True`` the loss, gradient and Hessian products are averaged over the default
    process group, and sketches are shared. None does that if the closure runs a ``DistributedDataParallel``
    module, over that module's group. Ranks end each step with the same parameters, however they round.

    A subclass implements ``_check_options`` and ``_iterate``, and names the type of its state. That is a
    dict of numbers and of tensors that are never modified in place, so a shallow copy can undo a step.
    """

    keeps_constraints = True
    needs_closure = True  # and so can evaluate the cost at other points than the parameters
    second_order = False  # whether iterations take Hessian products
    leaves_saddles = False  # whether a small gradient is checked for negative curvature
    later_options: ClassVar[dict[str, Any]] = {}  # which a stored optimizer may lack, with their defaults
    per_group: tuple[str, ...] = ("weight_decay",)  # the options in which groups may differ

    def __init__(
        self,
        params: Params,
        options: dict[str, Any],
        weight_decay: float,
        maximize: bool,
        distributed: bool | None,
    ) -> None:
        self._accumulation = Accumulation()
        super().__init__(
            params,
            {**options, "weight_decay": weight_decay, "maximize": maximize, "distributed": distributed},
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_accumulation", Accumulation())
        self.defaults = {**self.later_options, **self.defaults}
        for group in self.param_groups:  # a state dict may be older than some options
            self._accumulation.watch(group["params"])
            group.update({name: default for name, default in self.defaults.items() if name not in group})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name, default in self.defaults.items():
            if name in self.per_group:
                param_group.setdefault(name, default)
                continue
            # The first group sets the options that all share.
            shared = self.options[name] if self.param_groups else param_group.get(name, default)
            if param_group.setdefault(name, shared) != shared:
                raise ValueError(
                    f"{name} must be the same in all parameter groups, since {type(self).__name__} moves "
                    "them as one point. Pass it to the optimizer instead."
                )
        unknown = set(param_group) - {*self.defaults, *GROUP_KEYS}
        if unknown:
            raise ValueError(
                f"{type(self).__name__} has no option {min(unknown)!r}. Remove it from the group."
            )
        check_real("weight_decay", param_group["weight_decay"])
        self._check_options(param_group)
        add_param_group(self, param_group)
        self._accumulation.watch(param_group["params"])

    @property
    def options(self) -> dict[str, Any]:
        """The first parameter group, which holds the options that all groups share."""
        return self.param_groups[0]

    @property
    def stalled(self) -> bool:
        """Whether the last iteration found no step that lowers the cost. That is no proof of a minimum."""
        return bool(self._stored.get("stalled"))

    @property
    def sets_own_scale(self) -> bool:
        """Whether no option fixes the length or shape of steps, so that the variables may be rescaled."""
        return True

    @property
    def longest_step(self) -> float:
        """The bound that the options put on the length of any step; infinite if they put none."""
        return math.inf

    @property
    def _stored(self) -> SolverState:
        # Under a key that is not a parameter, load_state_dict keeps every tensor's dtype.
        return self.state.get("solver", {})  # type: ignore[call-overload]

    def _store(self, state: SolverState) -> None:
        self.state["solver"] = state  # type: ignore[index]

    def _each(self, option: str) -> list[Any]:
        """The option's value for each parameter that is optimized."""
        return [group[option] for group in self.param_groups for p in group["params"] if p.requires_grad]

    def prepare(self, objective: Objective) -> None:
        """Apply ``maximize``, ``weight_decay`` and ``distributed`` to a cost.

        ``step`` and :func:`~torchriemann.minimize` call this; a training loop has no need to.

        Args:
            objective: The package's wrapper of the cost, which is changed in place.
        """
        if self.options["distributed"]:
            objective.replicas = Replicas(Ranks(device=objective.product.device), objective.product.device)
        objective.maximize = self.options["maximize"]
        objective.unit = self._stored.get("unit", 1.0)
        if not self.options.get("decoupled_weight_decay"):
            objective.decays = self._each("weight_decay")

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Take one iteration. If it fails, the parameters and the state are left as they were.

        All parameters move together as one point, so their groups must agree on the options, except where
        an option says otherwise. ``.grad`` is left as it was.

        Args:
            closure: Takes no argument, and returns the loss at the parameters as a scalar tensor. It may be
                called several times. It need not call ``backward``; if it does, Hessian products are
                differences of gradients. Only :class:`~torchriemann.optim.NystromSGD` can do without it.

        Returns:
            The loss from before the iteration, as a detached tensor; None if there is no closure.

        Raises:
            TypeError: If the method needs a closure and has none.
            ValueError: If no parameter requires a gradient, or if the loss or a derivative that the method
                needs is NaN or infinite at the current parameters. Also if the closure calls ``backward``
                on top of gradients that were accumulated before the step: the method evaluates the cost at
                other points too, so the closure must compute all of it. Where the closure does not call
                ``backward``, such gradients get a warning.
        """
        parameters = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        if not parameters:
            raise ValueError("No parameter requires a gradient. Call requires_grad_() on those to optimize.")
        objective = self._objective(closure, parameters)
        self.prepare(objective)
        ledger = Ledger.of(self)
        ledger.update(self.param_groups)
        with torch.no_grad():
            ledger.warn_of_strays(parameters)
        objective.anchors = list(map(ledger.anchor, parameters))
        objective.accumulated = self._accumulation.pending(parameters)
        # Every trial point is written into the parameters, so they are set once more, however the step ends.
        end = objective.start
        state_before = dict(self.state)
        try:
            with full_precision(parameters[0]):
                outcome = run_together(objective, lambda: self._take_step(objective), _without_vectors)
            if objective.replicas is not None:  # the outcome may be rank 0's, and not this rank's own
                self._store(outcome.state)
                if outcome.seed is not None:
                    self.options["seed"] = outcome.seed
            end = outcome.x
        except BaseException:
            self.state.clear()
            self.state.update(state_before)
            raise
        finally:
            objective.load(end)
            ledger.note_writes(parameters)
        self._accumulation.clear()
        self._accumulation.watch(parameters)  # some may have been frozen until now
        return outcome.loss

    def _take_step(self, objective: ClosureObjective) -> Outcome:
        is_first = not self._stored and self.needs_closure
        with torch.no_grad():
            start = objective.product.as_start(objective.start) if is_first else objective.start
        current = objective.evaluate(start, self.second_order)
        if not current.egrad.is_cpu:
            with torch.no_grad():
                self._prepare_iteration(current)
        current = current.in_range()
        current.require_finite()
        loss = None if current.loss is None else current.loss.clone()  # it may be a view of a parameter
        reached = self.advance(current)
        if self.stalled:
            reached = self.leave_saddle(current) or reached
        return Outcome(loss, reached.x, self._stored, self.options.get("seed"))

    def _prepare_iteration(self, current: Evaluation) -> None:
        """On a GPU, read the evaluation. A subclass may add what its iteration needs to the same wait."""
        current.read()

    def _objective(self, closure: Callable[[], Any] | None, parameters: list[Tensor]) -> ClosureObjective:
        if closure is None:
            raise TypeError(f"{type(self).__name__}.step needs a closure that returns the loss.")
        closure = with_callers_autocast(closure)
        may_have_replicas = self.options["distributed"] is None and is_running()
        if may_have_replicas:
            return WatchedObjective(closure, parameters)
        return ClosureObjective(closure, parameters)

    def _may_escape(self) -> bool:
        return self.second_order

    @torch.no_grad()
    def leave_saddle(self, current: Evaluation) -> Evaluation | None:
        """Search for a direction of negative curvature, and restart the method if one lowers the cost.

        ``step`` and :func:`~torchriemann.minimize` call this; a training loop has no need to.

        Args:
            current: The package's evaluation of the cost at a point whose gradient is about zero.

        Returns:
            The evaluation at a lower point. It is None if none was found, and always for first-order and
            minibatch methods, which do not search.
        """
        lower = escape(current) if self._may_escape() else None
        if lower is not None:
            self.restart()
        return lower

    def restart(self) -> None:
        """Forget what was learnt of the cost, such as a history of steps or a radius.

        That helps after you have changed the cost, or have moved the parameters far yourself.
        """
        stored: dict[str, Any] = dict(self._stored)
        kept = {name: stored[name] for name in ("size", "step", "unit") if name in stored}
        self._store(cast(SolverState, kept))

    @torch.no_grad()
    def advance(self, current: Evaluation, tol: float = 0.0) -> Evaluation:
        """Take one iteration from a point that is already evaluated, and update the state.

        ``step`` and :func:`~torchriemann.minimize` call this; a training loop has no need to.

        Args:
            current: The package's evaluation of the cost at the point.
            tol: A norm of the gradient below which inner solves need not reach.

        Returns:
            The evaluation at the next iterate, which is the same point if no step was accepted.
        """
        try:
            return self._advance(current, tol)
        except NonFiniteCurvature:  # autograd's second derivative of a norm at zero, for example
            if current.has_supplied_hessian:
                raise
            return self._advance(current.by_differences(), tol)

    def _advance(self, current: Evaluation, tol: float) -> Evaluation:
        if self._stored.get("unit", 1.0) != current.unit:  # all that is stored is in the old unit
            self.restart()
        state = self._copy_of_state(current)
        replicas = current.objective.replicas
        is_first_step = not state
        if is_first_step and replicas is not None and self.options.get("seed") is not None:
            self.options["seed"] = replicas.first(self.options["seed"])  # ranks must draw the same sketches
        state["size"] = current.product.size
        state["stalled"] = current.grad_norm == 0
        state["unit"] = current.unit
        state["peak"] = max(state.get("peak", 0.0), abs(current.value))
        state.setdefault("first_grad_norm", current.grad_norm / NEWTON_ONSET)
        reached = current if state["stalled"] else self._iterate(current, cast(StateT, state), tol)
        state["step"] = state.get("step", 0) + 1
        self._store(state)
        return reached

    def _copy_of_state(self, current: Evaluation) -> SolverState:
        """On the point's device; empty if parameters have been added or frozen since it was stored."""
        copy: dict[str, Any] = {}
        if self._stored.get("size") == current.product.size:
            for name, value in self._stored.items():
                copy[name] = value.to(current.product.device) if isinstance(value, Tensor) else value
        return cast(SolverState, copy)

    def _check_options(self, options: dict[str, Any]) -> None:
        """Raise if one of the subclass's own options is invalid."""
        raise NotImplementedError

    def _iterate(self, current: Evaluation, state: StateT, tol: float) -> Evaluation:
        """The next iterate, from one whose gradient is not zero. It updates ``state`` in place."""
        raise NotImplementedError


def _without_vectors(outcome: Outcome) -> Outcome:
    """What ranks compare.

    A state's vectors can be many times as large as the point, and a difference in their last digits shows in
    the next point that it changes.
    """
    numbers = {name: value for name, value in outcome.state.items() if not isinstance(value, Tensor)}
    return outcome._replace(state=cast(SolverState, numbers))


def inner_goal(current: Evaluation, state: SolverState, kappa: float, theta: float, tol: float) -> float:
    """The residual at which an inner solve may stop: superlinear, but not below what is needed."""
    progress = min(current.grad_norm / (state["first_grad_norm"] or current.grad_norm), 1.0)
    forcing = max(min(kappa, progress**theta), current.product.eps**LEAST_FORCING_POWER)
    enough_for_tol = min(tol, current.grad_norm) / 2
    return max(forcing * current.grad_norm, enough_for_tol)
