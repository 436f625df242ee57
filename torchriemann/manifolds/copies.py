"""Copies of a point that remember its manifold.

A solver reads the constraint from the start it is given, so ``x.double()`` must not lose it. Only the
methods that copy, convert or pick out whole points are overridden; arithmetic gives plain tensors, at
torch's own speed. Only what ``random`` returns sees every operation.
"""

import copy
import sys
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._dtypes import is_inexact
from .._torch_internals import PLAIN_TORCH_FUNCTION, SAVING_STATE, subclass_handlers_disabled

# Every entry keeps its place.
CONVERSIONS = ("clone", "contiguous", "to", "type", "type_as", "cpu", "cuda", "xpu", "pin_memory")
CASTS = ("double", "float", "half", "bfloat16", "cdouble", "cfloat")
# Points stay whole if the result's last dimensions are still those of a point.
REARRANGEMENTS = ("reshape", "reshape_as", "view", "view_as", "flatten", "unflatten", "squeeze", "unsqueeze")
REPETITIONS = ("expand", "expand_as", "repeat")
PARTITIONS = ("split", "chunk", "narrow")
# In-place methods that leave the values alone, or that optimizers use to write a new point.
NOT_ARITHMETIC = ("requires_grad_", "detach_", "share_memory_", "copy_", "index_copy_", "index_put_", "set_")
AUGMENTED_ASSIGNMENTS = ("__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__", "__imod__")

# torch calls ``detach`` for ends of its own here and in ``SAVING_STATE``. Only the caller tells those apart.
_NEW_PARAMETER = torch.nn.Parameter.__new__.__code__


def plain(tensor: Tensor) -> Tensor:
    """The same memory, with neither a history nor a manifold."""
    return Tensor.detach(tensor)


def coarsest_eps(tensor: Tensor) -> float:
    """The rounding error of ``tensor``. A copy in a finer dtype is no more accurate than its source."""
    return max(torch.finfo(tensor.dtype).eps, getattr(tensor, "_source_eps", 0.0))


def _marked(result: Any, source: "KeepsManifold") -> Any:
    """``result``, fresh from a method of ``source``, as a point on the same manifold."""
    if type(result) is Tensor and is_inexact(result) and is_inexact(source):
        result.__class__ = PointCopy  # unlike as_subclass, this leaves a leaf a leaf and adds no view
        result.__dict__.update(manifold=source.manifold, _source_eps=coarsest_eps(source))
    return result


def _drop_marks(attributes: dict[str, Any]) -> None:
    for name in ("manifold", "_source_eps"):
        attributes.pop(name, None)


def _takes_everything(part: Any) -> bool:
    """Whether one part of an index is ``...`` or ``:``. Comparing an array with a slice would fail."""
    return part is Ellipsis or (type(part) is slice and part == slice(None))


def _dims_indexed_by(part: Any) -> int:
    if part is None:
        return 0
    is_mask = str(getattr(part, "dtype", None)).endswith("bool")  # torch's or NumPy's
    return part.ndim if is_mask else 1


def _indexes_batch_only(index: Any, batch_dims: int) -> bool:
    """Whether ``index`` leaves every dimension after the first ``batch_dims`` as it is."""
    parts = list(index) if isinstance(index, tuple) else [index]
    while parts and _takes_everything(parts[-1]):
        parts.pop()
    indexed = 0
    for part in parts:
        if part is Ellipsis:  # what follows it indexes the last dimensions
            return False
        indexed += _dims_indexed_by(part)
    return indexed <= batch_dims


class KeepsManifold(Tensor):
    """A tensor whose copies, conversions and members of a batch have its ``manifold``.

    Inside ``torch.compile`` they are plain tensors.
    """

    manifold: geoopt.Manifold

    __torch_function__ = PLAIN_TORCH_FUNCTION  # type: ignore[assignment]

    def _kept(self, result: Any) -> Any:
        """``result`` with this tensor's manifold. The compiler cannot trace a change of class."""
        if torch.compiler.is_compiling() or "manifold" not in self.__dict__:
            return result
        return _marked(result, self)

    def _batch_dims(self) -> int:
        return self.ndim - self.manifold.ndim

    def _kept_if_whole(self, result: Any) -> Any:
        """As ``_kept``, for a result that holds points only if it ends in their shape."""
        if torch.compiler.is_compiling() or "manifold" not in self.__dict__:
            return result
        if type(result) is tuple:
            return tuple(self._kept_if_whole(part) for part in result)
        ndim = self.manifold.ndim
        # Where every number is a point, as in flat space, there is no constraint to lose.
        whole = ndim > 0 and result.shape[-ndim:] == self.shape[-ndim:]
        return _marked(result, self) if whole else result

    def _kept_if_along_batch(self, result: Any, dim: int) -> Any:
        """As ``_kept_if_whole``, for a result that was picked along ``dim``."""
        if torch.compiler.is_compiling() or "manifold" not in self.__dict__:
            return result
        return self._kept_if_whole(result) if dim % self.ndim < self._batch_dims() else result

    def detach(self) -> Tensor:
        result: Any = super().detach()
        if torch.compiler.is_compiling():
            return result
        caller = sys._getframe(1).f_code
        if caller is SAVING_STATE:  # a state dict holds plain tensors
            return result
        result = self._kept(result)
        if caller is _NEW_PARAMETER:  # which insists on the class that it was given
            result.__class__ = type(self)
        return result

    @property  # type: ignore[override]
    def data(self) -> Tensor:
        if torch.compiler.is_compiling():
            return super().detach().data  # the compiler cannot read the inherited property
        return self._kept(super().data)

    @data.setter
    def data(self, value: Tensor) -> None:
        Tensor.data.__set__(self, value)  # type: ignore[attr-defined]

    def __getitem__(self, index: Any) -> Tensor:
        result = super().__getitem__(index)
        if torch.compiler.is_compiling() or "manifold" not in self.__dict__:
            return result
        return self._kept_if_whole(result) if _indexes_batch_only(index, self._batch_dims()) else result

    def unbind(self, dim: int = 0) -> tuple[Tensor, ...]:  # type: ignore[override]
        return self._kept_if_along_batch(super().unbind(dim), dim)

    def select(self, dim: int, index: int) -> Tensor:  # type: ignore[override]
        return self._kept_if_along_batch(super().select(dim, index), dim)

    def index_select(self, dim: int, index: Tensor) -> Tensor:  # type: ignore[override]
        return self._kept_if_along_batch(super().index_select(dim, index), dim)

    @property
    def _is_param(self) -> bool:
        return False

    @_is_param.setter
    def _is_param(self, value: bool) -> None:
        """``nn.Parameter(x)`` sets this flag on a detached ``x``, and returns that: make it a real one."""
        from .parameter import ManifoldParameter

        if value:
            self.__dict__.pop("_source_eps", None)  # optimizers will write it at its own precision
            self.__class__ = ManifoldParameter


class _PassesForTensor(type(Tensor)):  # type: ignore[misc]
    """Lets a class through torch's tests of type, which turn away even one that changes no operation.

    So ``isinstance`` cannot pick such a class out; ``type(x) is`` can.
    """

    def __eq__(cls, other: object) -> bool:
        """A compiled graph runs only on an ``x`` with ``type(x) in (Tensor, Parameter)``."""
        return other is cls or other is Tensor

    __hash__ = type.__hash__

    def __instancecheck__(cls, instance: object) -> bool:
        """``torch.testing.assert_close(a, b)`` needs one of them to be an instance of the other's class."""
        return isinstance(instance, Tensor)


class PointCopy(KeepsManifold, metaclass=_PassesForTensor):
    """A copy of a point: to all but this package's solvers, a plain tensor.

    It is printed and stored as one, and it is no ``geoopt.ManifoldTensor``, which would give ``inner`` and
    ``dist`` other meanings. Arithmetic in place makes it plain, as ``x = x + 1`` would.
    """

    def _as_plain(self) -> Tensor:
        twin = plain(self).requires_grad_(self.requires_grad)
        twin.__dict__.update(self.__dict__)
        _drop_marks(twin.__dict__)
        return twin

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._as_plain().__reduce_ex__(protocol)

    def __copy__(self) -> Tensor:
        return self._kept(self._as_plain())

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        if not self.is_leaf:
            return super().__deepcopy__(memo)  # torch's own refusal
        twin = self._as_plain()
        twin.grad = self.grad
        return self._kept(copy.deepcopy(twin, memo))  # the manifold, which may hold a data set, is shared

    def __repr__(self) -> str:  # type: ignore[override]
        if self.is_leaf:
            return repr(self._as_plain())
        # A plain view would print its own grad_fn. torch indents by the length of the class's name.
        surplus = " " * (len("PointCopy") - len("tensor"))
        return super().__repr__().replace("PointCopy", "tensor", 1).replace(f"\n{surplus}", "\n")

    def __format__(self, spec: str) -> str:
        return format(plain(self), spec) if self.ndim == 0 else super().__format__(spec)


class RandomPoint(KeepsManifold, geoopt.ManifoldTensor, metaclass=_PassesForTensor):
    """What ``Manifold.random`` returns: a ``geoopt.ManifoldTensor`` whose copies keep the manifold."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """Sees ``torch.clone(x)``, which calls no method and, without a gradient, leaves no history."""
        kwargs = kwargs or {}
        others = tuple(kind for kind in types if kind is not RandomPoint and kind is not Tensor)
        if others:  # they handle the call, as if this were a plain tensor
            return others[0].__torch_function__(func, others, args, kwargs)
        with subclass_handlers_disabled():
            result = func(*args, **kwargs)
        if func is torch.clone:
            return (args[0] if args else kwargs["input"])._kept(result)
        return result

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return point_on, (plain(self), self.manifold, self.requires_grad)


def point_on(data: Tensor, manifold: geoopt.Manifold, requires_grad: bool = False) -> RandomPoint:
    """A point from data known to be on the manifold. Stored points refer to this name."""
    return RandomPoint(data, manifold=manifold, requires_grad=requires_grad)  # type: ignore[call-overload]


def _copying(name: str) -> Callable[..., Any]:
    """The method ``name``, with a result that keeps the manifold."""

    def method(self: KeepsManifold, *args: Any, **kwargs: Any) -> Any:
        return self._kept(getattr(super(KeepsManifold, self), name)(*args, **kwargs))

    return method


def _rearranging(name: str) -> Callable[..., Any]:
    """The method ``name``, with a result that keeps the manifold if its points are whole."""

    def method(self: KeepsManifold, *args: Any, **kwargs: Any) -> Any:
        return self._kept_if_whole(getattr(super(KeepsManifold, self), name)(*args, **kwargs))

    return method


def _forgetting(name: str) -> Callable[..., Any]:
    """The in-place method ``name``, after which the tensor is plain, unless it is being optimised."""

    def method(self: PointCopy, *args: Any, **kwargs: Any) -> Any:
        result = getattr(super(PointCopy, self), name)(*args, **kwargs)
        if torch.compiler.is_compiling():
            return result
        is_being_optimised = self.requires_grad and self.is_leaf
        if type(self) is PointCopy and not is_being_optimised:
            _drop_marks(self.__dict__)
            self.__class__ = Tensor  # type: ignore[assignment]
        return result

    return method


def _override(cls: type, names: tuple[str, ...], make: Callable[[str], Callable[..., Any]]) -> None:
    """Give ``cls`` the method ``make(name)`` for each of the ``names``."""
    for name in names:
        method = make(name)
        method.__name__, method.__doc__ = name, getattr(Tensor, name).__doc__
        setattr(cls, name, method)


_IN_PLACE = tuple(
    name
    for name in dir(Tensor)
    if name.endswith("_") and not name.startswith("_") and name not in NOT_ARITHMETIC
)
_override(KeepsManifold, CONVERSIONS + CASTS, _copying)
_override(KeepsManifold, REARRANGEMENTS + REPETITIONS + PARTITIONS, _rearranging)
_override(PointCopy, _IN_PLACE + AUGMENTED_ASSIGNMENTS, _forgetting)
torch.serialization.add_safe_globals([point_on])
