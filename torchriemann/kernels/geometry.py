"""Sends a solver's geometry on small points to a kernel, as one call on its flat vectors.

On the CPU, each call to torch costs more than the arithmetic of such a point. The manifolds' own methods are
the reference, and serve whenever a function here returns None.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from . import compiled

T = TypeVar("T")

# Beyond this many multiplications in one product for all points, or this many entries, BLAS and the kernels
# for many points are faster. Visiting a point costs as much as so many multiplications.
MOST_WORK, MOST_ENTRIES, WORK_OF_VISIT = 2**17, 2**15, 64
# kMostFactors in the C++ source.
MOST_FACTORS = 8
# torch runs its own operations on one thread up to this length, but not its dot product. That waits long for
# a second thread if the cost has left NumPy's spinning.
LONGEST_DOT = 2**15


class Kind(IntEnum):
    """A family of manifolds. The order is that of ``Kind`` in cpu/interface.h."""

    FLAT, SPHERE, FRAME_BY_QR, FRAME_BY_POLAR, SUBSPACE, FACTORS, TERMS, DEFINITE = range(8)


# The operations, in the order of ``Operation`` there.
PROJECT, GRADIENT, HESSIAN, LOWER, RETRACT, CHECK = range(6)


class SmallPoints(NamedTuple):
    """One parameter: ``count`` points of ``rows x cols``, which may be factors of these ``lengths``."""

    kind: int
    count: int  # type: ignore[assignment]
    rows: int
    cols: int = 1
    radius: float = 1.0
    lengths: tuple[int, ...] = ()

    @property
    def are_small(self) -> bool:
        """Whether the kernel is the faster way."""
        work = self.count * (self.rows * self.cols**2 + WORK_OF_VISIT)
        most = MOST_WORK * max(len(self.lengths), 1)  # torch makes its calls for each factor
        is_small = 0 < self.count * self.rows * self.cols <= MOST_ENTRIES and work <= most
        return is_small and len(self.lengths) <= MOST_FACTORS


class _Source(NamedTuple):
    """What the kernel is told of one parameter's point."""

    arguments: tuple[float, ...]
    offset: int  # of its part of a flat vector, in bytes
    owners: tuple[Tensor | None, ...]  # which keep the addresses among the arguments valid


def _is_readable(tensor: Tensor, dtype: torch.dtype) -> bool:
    """A lighter test than ``are_plain_memory``. Solvers read numbers, so no transform can be around them."""
    is_alike = type(tensor) is Tensor and tensor.dtype is dtype and tensor.is_cpu
    # Autograd gives some zero derivatives no memory at all.
    return is_alike and not (tensor.requires_grad or tensor.is_neg()) and tensor.data_ptr() != 0


class SmallGeometry:
    """For parameters whose entries follow each other in a flat vector."""

    def __init__(self, parameters: Sequence[SmallPoints], dtype: torch.dtype) -> None:
        self.dtype, self.eps, self.size = dtype, torch.finfo(dtype).eps, 0
        self.transports_by_projection = all(points.kind != Kind.DEFINITE for points in parameters)
        # For each parameter: its entries, its place in a flat vector in bytes, and its description.
        self._layout = []
        for kind, count, rows, cols, radius, lengths in parameters:
            entries = count * rows * cols
            description = kind, count, rows, cols, radius, len(lengths), *lengths
            self._layout.append((entries, self.size * dtype.itemsize, description))
            self.size += entries

    def __call__(self, operation: int, x: Sequence[Tensor], v: Tensor) -> Tensor | None:
        """The operation at ``x`` on the flat vector ``v``, or on each of a batch.

        ``RETRACT`` gives a flat point.
        """
        return self.map(operation, x, _declined)(v)

    def map(
        self,
        operation: int,
        x: Sequence[Tensor],
        otherwise: Callable[..., T],
        egrad: Tensor | None = None,
    ) -> Callable[..., Tensor | T]:
        """The same as a function of ``v``, which passes what the kernel declines to ``otherwise``.

        ``HESSIAN`` alone needs ``egrad``, and is a function of the Euclidean Hessian times ``u``, and ``u``.
        All that depends on the point alone is done here, since a solver applies one map many times.
        """
        sources = self._sources(x, egrad)
        if sources is None:
            return otherwise
        dtype, size, run = self.dtype, self.size, compiled.native.small_geometry
        head = self._head(operation)

        def apply(*vectors: Tensor) -> Tensor | T:
            v = vectors[0].contiguous()
            count, surplus = divmod(v.numel(), size)
            if surplus or not (count and _is_readable(v, dtype)):
                return otherwise(*vectors)
            to_u = 0
            if egrad is not None:
                u = vectors[1].contiguous()
                if u.shape != v.shape or not _is_readable(u, dtype):
                    return otherwise(*vectors)
                to_u = u.data_ptr()
            out = torch.empty_like(v)
            to_v, to_out = v.data_ptr(), out.data_ptr()
            for arguments, offset, _ in sources:
                if not run(*head, count, *arguments, to_v + offset, to_u and to_u + offset, to_out + offset):
                    return otherwise(*vectors)
            return out

        return apply

    def are_clearly_usable(self, x: Sequence[Tensor]) -> bool:
        """Whether the points are finite, and far from losing their rank."""
        sources, head = self._sources(x, None), self._head(CHECK)
        run = compiled.native.small_geometry
        return sources is not None and all(run(*head, 1, *source.arguments, 0, 0, 0) for source in sources)

    def _head(self, operation: int) -> tuple[int, ...]:
        return compiled.instruction_set, torch.get_num_threads(), self.dtype is torch.float32, operation

    def _sources(self, x: Sequence[Tensor], egrad: Tensor | None) -> list[_Source] | None:
        """None unless the kernel can read them all."""
        if egrad is not None:
            egrad = egrad.contiguous()
            if egrad.numel() != self.size or not _is_readable(egrad, self.dtype):
                return None
        sources = []
        for part, (entries, offset, description) in zip(x, self._layout, strict=True):
            part = part.contiguous()
            if part.numel() != entries or not _is_readable(part, self.dtype):
                return None
            addresses = part.data_ptr(), 0 if egrad is None else egrad.data_ptr() + offset
            sources.append(_Source((self.size, self.eps, *description, *addresses), offset, (part, egrad)))
        return sources


def _declined(v: Tensor) -> None:
    return None


def short_dot(u: Tensor, v: Tensor) -> float | None:
    """The dot product of short vectors, summed in float64."""
    dtype, length = u.dtype, u.numel()
    is_served = compiled.native is not None and length <= LONGEST_DOT and dtype in compiled.WORKING
    if not (is_served and v.numel() == length and _is_readable(u, dtype) and _is_readable(v, dtype)):
        return None
    u, v = u.contiguous(), v.contiguous()
    is_single = dtype is torch.float32
    return compiled.native.short_dot(
        compiled.instruction_set, 1, is_single, length, u.data_ptr(), v.data_ptr()
    )
