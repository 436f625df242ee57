"""Probability vectors under Fisher's metric, which makes their square roots points of a sphere."""

from collections.abc import Callable

import torch
from torch import Tensor

from .arithmetic import nan_if_infinite, safe_sqrt
from .membership import measurable, slack
from .probabilities import Probabilities, divisible
from .sphere import Sphere
from .verdicts import Verdict

_UNIT_SPHERE = Sphere()


def roots_of(x: Tensor) -> Tensor:
    """The unit vectors that stand for probability vectors. Entries of zero are allowed."""
    return _UNIT_SPHERE.retr(safe_sqrt(x), x.new_zeros(()))


class Simplex(Probabilities):
    r"""Probability vectors along the last dimension, such as the weights of a mixture.

    Points have no zero entries, but a minimum may: solvers then approach it until those entries are
    negligible. ``dist``, ``logmap`` and ``frechet_mean`` take vectors with zeros as they are. ``projx``
    raises any entry that is not positive to one rounding of the largest, and divides by the sum.

    Set:
        :math:`\{x \in \mathbb{R}^n : x_i > 0,\ \sum_i x_i = 1\}`. A point has the shape ``(n,)``, so a matrix
        is a batch of rows.

    Metric:
        Fisher's, :math:`\langle u, v \rangle = \sum_i u_i v_i / x_i`. The distance is
        :math:`2 \arccos \sum_i \sqrt{x_i y_i}`. A geodesic that meets the boundary is reflected there. The
        retraction multiplies each entry by :math:`\exp(2 \operatorname{arsinh}(u_i / 2 x_i))`, and
        normalises.

    Cost:
        :math:`O(n)` for every operation.

    Source:
        Åström, Petra, Schmitzer and Schnörr, *Image Labeling by Assignment*, 2017.

    See Also:
        :class:`~torchriemann.DoublyStochastic`

    Example:
        The probability vector nearest to a given one:

        >>> import torch
        >>> import torchriemann as tr
        >>> given = torch.tensor([0.9, 0.5, -0.2], dtype=torch.float64)
        >>> start = tr.Simplex().random(3, dtype=given.dtype)
        >>> tr.minimize(lambda x: (x - given).square().sum(), start).x.detach().round(decimals=4).tolist()
        [0.7, 0.3, 0.0]
    """

    name = "Simplex"
    ndim = 1
    _requirement = "its entries must sum to 1, and none may be negative"

    def tangent_dim(self, x: Tensor) -> int:
        return x.shape[-1] - 1

    def _sums(self, x: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True)

    def _multipliers(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        total = self._sums(x)
        return lambda u: self._sums(u) / total

    def _balanced(self, y: Tensor) -> Tensor:
        return y / nan_if_infinite(self._sums(y))

    def _best_vertex(self, egrad: Tensor) -> Tensor:
        return torch.zeros_like(egrad).scatter_(-1, egrad.argmin(-1, keepdim=True), 1)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        roots = roots_of(self._admitted("x", x))
        return divisible(_UNIT_SPHERE.expmap(roots, u / (2 * divisible(roots))).square())

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        start, end = map(roots_of, self._both_admitted(x, y))
        return 2 * start * _UNIT_SPHERE.logmap(start, end)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return 4 * _UNIT_SPHERE.dist2(*map(roots_of, self._both_admitted(x, y)), keepdim=keepdim)

    def geodesic(self, t: Tensor | float, x: Tensor, y: Tensor) -> Tensor:
        # A tangent vector cannot tell how an entry of zero grows, but the roots can.
        return divisible(_UNIT_SPHERE.geodesic(t, *map(roots_of, self._both_admitted(x, y))).square())

    def _share_to_boundary(self, x: Tensor, u: Tensor) -> Tensor:
        return (-u / divisible(x)).amax(-1) / 2  # to first order in the step

    def _is_off(self, x: Tensor) -> Tensor:
        # A step of that share of the norm, in all entries at once, changes the sum by up to this much.
        allowed, x = slack(x.dtype), measurable(x)
        in_sum = allowed * (x.shape[-1] ** 0.5 * torch.linalg.vector_norm(x, dim=-1)).clamp(1, 4)
        return ~(((x.sum(-1) - 1).abs() <= in_sum) & (x.amin(-1) >= -allowed))

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        if len(shape) >= 1 and shape[-1] > 0:
            return True, None
        return False, f"{name} must have shape (..., n) with n >= 1, got {tuple(shape)}"
