"""A scalar function applied to a symmetric matrix, differentiated by divided differences.

Derivatives of eigenvectors divide by gaps between eigenvalues, and fail where those repeat. The
derivatives of a matrix function do not: they need only divided differences (Daleckii and Krein).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._caching import cached_property
from .._precision import exact_backward
from .._torch_internals import in_func_transform
from ..kernels.block import row_ranges
from ..kernels.transforms import beneath_vectorize, outer_tangents, with_leading_dims
from .checked_eigh import NotPositiveDefinite as NotPositiveDefinite
from .checked_eigh import checked_eigh
from .scalar_functions import ScalarFunction

# Across a relative gap g, a second divided difference is off by eps / g from cancellation, and the curvature
# at the centre by g squared. The two errors meet where g is eps to this power.
CLOSE_GAP_POWER = 1 / 3
# The numbers in one slab of the table of second differences, which has n cubed for each matrix.
SLAB = 2**23


def sym(A: Tensor) -> Tensor:
    """The symmetric part of each matrix of a batch, which is the Hermitian part of a complex one."""
    return (A + A.mH) / 2


def _first_differences(f: ScalarFunction, values: Tensor) -> Tensor:
    """``f[l_i, l_j]`` for each pair of the eigenvalues ``l``."""
    a, b = values[..., :, None], values[..., None, :]
    return f.slope(torch.maximum(a, b), torch.minimum(a, b))


def _second_differences(f: ScalarFunction, values: Tensor, first: Tensor, rows: slice) -> Tensor:
    """``f[l_i, l_j, l_k]`` for the given rows ``i``, each taken across its widest gap."""
    index = torch.arange(values.shape[-1], device=values.device)
    i, j, k = index[rows, None, None], index[:, None], index
    # The eigenvalues ascend, so sorting three indices sorts their values.
    low = torch.minimum(torch.minimum(i, j), k)
    high = torch.maximum(torch.maximum(i, j), k)
    middle = i + j + k - low - high
    top, bottom = values[..., high], values[..., low]
    are_apart = top - bottom > torch.finfo(values.dtype).eps ** CLOSE_GAP_POWER * f.scale(top)
    across = (first[..., high, middle] - first[..., middle, low]) / (top - bottom)
    centre = (top + bottom + values[..., middle]) / 3
    return torch.where(are_apart, across, f.curvature(centre) / 2)


class _Differences:
    """One spectrum's divided differences, computed once however many derivatives are taken."""

    def __init__(self, f: ScalarFunction) -> None:
        self.f = f
        self.kept: dict[str, Tensor] = {}

    def _keep(self, name: str, build: Callable[[], Tensor]) -> Tensor:
        if in_func_transform():  # wrapped tensors must not outlive their level
            return build()
        if name not in self.kept:
            self.kept[name] = build()
        return self.kept[name]

    def first(self, values: Tensor) -> Tensor:
        return self._keep("first", lambda: _first_differences(self.f, values))

    def second(self, values: Tensor, vectors: Tensor, G: Tensor, H: Tensor) -> Tensor:
        """``D^2 f(A)[G, H]``, in slabs where the table of differences would be large."""
        n = values.shape[-1]
        first = self.first(values)
        G, H = vectors.mH @ G @ vectors, vectors.mH @ H @ vectors
        slabs = []
        for start, stop in row_ranges(n, values.numel() * n, SLAB):
            rows = slice(start, stop)
            build = partial(_second_differences, self.f, values, first, rows)
            is_whole = stop - start == n
            weighted = (self._keep("second", build) if is_whole else build()) * G[..., rows, None, :]
            # The sum over k of f[l_i, l_j, l_k] G[i, k] H[k, j]. vectorize=True has no rule for einsum.
            slabs.append((weighted.transpose(-3, -2) @ H.mT[..., None])[..., 0].mT)
        return vectors @ (2 * sym(torch.cat(slabs, dim=-2))) @ vectors.mH


def _setup(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.differences = inputs[0]
    ctx.save_for_backward(*inputs[1:])
    ctx.save_for_forward(*inputs[1:])


class _Value(torch.autograd.Function):
    """``f(A)``. It is computed from the eigenpairs; ``A`` is an argument so that derivatives reach it."""

    generate_vmap_rule = True
    setup_context = staticmethod(_setup)  # type: ignore[assignment]

    @staticmethod
    def forward(differences: _Differences, values: Tensor, vectors: Tensor, A: Tensor) -> Tensor:
        return (vectors * differences.f.value(values)[..., None, :]) @ vectors.mH

    @staticmethod
    @exact_backward
    def backward(ctx: Any, grad: Tensor) -> Any:
        return None, None, None, _derivative(ctx.differences, *ctx.saved_tensors, sym(grad))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        with outer_tangents(ctx) as saved:
            return _derivative(ctx.differences, *saved, sym(tangents[3]))


class _Derivative(torch.autograd.Function):
    """``Df(A)[G]``, which is linear and self-adjoint in ``G``."""

    generate_vmap_rule = True
    setup_context = staticmethod(_setup)  # type: ignore[assignment]

    @staticmethod
    def forward(differences: _Differences, values: Tensor, vectors: Tensor, A: Tensor, G: Tensor) -> Tensor:
        return vectors @ (differences.first(values) * (vectors.mH @ G @ vectors)) @ vectors.mH

    @staticmethod
    @exact_backward
    def backward(ctx: Any, grad: Tensor) -> Any:
        values, vectors, A, G = ctx.saved_tensors
        by_matrix = by_direction = None
        if ctx.needs_input_grad[3]:
            by_matrix = ctx.differences.second(values, vectors, G, sym(grad)) + _NoThird.apply(A)
        if ctx.needs_input_grad[4]:
            by_direction = _derivative(ctx.differences, values, vectors, A, sym(grad))
        return None, None, None, by_matrix, by_direction

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        with outer_tangents(ctx) as (values, vectors, A, G):
            moved = _derivative(ctx.differences, values, vectors, A, sym(tangents[4]))
            return moved + ctx.differences.second(values, vectors, G, sym(tangents[3]))


def _derivative(differences: _Differences, *tensors: Tensor) -> Tensor:
    """``_Derivative`` of the values, the vectors, ``A`` and ``G``, of which the last may be vectorized."""
    values, vectors, A, G = tensors
    G = with_leading_dims(G, A.ndim)
    return beneath_vectorize(partial(_Derivative.apply, differences, values, vectors, A), G)


class _NoThird(torch.autograd.Function):
    """Zero, whose derivative raises: a third derivative would otherwise be silently wrong."""

    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor) -> Tensor:
        return torch.zeros_like(A)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        raise NotImplementedError("Matrix functions have first and second derivatives only.")


class Spectrum:
    """``f`` at the symmetric ``A``, from one eigendecomposition, which may be given as ``known``."""

    def __init__(self, f: ScalarFunction, A: Tensor, known: tuple[Tensor, Tensor] | None = None) -> None:
        self.values, self.vectors = known or checked_eigh(A, f.name, f.domain)
        self._differences = _Differences(f)
        self._matrix = A

    @cached_property
    def value(self) -> Tensor:
        """``f(A)``."""
        return _Value.apply(self._differences, self.values, self.vectors, self._matrix)

    def derivative(self, G: Tensor) -> Tensor:
        """``Df(A)[G]`` for symmetric ``G``."""
        return _derivative(self._differences, self.values, self.vectors, self._matrix, G)

    def second_derivative(self, G: Tensor, H: Tensor) -> Tensor:
        """``D^2 f(A)[G, H]`` for symmetric ``G`` and ``H``."""
        return self._differences.second(self.values, self.vectors, G, H) + _NoThird.apply(self._matrix)
