"""The Stiefel manifold ``X'X = I`` under the ambient metric."""

import torch
from torch import Tensor

from .._checks import check_choice
from ..kernels.frames import fastest
from ..kernels.tall import minus_product, overlap
from ..kernels.transforms import are_plain_memory
from ..linalg.polar import msign, polar_if_near
from ..linalg.spectrum import sym
from .base import HessianMap
from .frames import Frames, polar_step, q_factor, spectral_norm, stiefel_geodesic
from .stiefel_logarithm import stiefel_logarithm


def _tangent_part(x: Tensor, u: Tensor) -> Tensor:
    if x.ndim == u.ndim == 2 and x.shape[0] == x.shape[1]:  # then X X' = I, which spares a slow transpose
        return torch.addmm(u, x, overlap(u, x), beta=0.5, alpha=-0.5)
    return minus_product(u, x, sym(overlap(x, u)))


def _polar_by_products(y: Tensor) -> Tensor:
    """A short step needs few products. Finding that out would make a GPU wait."""
    near = polar_if_near(y) if y.is_cpu and y.numel() and are_plain_memory(y) else None
    return msign(y) if near is None else near


class Stiefel(Frames):
    r"""Matrices with orthonormal columns.

    Set:
        :math:`\{X \in \mathbb{R}^{n \times p} : X^\top X = I\}`. A point has the shape ``(n, p)``, with
        :math:`n \ge p`. A complex one has :math:`X^H X = I`, and square complex points are the unitary group.

    Metric:
        The ambient one, :math:`\langle U, V \rangle = \operatorname{tr}(U^\top V)`, where
        ``geoopt.Stiefel()`` has the canonical one. ``logmap``, and so the distance and the mean, have no
        closed form, and iterate until a geodesic arrives. One that is shorter than :math:`\pi` is the
        shortest. A longer one need not be, and its length is then an upper bound on the distance. If none is
        found, as between real square frames whose determinants differ, that is a ``ValueError``.

    Cost:
        :math:`O(n p^2)` for projections, steps, transport and Hessian products. Nothing larger than
        :math:`n \times 2p` or :math:`2p \times 2p` is formed. A logarithm adds some hundreds of products of
        the latter size, in float64, and does not run under ``torch.vmap``.

    Source:
        Edelman, Arias and Smith, *The Geometry of Algorithms with Orthogonality Constraints*, 1998. The
        bound of :math:`\pi` is from Zimmermann and Stoye, arXiv:2405.02268.

    Args:
        retraction: ``"qr"`` for the Q factor of :math:`X + U`, or ``"polar"`` for its polar factor, which
            is the nearest point and agrees with the geodesic to second order. ``"msign"`` finds the polar
            factor by matrix products alone, for steps up to 1e4 long in float32: see
            :func:`~torchriemann.linalg.msign`. All three take half precision, and work in float32.

    See Also:
        :class:`~torchriemann.Grassmann`, :class:`~torchriemann.GeneralizedStiefel`,
        :class:`~torchriemann.nn.OrthogonalLinear`

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> stiefel = tr.Stiefel()
        >>> x = stiefel.random(6, 2)
        >>> y = stiefel.retr(x, stiefel.random_tangent(x))
        >>> torch.allclose(y.T @ y, torch.eye(2), atol=1e-5)
        True
        >>> stiefel.tangent_dim(x)  # 12 entries, less 3 constraints
        9
    """

    name = "Stiefel"

    def __init__(self, retraction: str = "qr") -> None:
        super().__init__()
        check_choice("retraction", retraction, ("qr", "polar", "msign"))
        self.retraction = retraction

    def tangent_dim(self, x: Tensor) -> int:
        n, p = x.shape[-2:]
        return (2 * n - p) * p if x.is_complex() else n * p - p * (p + 1) // 2

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return fastest("frame_tangent", _tangent_part, x, u)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        multiplier = sym(overlap(x, egrad))
        return lambda ehess, u: self.proju(x, minus_product(ehess, u, multiplier))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        if self.retraction == "qr":
            return q_factor(x + u)
        return polar_step(x, u) if self.retraction == "polar" else _polar_by_products(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return stiefel_geodesic(self._admitted("x", x), u, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return stiefel_logarithm(*self._both_admitted(x, y))

    def _share_to_cut_locus(self, x: Tensor, u: Tensor) -> Tensor:
        """By Gauss's equation, no curvature along ``u`` is above the square of its largest singular value."""
        return spectral_norm(u) / torch.pi
