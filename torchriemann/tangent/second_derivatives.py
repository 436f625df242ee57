"""Euclidean Hessian products: by autograd where that can be trusted, and else by gradient differences."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._torch_internals import function_behind, pull_back
from .space import Space, dot, length

# Differences step by these powers of eps, beside the point's size. Each balances its truncation error
# against rounding, which leaves central ones two thirds of the digits and one-sided ones half.
CENTRAL_STEP_POWER = 1 / 3
ONE_SIDED_STEP_POWER = 1 / 2
# Central differences confirm a derivative if they match it to this power of eps: in half of their digits.
MATCH_POWER = 1 / 3
# A difference below this power of eps, beside the gradient, has less than a quarter of the digits left.
FAINT_POWER = 3 / 4
# A step whose difference is that faint grows by this power of 1 / eps, and so gains another quarter.
GROWTH_POWER = 1 / 4


class Graph(NamedTuple):
    """A loss and its flat gradient, with the autograd graphs that lead to them from ``leaves``."""

    loss: Tensor | None
    gradient: Tensor
    leaves: Sequence[Tensor]
    writes: int  # the objective's count of them when the graphs were made

    def product(self, u: Tensor) -> list[Tensor | None]:
        """The Hessian times ``u``, for each leaf; None where it is zero."""
        if not self.gradient.requires_grad:
            return [None] * len(self.leaves)
        return list(pull_back(self.gradient, self.leaves, u))

    def has_foreign_backward(self) -> bool:
        """Whether the loss passes through a hand-written backward that is not this package's.

        Autograd takes whatever such a backward computes out of its sight for a constant, and says nothing.
        """
        for node in nodes_behind(self.loss):
            function = function_behind(node)
            is_foreign_python = function is not None and "torchriemann" not in repr(function)
            is_written_in_cpp = "CppNode" in node.name()
            if is_foreign_python or is_written_in_cpp:
                return True
        return False


def is_reentrant_checkpoint(node: Any) -> bool:
    """Such a checkpoint hides the parameters within it from all but ``backward``.

    Other libraries' copies of torch's have the same name.
    """
    return "CheckpointFunction" in type(node).__name__


def nodes_behind(*results: Tensor | None) -> Iterator[Any]:
    """Each node of autograd's graph, once."""
    seen = set()
    pending: list[Any] = [result.grad_fn for result in results if result is not None]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            pending.extend(parent for parent, _ in node.next_functions)


def is_autograd_refusal(error: Exception) -> bool:
    """Whether differentiating a backward pass could be the cause. Any other fault shows again without it."""
    return isinstance(error, RuntimeError | TypeError) and not isinstance(error, torch.OutOfMemoryError)


class Differences(NamedTuple):
    """How differences of gradients are taken."""

    central: bool = False  # twice the evaluations of one-sided ones, and more digits
    step: float = 1.0  # a multiple of the step that suits a cost whose features are as large as the point


def gradient_difference(
    at: Space,
    value: float,
    egrad: Tensor,
    egrad_at: Callable[[Tensor], Tensor | None],
    u: Tensor,
    differences: Differences,
) -> Tensor:
    """The derivative of the flat Euclidean gradient along ``u``; NaN if the cost is undefined all around.

    ``egrad_at`` returns None outside the cost's domain. Steps are straight lines in the ambient space,
    which keeps the truncation error in the cost alone, and out of the geometry.
    """
    size = length(u)
    if size == 0:
        return torch.zeros_like(u)
    direction = u / size
    eps = at.product.eps
    share = eps ** (CENTRAL_STEP_POWER if differences.central else ONE_SIDED_STEP_POWER)
    # The point's size in the entries that move, so that small variables get small steps. Where those are
    # zero, a typical entry's size stands in, and at the origin 1.
    scale = dot(at.flat.abs(), direction.abs()) or at.extent / math.sqrt(len(u)) or 1.0

    def change(t: float) -> Tensor | None:
        """Over a distance ``t``: from both sides if asked, and else from one where the cost is defined."""
        ahead = egrad_at(at.flat + t * direction)
        if ahead is not None and not differences.central:
            return ahead - egrad
        behind = egrad_at(at.flat - t * direction)
        if behind is None:
            return None if ahead is None else ahead - egrad
        return egrad - behind if ahead is None else (ahead - behind) / 2

    def is_faint(difference: float, t: float) -> bool:
        """Beside the gradient, or beside the terms that a cost of this value and curvature has."""
        if difference <= eps**FAINT_POWER * length(egrad):
            return True
        # Those terms are about sqrt(value * difference / t), and this is the same test squared.
        return difference * t <= eps ** (2 * FAINT_POWER) * abs(value)

    t = differences.step * share * scale
    found = change(t)
    if found is None:  # the cost's domain is narrower than the step
        t *= share
        found = change(t)
    if found is None:
        return torch.full_like(u, math.nan)
    # Near zero, a point's size says nothing of the cost's: the step grows until it shows above rounding.
    growth = eps**-GROWTH_POWER
    longest = share * max(scale, 1.0)
    while t < longest and is_faint(length(found), t):
        wider = change(t * growth)
        if wider is None:
            break
        t *= growth
        found = wider
    return found / t * size
