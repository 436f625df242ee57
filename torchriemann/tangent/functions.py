"""A cost that is a function of its parameters, perhaps with derivatives that the user has written."""

import math
from collections.abc import Callable, Sequence
from numbers import Complex
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..manifolds.product import Point
from .evaluation import Evaluation
from .inference import ordinary, recording
from .objective import CostOutput, Objective, checked_loss
from .space import as_parameters

ARRAY_DTYPES = {torch.float32: np.dtype("float32"), torch.float64: np.dtype("float64")}


def from_numbers(loss: Any) -> Any:
    """A number or a NumPy array as a tensor in double precision; anything else as it is."""
    if not isinstance(loss, Complex | np.ndarray):  # every number is Complex
        return loss
    values = np.asarray(loss)
    return torch.from_numpy(values.astype(complex if np.iscomplexobj(values) else float))


def _copy(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if tensor.dtype is dtype and not tensor.requires_grad:  # the usual case, which has a cheaper call
        return tensor.clone()
    return tensor.detach().to(dtype, copy=True)


def _result_like(result: Any, like: Tensor) -> Tensor:
    """A dense copy of a tensor or an array, in the dtype and on the device of ``like``."""
    if not isinstance(result, Tensor):
        copy = torch.from_numpy(np.array(result))
        return copy if like.is_cpu and copy.dtype is like.dtype else copy.to(like)
    result = result.to_dense()
    return _copy(result, like.dtype) if result.device == like.device else result.detach().to(like)


class FunctionObjective(Objective):
    """A function of one tensor for each parameter. The parameters themselves are never touched.

    ``grad(x)`` and ``hess(x, u)`` take and return tensors if ``parameters`` is a tensor, and else lists.
    """

    def __init__(
        self,
        cost: Callable[..., Any],
        parameters: Tensor | Sequence[Tensor],
        grad: Callable[[Any], Any] | None = None,
        hess: Callable[[Any, Any], Any] | None = None,
        name: str = "x",
    ) -> None:
        self.single = isinstance(parameters, Tensor)
        self.parameters = as_parameters(name, parameters)
        super().__init__(self.parameters)
        for argument, function in (("cost", cost), ("grad", grad), ("hess", hess)):
            is_left_out = function is None and argument != "cost"
            if not (is_left_out or callable(function)):
                raise TypeError(f"{argument} must be a function, got {type(function).__name__}.")
        self.cost, self.grad, self.hess = cost, grad, hess
        self.supplies_hessian = hess is not None
        self._dtypes = [parameter.dtype for parameter in self.parameters]
        # NumPy's dtype for a flat vector, if that is just the entries of the one tensor that ``hess`` takes.
        first = self.parameters[0]
        is_one_array = self.single and hess is not None and first.is_cpu and first.ndim > 0
        self._array_dtype = ARRAY_DTYPES.get(first.dtype) if is_one_array else None

    def start(self, second_order: bool, for_solver: bool = False) -> Evaluation:
        """The cost at the parameters, where it must be finite, in a unit that suits its size."""
        x = self.product.point(self.parameters)
        at = self.evaluate(self.product.as_start(x) if for_solver else x, second_order).in_range()
        at.require_finite()
        return at

    def call(self, x: Point) -> CostOutput:
        if self.grad is None:
            leaves = [
                ordinary(part).detach().to(parameter.dtype).requires_grad_()
                for part, parameter in zip(x, self.parameters, strict=True)
            ]
            return CostOutput(checked_loss(self.cost(*leaves)), leaves)
        with torch.no_grad():
            loss = self.cost(*self._copies(x))
        loss = checked_loss(from_numbers(loss))
        if not math.isfinite(loss):  # grad need not be defined out here
            return CostOutput(loss, x, [None] * len(x))
        return CostOutput(loss, x, self._supplied("grad", self.grad, x))

    def call_hessian(self, x: Point, u: Point) -> Point:
        assert self.hess is not None
        return self._supplied("hess", self.hess, x, u)

    def own_supplied_product(self, x: Point, u: Tensor) -> Tensor:
        """A shorter way for the usual case. On a small problem the general one costs more than ``hess``."""
        if self._array_dtype is None or u.ndim != 1 or self.unit != 1:
            return super().own_supplied_product(x, u)
        with recording():
            returned = self._despite_inference("hess", self._hess_of_copies, x[0], u)
        is_array = type(returned) is np.ndarray and returned.dtype is self._array_dtype
        if is_array and returned.shape == self.product.shapes[0]:
            return torch.from_numpy(returned.flatten())  # which copies
        return self.product.join(self._checked_copies("hess", returned, x))

    def _hess_of_copies(self, point: Tensor, u: Tensor) -> Any:
        assert self.hess is not None
        return self.hess(_copy(point, u.dtype), _copy(u.view(*point.shape), u.dtype))

    def _copies(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Copies in the parameters' dtypes, which the user's functions are free to overwrite."""
        return list(map(_copy, parts, self._dtypes))

    def _supplied(self, name: str, function: Callable[..., Any], *arguments: Point) -> Point:
        """Call ``grad`` or ``hess``."""
        if self.single:
            returned = function(*[_copy(parts[0], self._dtypes[0]) for parts in arguments])
        else:
            returned = function(*map(self._copies, arguments))
        return self._checked_copies(name, returned, arguments[0])

    def _checked_copies(self, name: str, returned: Any, x: Point) -> Point:
        """What ``grad`` or ``hess`` has returned, which may be a buffer that it will reuse."""
        parts = returned if isinstance(returned, list | tuple) else [returned]
        if [getattr(part, "shape", None) for part in parts] != self.product.shapes:
            raise ValueError(self._about_shapes(name, parts))
        return list(map(_result_like, parts, x))

    def _about_shapes(self, name: str, parts: Sequence[Any]) -> str:
        shapes = [tuple(part.shape) if hasattr(part, "shape") else type(part).__name__ for part in parts]
        expected = [tuple(shape) for shape in self.product.shapes]
        wanted = f"a tensor of shape {expected[0]}" if self.single else f"tensors of shapes {expected}"
        return (
            f"{name} must return {wanted}, like the point, got {', '.join(map(str, shapes))}. "
            "Return the Euclidean derivative with respect to every entry."
        )
