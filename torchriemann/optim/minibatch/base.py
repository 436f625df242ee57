"""The base of the optimizers that step along ``.grad``."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar, cast

import geoopt
import torch
from torch import Tensor

from ..._checks import check_int, check_real
from ..._collective import Ranks, is_running
from ..._dtypes import working_dtype
from ..._precision import full_precision
from ..._sharding import holds_on_all_ranks, is_sharded
from ...manifolds.ledger import Ledger
from ...tangent.inference import recording
from ...tangent.messages import copy_from_first
from ..state import Group, ParameterState
from . import overflow
from .batch import StepBatch, history_of, host_scalar
from .sphere_move import SphereMove
from .stack import stacks_of

ParameterStateT = TypeVar("ParameterStateT", bound=ParameterState)


class PlannedMove(NamedTuple):
    """A batch's new point, or the move in place that leads there, and its moments. None is written yet."""

    batch: StepBatch
    y: Tensor | SphereMove
    moments: dict[str, Tensor]

    def totals(self) -> list[Tensor]:
        """Sums that are finite if all of it is."""
        if isinstance(self.y, SphereMove):  # which has seen the mean
            return [self.y.total(), *(part.sum() for part in self.moments.values() if part.shape[-1] == 1)]
        return [self.batch.as_stored(self.y).sum(), *(moment.sum() for moment in self.moments.values())]

    def write(self) -> None:
        if isinstance(self.y, SphereMove):
            self.y.take()
            self.batch.keep(self.moments)
        else:
            self.batch.write(self.y, self.moments)


class GroupPlan(NamedTuple):
    """What a step will do to one parameter group."""

    group: Group
    plain: list[Tensor]
    moves: list[PlannedMove]


class Minibatch(torch.optim.Optimizer, Generic[ParameterStateT]):
    """A step is planned for all parameters, checked, and only then written.

    Parameters that share a manifold, a shape and a step count are stacked and move as one batch. Plain
    ones go to torch's own update. Half-precision ones keep a float32 copy, from which they step. A
    sparse gradient moves only its rows. ``.grad`` is never changed.

    A subclass writes its algorithm in ``_move``, and calls torch's in ``_step_plain``.
    """

    keeps_constraints = True
    _has_plain_step = True  # whether plain parameters go to ``_step_plain``, and not to ``_move``
    _moves_points_apart = True  # whether a point's step needs nothing of the parameter's other points

    def add_param_group(self, param_group: Group) -> None:
        group = self.defaults | param_group
        for name in ("lr", "weight_decay"):
            check_real(name, group[name])
        if group["stabilize"] is not None:
            check_int("stabilize", group["stabilize"])
        self._check_options(group)
        super().add_param_group(param_group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As in torch, except that the float32 state of half-precision parameters stays float32."""
        super().load_state_dict(state_dict)
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=True):
            for name, default in self.defaults.items():
                group.setdefault(name, default)
            for index, p in zip(saved["params"], group["params"], strict=True):
                for name, value in state_dict["state"].get(index, {}).items():
                    if name == "step":
                        self.state[p][name] = host_scalar(float(value))
                    elif isinstance(value, Tensor):
                        dtype = working_dtype(p.dtype)  # a complex point has a real mean square
                        dtype = dtype if value.is_complex() else dtype.to_real()
                        self.state[p][name] = value.to(p.device, dtype, copy=True)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Move each parameter that has a gradient by one step. ``.grad`` is left as it was.

        Args:
            closure: If given, it is called once, first. It calls ``backward`` and returns the loss.

        Returns:
            What the closure returned, or None without one.

        Raises:
            ValueError: If a step's factorisation fails; or, with ``check_finite``, if the loss, a gradient
                or a new value is NaN or infinite. Parameters and state are then unchanged.
        """
        loss = None
        if closure is not None:
            with recording():
                loss = closure()
        if self._must_leave_inference_mode():
            with torch.inference_mode(False), torch.no_grad():
                self._update(loss)
        else:
            self._update(loss)
        return loss

    def _must_leave_inference_mode(self) -> bool:
        """State made in that mode could not be updated outside it; but parameters made in it need it."""
        if not torch.is_inference_mode_enabled():
            return False
        return not any(p.is_inference() for group in self.param_groups for p in group["params"])

    def _update(self, loss: Any) -> None:
        ledger = Ledger.of(self)
        params = ledger.update(self.param_groups)
        try:
            with full_precision(params[0] if params else None):
                plans = [self._plan(group, ledger) for group in self.param_groups]
        except torch.linalg.LinAlgError as error:
            raise overflow.failure(self, ledger, loss) from error
        backup = self._check_finite(loss, [plan for plan in plans if plan.group["check_finite"]], params)

        # Only torch's own steps can still fail, so they come first.
        for group, plain, _ in plans:
            if plain:
                self._step_plain(plain, group)
        if backup is not None and not holds_on_all_ranks(backup.is_sound(), params):
            backup.restore()
            raise overflow.failure(self, ledger, loss)
        moves = [move for plan in plans for move in plan.moves]
        for move in moves:
            move.write()

        # An optimizer that was pickled whole may be older than the option.
        replicated = [group for group in self.param_groups if group.get("replicated")]
        if replicated and is_running():
            self._follow_first_rank(replicated)
        ledger.note_writes([p for move in moves for p in move.batch.params])

    def _plan(self, group: Group, ledger: Ledger) -> GroupPlan:
        plain: list[Tensor] = []
        others: list[Tensor] = []
        for p in group["params"]:
            if p.grad is not None:
                is_flat = self._has_plain_step and isinstance(ledger.manifold(p), geoopt.Euclidean)
                is_plain = is_flat and p.dtype == working_dtype(p.dtype) and not p.grad.is_sparse
                (plain if is_plain else others).append(p)
        ledger.warn_of_strays(others, may_wait=group["check_finite"])
        moves = []
        for params in stacks_of(others, ledger, lambda p: history_of(self.state.get(p, {}))):
            batch = StepBatch(params, self.state, ledger, self._moves_points_apart)
            x, egrad, moments = batch.read(may_skip_rows=self._moves_rows_only(group))
            arguments = batch, x, egrad, cast(ParameterStateT, moments), group
            moves.append(
                PlannedMove(batch, self._move_in_place(*arguments) or self._move(*arguments), moments)
            )
        return GroupPlan(group, plain, moves)

    def _check_finite(
        self, loss: Any, plans: list[GroupPlan], params: list[Tensor]
    ) -> overflow.Backup | None:
        """Raise if the plans hold a NaN or an infinity. If torch's own steps may overflow, back those up."""
        if not plans:
            return None
        totals = [total for plan in plans for move in plan.moves for total in move.totals()]
        plans = [plan for plan in plans if plan.plain]
        sizes = [
            size for plan in plans for size in overflow.sizes_of_inputs(plan.plain, plan.group, self.state)
        ]
        groups, plain = [plan.group for plan in plans], [p for plan in plans for p in plan.plain]
        error = partial(overflow.failure, self, Ledger.of(self), loss)
        if overflow.needs_backup(totals, sizes, groups, plain, params=params, loss=loss, error=error):
            return overflow.Backup([p for p in params if p.grad is not None], self.state)
        return None

    def _follow_first_rank(self, groups: list[Group]) -> None:
        """Copy rank 0's parameters, since equal gradients do not keep replicas together.

        A step depends on the point, and the shared gradient does not correct one rank's rounding of it,
        which can then grow exponentially. Moments need no sharing, since they forget their errors.
        """
        params = [p for group in groups for p in group["params"] if p.requires_grad and not is_sharded(p)]
        exact = [self.state[p]["exact"] for p in params if "exact" in self.state.get(p, {})]
        if params:
            copy_from_first(params + exact, Ranks(device=params[0].device), params[0].device)

    def _check_options(self, group: Group) -> None:
        """Raise if one of the subclass's own options is invalid."""
        raise NotImplementedError

    def _moves_rows_only(self, group: Group) -> bool:
        """Whether a sparse gradient leaves the other rows alone."""
        raise NotImplementedError

    def _step_plain(self, params: list[Any], group: Group) -> None:
        """Step plain parameters in place, by torch's own update."""
        raise NotImplementedError

    def _move(
        self, batch: StepBatch, x: Tensor, egrad: Tensor, state: ParameterStateT, group: Group
    ) -> Tensor:
        """The point after one step from ``x``.

        It replaces entries of ``state`` but modifies no tensor, since the step may yet be refused.
        """
        raise NotImplementedError

    def _move_in_place(
        self, batch: StepBatch, x: Tensor, egrad: Tensor, state: ParameterStateT, group: Group
    ) -> SphereMove | None:
        """The same step, if a kernel can take it in place. Otherwise ``state`` is left as it is."""
        return None
