"""Spheres under the ambient metric."""

import torch
from torch import Tensor

from .._checks import check_real
from .._complex import reals_in
from .arithmetic import dot, nan_if_infinite
from .base import HessianMap
from .membership import measurable, slack
from .round import Round, direction_of
from .verdicts import Verdict, verdict

# The entries whose lengths are tested at once.
CHECKED_ENTRIES = 2**20


class Sphere(Round):
    r"""Vectors of one length, by default 1, along the last dimension.

    Set:
        :math:`\{x \in \mathbb{R}^n : \|x\| = r\}`. A point has the shape ``(n,)``, so a matrix is a
        batch of rows. Points may be complex, so a complex ``(n, 1)`` tensor holds ``n`` points of the circle.

    Metric:
        The ambient one, :math:`\langle u, v \rangle = u^\top v`. Geodesics are great circles, and the
        distance is the angle times :math:`r`. Between opposite points every direction is shortest, and
        ``logmap`` returns one of them. The retraction normalises :math:`x + u`.

    Cost:
        :math:`O(n)` for every operation.

    Source:
        Absil, Mahony and Sepulchre, *Optimization Algorithms on Matrix Manifolds*, 2008.

    Args:
        radius: The length :math:`r`, above 0.

    See Also:
        :class:`~torchriemann.Ellipsoid`, :class:`~torchriemann.Stiefel`

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> sphere = tr.Sphere()
        >>> sphere.projx(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
        >>> east, north = torch.eye(2)
        >>> sphere.dist(east, north)  # a right angle
        tensor(1.5708)
    """

    name = "Sphere"
    ndim = 1
    allows_complex = True
    radius = 1.0  # also that of a stored sphere which has none of its own

    def __init__(self, radius: float = 1.0) -> None:
        super().__init__()
        self.radius = check_real("radius", radius, positive=True)

    @property
    def _requirement(self) -> str:  # type: ignore[override]
        return f"its length must be {self.radius:g}"

    def _in_radii(self, value: Tensor, power: int) -> Tensor:
        return value if self.radius == 1 else value * self.radius**-power

    def tangent_dim(self, x: Tensor) -> int:
        return reals_in(x.dtype) * x.shape[-1] - 1

    def projx(self, x: Tensor) -> Tensor:
        return self._normalised(direction_of(x))

    def _normalised(self, y: Tensor) -> Tensor:
        if y.dtype == torch.float16:  # whose squares overflow from a length of 256
            return self._normalised(y.float()).half()
        return y / self._in_radii(nan_if_infinite(dot(y, y)).sqrt(), 1)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.addcmul(u, x, self._in_radii(dot(x, u), 2), value=-1)

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        multiplier = self._in_radii(dot(x, egrad), 2)
        return lambda ehess, u: self.proju(x, torch.addcmul(ehess, u, multiplier, value=-1))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._normalised(x + u)

    def _is_off(self, x: Tensor) -> Tensor:
        length = self._in_radii(torch.linalg.vector_norm(measurable(x), dim=-1), 1)
        allowed = slack(x.dtype)
        return length.clamp(1 - allowed, 1 + allowed) != length  # true of NaN too

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        # Each row's dot product is a sum by pairs, which a long row needs. Blocks keep the products small.
        blocks = (
            x.reshape(-1, x.shape[-1]).split(max(CHECKED_ENTRIES // x.shape[-1], 1)) if x.numel() else [x]
        )
        lengths = self._in_radii(torch.cat([dot(block, block) for block in blocks]).sqrt(), 1)
        return verdict(lengths - 1, atol + rtol, f"its length is not {self.radius:g}")

    def extra_repr(self) -> str:
        return "" if self.radius == 1 else f"radius={self.radius:g}"
