"""Subspaces, each stood for by an orthonormal basis, under the metric of principal angles."""

import torch
from torch import Tensor

from .._complex import reals_in
from ..kernels.tall import minus_product, overlap
from ..kernels.transforms import is_differentiated
from ..linalg.functions import arctan_columns, inverse
from ..linalg.spectrum import sym
from .base import INVARIANT_COLUMNS, HessianMap
from .frames import Frames, polar_step, spectral_norm, stiefel_geodesic, with_derivatives_of

# The logarithm has no derivative at a right angle, so cosines are raised to this power of eps when it is
# differentiated. The squared tangents are then small enough to leave the other angles half their digits.
LEAST_COSINE_POWER = 1 / 4


class Grassmann(Frames):
    r"""Subspaces of a fixed dimension, each given by an orthonormal basis.

    A cost must depend on the subspace alone, and so not change when the basis is rotated.

    Set:
        The :math:`p`-dimensional subspaces of :math:`\mathbb{R}^n`. A point is a basis :math:`X` of shape
        ``(n, p)`` with :math:`X^\top X = I`, and :math:`XQ` is the same point for every orthogonal :math:`Q`.
        A complex basis gives a subspace of :math:`\mathbb{C}^n`, and :math:`Q` is then any unitary matrix.

    Metric:
        :math:`\langle U, V \rangle = \operatorname{tr}(U^\top V)`, on tangent vectors with
        :math:`X^\top U = 0`. The distance is the 2-norm of the principal angles. The retraction is the
        polar factor of :math:`X + U`.

    Cost:
        :math:`O(n p^2)` for projections, steps, Hessian products, logarithms and distances.

    Source:
        Edelman, Arias and Smith, *The Geometry of Algorithms with Orthogonality Constraints*, 1998.

    See Also:
        :class:`~torchriemann.Stiefel`

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> grassmann, axes = tr.Grassmann(), torch.eye(3)
        >>> bool(grassmann.dist(axes[:, [0, 1]], axes[:, [1, 0]]) < 1e-5)  # two bases of one plane
        True
        >>> grassmann.dist(axes[:, [0, 1]], axes[:, [0, 2]])  # planes at a right angle
        tensor(1.5708)
    """

    name = "Grassmann"

    def tangent_dim(self, x: Tensor) -> int:
        n, p = x.shape[-2:]
        return reals_in(x.dtype) * (n - p) * p

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return minus_product(u, x, overlap(x, u))

    def invariant(self, x: Tensor) -> Tensor:
        # A few columns of the projector.
        return x @ x[..., :INVARIANT_COLUMNS, :].mH

    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        multiplier = sym(overlap(x, egrad))
        return lambda ehess, u: self.proju(x, minus_product(ehess, u, multiplier))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        # The polar factor does not turn the basis, so transported vectors stay aligned.
        return polar_step(x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return stiefel_geodesic(self._admitted("x", x), u, u)

    def _share_to_cut_locus(self, x: Tensor, u: Tensor) -> Tensor:
        """The largest principal angle, as a share of a right angle."""
        return spectral_norm(u) / (torch.pi / 2)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = self._both_admitted(x, y)
        left, cosines, right = torch.linalg.svd((x.mH @ y).detach())  # of the principal angles
        aligned = y @ (left @ right).mH  # the basis of y that is nearest to x
        along = x.mH @ aligned
        across = minus_product(aligned, x, along)  # its singular values are the sines
        angle_over_sine = 1 / torch.sinc(cosines.clamp_max(1).acos() / torch.pi)
        value = across @ (left * angle_over_sine[..., None, :]) @ left.mH
        if not is_differentiated(value):
            return value

        # The SVD has no derivative where angles repeat, so a formula in their tangents gives the derivatives.
        lift = (torch.finfo(x.dtype).eps ** LEAST_COSINE_POWER - cosines).clamp_min(0)
        tangents = across @ inverse(along + (left * lift[..., None, :]) @ left.mH)
        return with_derivatives_of(arctan_columns(tangents), value)
