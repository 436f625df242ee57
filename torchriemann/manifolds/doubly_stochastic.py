"""Positive square matrices whose rows and columns each sum to 1, under Fisher's metric."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._dtypes import widest_dtype
from ..linalg.scaling import column_solver, doubly_stochastic, rounding_of_sums
from .probabilities import Probabilities
from .verdicts import Verdict, square_verdict

# An entry is balanced against the others only if it is so many times the rounding of a sum.
RESOLVED = 100


class DoublyStochastic(Probabilities):
    r"""Square matrices whose rows and columns are all probability vectors, for matching and transport.

    They are the mixtures of permutations. Points have no zero entries, but a minimum may: solvers then
    approach it until those entries are negligible. ``projx`` raises any entry that is not positive to one
    rounding of the largest, and then scales the rows and columns. That gives the limit of Sinkhorn's
    iteration, to rounding, also where that iteration would crawl.

    Set:
        :math:`\{X \in \mathbb{R}^{n \times n} : X_{ij} > 0,\ X 1 = X^\top 1 = 1\}`. A point has the shape
        ``(n, n)``.

    Metric:
        Fisher's, :math:`\langle U, V \rangle = \sum_{ij} U_{ij} V_{ij} / X_{ij}`, which is :math:`n` times
        that of ``geoopt.BirkhoffPolytope``. The retraction multiplies the entries as on
        :class:`~torchriemann.Simplex`, and then scales. There is no ``expmap``, ``logmap``, distance or mean.

    Cost:
        :math:`O(n^3)` for a projection or a gradient, and a few times that for a step. Hessian products at
        one point share a factor, and then take :math:`O(n^2)`. The geometry is computed in float64, since
        float32 cannot tell how the small entries near a permutation must balance.

    Source:
        Douik and Hassibi, *Manifold Optimization Over the Set of Doubly Stochastic Matrices: A Second-Order
        Geometry*, arXiv:1802.02628.

    See Also:
        :class:`~torchriemann.Simplex`, whose rows have no constraint across them.

    Example:
        A linear cost is least at a permutation, which here assigns jobs to workers:

        >>> import torch
        >>> import torchriemann as tr
        >>> hours = torch.tensor([[4.0, 1.0, 3.0], [2.0, 0.0, 5.0], [3.0, 2.0, 2.0]], dtype=torch.float64)
        >>> start = tr.DoublyStochastic().random(3, 3, dtype=hours.dtype)
        >>> result = tr.minimize(lambda X: (hours * X).sum(), start)
        >>> result.x.argmax(1).tolist(), round(result.value, 6)
        ([1, 0, 2], 5.0)
    """

    name = "DoublyStochastic"
    ndim = 2

    def tangent_dim(self, x: Tensor) -> int:
        return (x.shape[-1] - 1) ** 2

    def _working(self, x: Tensor) -> Tensor:
        return x.to(widest_dtype(x.device))

    def _sums(self, x: Tensor) -> Tensor:
        return torch.cat([x.sum(-1), x.sum(-2)], dim=-1)

    def _multipliers(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        row_sums = x.sum(-1, keepdim=True)
        solve, shares = column_solver(x), x / row_sums

        def multipliers(u: Tensor) -> Tensor:
            along_rows = u.sum(-1, keepdim=True)
            of_columns = solve((u - shares * along_rows).sum(-2, keepdim=True))
            of_rows = along_rows / row_sums - (shares * of_columns).sum(-1, keepdim=True)
            return of_rows + of_columns

        return multipliers

    def _unresolved(self, x: Tensor) -> Tensor:
        """Also the entries that the rounding of their sums hides, since no scaling can balance those."""
        return super()._unresolved(x) | (x < RESOLVED * rounding_of_sums(self._working(x)))

    def _best_vertex(self, egrad: Tensor) -> Tensor:
        """The cheapest permutations, which SciPy finds on the CPU."""
        from scipy.optimize import linear_sum_assignment

        prices = egrad.reshape(-1, *egrad.shape[-2:]).double().cpu().numpy()
        columns = torch.from_numpy(
            np.array([linear_sum_assignment(own)[1] for own in prices], dtype=np.int64)
        )
        return torch.zeros_like(egrad).scatter_(-1, columns.to(egrad.device).view(*egrad.shape[:-1], 1), 1)

    def _balanced(self, y: Tensor) -> Tensor:
        return doubly_stochastic(y)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Verdict:
        return square_verdict(shape, name)
