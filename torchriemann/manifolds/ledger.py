"""What an optimizer knows of its parameters' constraints, and the warnings for those that are broken."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._checks import warn
from .._sharding import is_sharded, whole
from .._torch_internals import write_count
from .arranged import Arranged
from .base import Manifold
from .constraints import Constraint, living
from .cp import CP
from .fixed_rank import FixedRank
from .fixed_rank_psd import FixedRankPSD
from .frames import Frames
from .membership import check_field
from .parameter import is_on, manifold_of
from .probabilities import Probabilities
from .quadric import Quadric
from .round import Round
from .spd import SPD

_SURELY_LEFT = Round | Frames | Quadric | SPD | Probabilities
_IS_SUPERVISED = ContextVar("the step is within one that keeps constraints", default=False)


def can_be_left(manifold: geoopt.Manifold) -> bool:
    """Whether an ordinary step leads off it. Almost all factors have full rank."""
    return not isinstance(_base_of(manifold), geoopt.Euclidean | FixedRank | FixedRankPSD | CP)


def _base_of(manifold: geoopt.Manifold) -> geoopt.Manifold:
    return manifold.base if isinstance(manifold, Arranged) else manifold


class Ledger:
    """One optimizer's record. It is kept beside the optimizer's state, and is never stored."""

    def __init__(self) -> None:
        self.steps = 0
        self.names: dict[int, str] = {}
        # All by the parameter's id. A constraint is remembered, with its parameter to keep the id unique,
        # since a sharded module holds another tensor from the forward pass to the backward one.
        self._constraints: dict[int, tuple[Tensor, Constraint]] = {}
        self._writes: dict[int, int] = {}
        self._has_warned: set[int] = set()

    @classmethod
    def of(cls, optimizer: torch.optim.Optimizer) -> "Ledger":
        if "_ledger" not in vars(optimizer):
            vars(optimizer)["_ledger"] = cls()
        return vars(optimizer)["_ledger"]

    def update(self, groups: Sequence[dict[str, Any]]) -> list[Tensor]:
        """Look up the constraints on the groups' parameters, and return those parameters."""
        params = [p for group in groups for p in group["params"]]
        if found := {id(pair[0]): pair for pair in living()}:
            self._constraints.update((id(p), found[id(p)]) for p in params if id(p) in found)
        for group in groups:
            if "param_names" in group:
                self.names.update(zip(map(id, group["params"]), group["param_names"], strict=False))
        return params

    def manifold(self, p: Tensor) -> geoopt.Manifold:
        known = self._constraints.get(id(p))
        return manifold_of(p) if known is None else known[1].manifold_for(p)

    def anchor(self, p: Tensor) -> Tensor | None:
        """The point towards which weight decay pulls, if that is not zero."""
        known = self._constraints.get(id(p))
        return None if known is None else known[1].anchor

    def name(self, p: Tensor) -> str:
        if id(p) in self.names:
            return self.names[id(p)]
        known = self._constraints.get(id(p))
        return f"{'' if known is None else known[1].label} of shape {tuple(p.shape)}".lstrip()

    def note_writes(self, params: Sequence[Tensor]) -> None:
        """After a step, so that the next can tell whether anyone else has written to them."""
        self._writes.update((id(p), write_count(p)) for p in params)

    def warn_of_strays(self, params: Sequence[Tensor], may_wait: bool = True) -> None:
        """Before a step. Only parameters that someone else has written to are examined."""
        for p in filter(torch.is_complex, params):
            if isinstance(self.manifold(p), Manifold):  # some of Geoopt's are complex by nature
                check_field(f"The parameter {self.name(p)}", p, self.manifold(p))
        params = [p for p in params if may_wait or p.is_cpu]
        # Gathering a sharded one needs all ranks, and they may not all have seen a write.
        written = [
            p
            for p in params
            if id(p) not in self._writes or (self._writes[id(p)] != write_count(p) and not is_sharded(p))
        ]
        self.warn_if_off(
            written,
            "so it was probably loaded, averaged or initialised without its constraint. The step will jump "
            "back onto the manifold. Call torchriemann.project_(model) after writing to it.",
        )

    def warn_if_off(self, params: Sequence[Tensor], advice: str) -> None:
        """One warning for those that are off their manifolds, and have not been named before."""
        curved = [p for p in params if can_be_left(self.manifold(p))]
        verdicts = [(p, *is_on(self.manifold(p), whole(p))) for p in curved if id(p) not in self._has_warned]
        if off := [(p, reason) for p, is_fine, reason in verdicts if not is_fine]:
            first, reason = off[0]
            cause = f"is not on the {self.manifold(first).name} manifold: {reason},"
            self.warn_once([p for p, _ in off], f"{cause} {advice}")

    def warn_once(self, params: Sequence[Tensor], message: str) -> None:
        """A ``message`` about the first of the parameters that has had none, which names the others too."""
        if new := [p for p in params if id(p) not in self._has_warned]:
            first, *others = map(self.name, new)
            more = f" and {len(others) - 3} more" if len(others) > 3 else ""
            rest = f" The same holds for the parameters {', '.join(others[:3])}{more}." if others else ""
            warn(f"The parameter {first} {message}{rest}")
            self._has_warned.update(map(id, new))


@contextlib.contextmanager
def supervised() -> Iterator[None]:
    """Within it, ordinary optimizers may step constrained parameters without a warning."""
    token = _IS_SUPERVISED.set(True)
    try:
        yield
    finally:
        _IS_SUPERVISED.reset(token)


def after_any_step(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    """Warn if an optimizer ignores constraints. torch calls this for all; it looks at steps 1, 2, 4, 8..."""
    if (
        torch.compiler.is_compiling()
        or getattr(optimizer, "keeps_constraints", False)
        or _IS_SUPERVISED.get()
    ):
        return
    ledger = Ledger.of(optimizer)
    ledger.steps += 1
    if ledger.steps & (ledger.steps - 1):
        return
    params = [p for p in ledger.update(optimizer.param_groups) if p.grad is not None]
    kind = type(optimizer)
    if isinstance(optimizer, geoopt.optim.mixin.OptimMixin):  # it sees the manifolds that tensors carry
        params = [p for p in params if not isinstance(p, geoopt.ManifoldParameter)]
    advice = (
        f"{kind.__name__} ignores that constraint. Use torchriemann.optim.constrained(optimizer, model), or "
        "an optimizer of torchriemann.optim."
    )
    # Torch's own steps surely leave these. Of other optimizers and manifolds, only the results can tell.
    if kind.__module__.startswith("torch.optim."):
        doomed = [p for p in params if isinstance(_base_of(ledger.manifold(p)), _SURELY_LEFT)]
        if doomed:
            ledger.warn_once(
                doomed, f"belongs on the {ledger.manifold(doomed[0]).name} manifold, but {advice}"
            )
    with torch.no_grad():
        ledger.warn_if_off(params, f"so it seems that {advice}")
