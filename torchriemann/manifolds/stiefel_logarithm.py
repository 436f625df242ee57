"""The logarithm on the Stiefel manifold, and its derivatives, which come from the equation that it solves."""

from typing import Any

import torch
from torch import Tensor

from .._dtypes import widened, widest_like
from ..kernels.transforms import beneath_vectorize, is_differentiated
from ..linalg.spectrum import sym
from .frames import polar_factor, stiefel_geodesic, with_derivatives_of
from .stiefel_search import velocity_to
from .stiefel_shooting import Shot

# From the answer, each correction of the velocity makes one more order of derivatives right.
DIFFERENTIATED_CORRECTIONS = 2


def stiefel_logarithm(x: Tensor, y: Tensor) -> Tensor:
    """For frames that are known to be orthonormal. The search is in float64, on matrices of ``2p`` rows."""
    dtype = torch.result_type(x, y)
    x, y = torch.broadcast_tensors(widened(x.to(dtype)), widened(y.to(dtype)))
    if x.numel() == 0:
        return (y - x).to(dtype)
    start, end, p = x.detach(), y.detach(), x.shape[-1]
    # Householder's Q is orthonormal even if the spans overlap, and a geodesic may need the spare directions.
    basis = torch.cat([start, torch.linalg.qr(torch.cat([start, end], dim=-1)).Q[..., p:]], dim=-1)
    target = polar_factor((basis.mH @ end).to(widest_like(x)))
    z = velocity_to(target.reshape(-1, *target.shape[-2:])).reshape(target.shape)
    value = basis @ z.to(x.dtype)
    if is_differentiated(x) or is_differentiated(y):
        value = with_derivatives_of(_corrected(value, x, y, _Correction(basis, z)), value)
    return value.to(dtype)


def _corrected(u: Tensor, x: Tensor, y: Tensor, correction: "_Correction") -> Tensor:
    def tangent(v: Tensor) -> Tensor:
        return v - x @ sym(x.mH @ v)

    for _ in range(DIFFERENTIATED_CORRECTIONS):
        velocity = tangent(u)
        u = u + _corrections(y - stiefel_geodesic(x, velocity, velocity), correction, False)
    return tangent(u)


class _Correction:
    """The linear map from a geodesic's miss to the change of its velocity that mends that."""

    def __init__(self, basis: Tensor, z: Tensor) -> None:
        self.basis, self.shot, self.dtype = basis, Shot(z), z.dtype
        has_room = basis.shape[-1] < basis.shape[-2]
        # Where geodesics meet again there is no derivative, and the pseudo-inverse gives a finite stand-in.
        self.across = torch.linalg.pinv(self.shot.across()).to(basis.dtype) if has_room else None

    def __call__(self, v: Tensor, is_adjoint: bool) -> Tensor:
        shot, share = self.shot, torch.finfo(v.dtype).eps
        coordinates = self.basis.mH @ v
        within = coordinates.to(self.dtype)
        if is_adjoint:
            within = shot.carried_forward(shot.response(shot.solve_normal(within, share)))
        else:
            within = shot.solve_normal(shot.adjoint_response(shot.carried_back(within)), share)
        result = self.basis @ within.to(v.dtype)
        if self.across is None:
            return result
        return result + (v - self.basis @ coordinates) @ (self.across.mH if is_adjoint else self.across)


def _corrections(v: Tensor, correction: _Correction, is_adjoint: bool) -> Tensor:
    return beneath_vectorize(lambda members: _Corrections.apply(members, correction, is_adjoint), v)


class _Corrections(torch.autograd.Function):
    """The map is an iteration, which autograd must not follow. Being linear, it is its own derivative."""

    @staticmethod
    def forward(v: Tensor, correction: _Correction, is_adjoint: bool) -> Tensor:
        return correction(v, is_adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.correction, ctx.is_adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _corrections(grad, ctx.correction, not ctx.is_adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: Any) -> Tensor:
        return _corrections(change, ctx.correction, ctx.is_adjoint)

    @staticmethod
    def vmap(info: Any, dims: Any, v: Tensor, correction: _Correction, is_adjoint: bool) -> Any:
        return _corrections(v.movedim(dims[0], 0), correction, is_adjoint), 0
