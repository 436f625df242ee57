"""Rotations under the ambient metric. A tangent vector is ``X W`` with ``W`` skew."""

import torch
from torch import Tensor

from .._dtypes import working_dtype
from ..kernels.frames import fastest
from ..kernels.transforms import is_differentiated
from ..linalg import batched
from .frames import NOISE_ROUNDS, q_factor, spectral_norm, with_derivatives_of
from .membership import measurable
from .rotation_logarithm import rotation_logarithm, skew, smooth_rotation_logarithm
from .stiefel import Stiefel
from .verdicts import Verdict, square_verdict


def _turning_part(x: Tensor, u: Tensor) -> Tensor:
    return x @ skew(x.mT @ u)


class SpecialOrthogonal(Stiefel):
    r"""Rotations, as square orthogonal matrices of determinant 1.

    ``projx`` gives the nearest rotation, also where the nearest orthogonal matrix is a reflection. Points
    are real: for unitary matrices, use square complex ones on :class:`~torchriemann.Stiefel`.

    Set:
        :math:`\{X \in \mathbb{R}^{n \times n} : X^\top X = I,\ \det X = 1\}`. A point has the shape
        ``(n, n)``. A tangent vector is :math:`XW` for a skew-symmetric :math:`W`, and not :math:`W` itself.

    Metric:
        The ambient one, :math:`\langle U, V \rangle = \operatorname{tr}(U^\top V)`. A turn by the angle
        :math:`\theta` in one plane has the length :math:`\sqrt{2}\,\theta`.

    Cost:
        :math:`O(n^3)`. Near a half turn, ``logmap`` and the distance take a Schur form on the CPU, one
        matrix at a time.

    Source:
        Edelman, Arias and Smith, *The Geometry of Algorithms with Orthogonality Constraints*, 1998.

    Args:
        retraction: ``"qr"``, ``"polar"`` or ``"msign"``, as for :class:`~torchriemann.Stiefel`.

    Example:
        Halfway to a quarter turn is a turn by 45 degrees:

        >>> import torch
        >>> import torchriemann as tr
        >>> quarter_turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
        >>> tr.SpecialOrthogonal().geodesic(0.5, torch.eye(2), quarter_turn)
        tensor([[ 0.7071, -0.7071],
                [ 0.7071,  0.7071]])
    """

    name = "SpecialOrthogonal"
    allows_complex = False
    _requirement = "it must be orthogonal, with determinant +1"

    def projx(self, x: Tensor) -> Tensor:
        if x.dtype != working_dtype(x.dtype):
            return self.projx(x.float()).to(x.dtype)
        # If the nearest frame is a reflection, flipping its weakest direction gives the nearest rotation.
        frame = super().projx(x)
        flipped = torch.linalg.det(frame.detach()) < 0
        if not flipped.any():
            return frame
        # The other members of the batch get distinct eigenvalues, or their unused derivatives could be NaN.
        stand_in = torch.diag(torch.arange(x.shape[-1], device=x.device))
        gram = torch.where(flipped[..., None, None], x.mT @ x, stand_in)
        weakest = batched.eigh(gram)[1][..., :1]
        return frame - 2 * flipped[..., None, None] * (frame @ weakest) @ weakest.mT

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        frame = q_factor(noise, NOISE_ROUNDS)
        frame[..., 0] *= torch.linalg.det(frame).sign()[..., None]
        return frame

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return fastest("frame_tangent", _turning_part, x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        x = self._admitted("x", x)
        return x @ torch.matrix_exp(skew(x.mT @ u))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = self._both_admitted(x, y)
        rotation = x.mT @ y
        value = rotation_logarithm(rotation.detach())
        if is_differentiated(rotation):
            value = with_derivatives_of(smooth_rotation_logarithm(rotation, torch.finfo(x.dtype).eps), value)
        return x @ skew(value)

    def _share_to_cut_locus(self, x: Tensor, u: Tensor) -> Tensor:
        """The largest angle of rotation, as a share of a half turn."""
        return spectral_norm(u) / torch.pi

    def _is_off(self, x: Tensor) -> Tensor:
        self.assert_check_point(x)
        return super()._is_off(x) | (torch.linalg.det(measurable(x)) < 0)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        return square_verdict(shape, name)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> Verdict:
        ok, reason = super()._check_point_on_manifold(x, atol=atol, rtol=rtol)
        if ok and (torch.linalg.det(x) < 0).any():
            return False, "its determinant is -1"
        return ok, reason
