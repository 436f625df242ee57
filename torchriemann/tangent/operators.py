"""Linear operators on a tangent space."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import check_finite
from .._precision import in_full_float32
from .batching import Batcher, in_slabs
from .functions import FunctionObjective
from .second_derivatives import Differences
from .space import Layout


class TangentOperator:
    """A self-adjoint linear operator on the tangent space at a point.

    Get one from :func:`~torchriemann.tangent.hessian`, :func:`~torchriemann.tangent.covariance` or
    :func:`~torchriemann.tangent.operator`. ``H(u)`` takes a tangent vector shaped like the point, or a list
    for a list of parameters, and returns the same shapes. Leading dimensions are a batch of directions.
    Results are not differentiable.

    Args:
        layout: The point and its shapes, as those functions describe them.
        rows: The operator on flat tangent vectors, as for ``apply_rows``.

    Attributes:
        n_products: How many directions it has been applied to so far.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x = tr.ManifoldParameter(torch.tensor([1.0, 0.0, 0.0]), tr.Sphere())
        >>> H = tr.tangent.hessian(lambda x: -x[0], x)
        >>> H(torch.eye(3)[1:]).shape  # two tangent vectors at once
        torch.Size([2, 3])
        >>> H.dim, H.n_products
        (2, 2)

    See Also:
        :func:`~torchriemann.tangent.nystrom` approximates one.
    """

    def __init__(self, layout: Layout, rows: Callable[[Tensor], Tensor]) -> None:
        self.layout = layout
        self.space = layout.space
        self._rows = rows
        self.n_products = 0

    @property
    def dim(self) -> int:
        """The dimension of the tangent space. A manifold from outside this package counts all its entries."""
        return self.space.dim

    @torch.no_grad()
    def apply_rows(self, rows: Tensor) -> Tensor:
        """Apply the operator to flat tangent vectors.

        Args:
            rows: Shape ``(k, size)``. Each row holds the entries of all parameters, one after the other.
                It is real, and has a complex entry's real and imaginary part side by side.

        Returns:
            The products, of shape ``(k, size)``.
        """
        self.n_products += len(rows)
        return self._rows(rows)

    def __call__(self, u: Any) -> Any:
        return self.layout.on_rows(self.apply_rows, "u", u)


@in_full_float32
def hessian(cost: Callable[..., Tensor], x: Tensor | Sequence[Tensor]) -> TangentOperator:
    """The Riemannian Hessian of ``cost`` at ``x``, as an operator on tangent vectors.

    No matrix is formed, and the gradient's graph is built once for all products. Where autograd cannot
    differentiate the cost twice, products are central differences of gradients, which keep about two thirds
    of the digits.

    Args:
        cost: Takes one tensor for each entry of ``x``, and returns a scalar tensor.
        x: A :class:`~torchriemann.ManifoldParameter` or a list of them. Plain tensors are Euclidean.

    Returns:
        A :class:`~torchriemann.tangent.TangentOperator` at ``x``.

    Raises:
        ValueError: If ``x`` is not on its manifold, or the cost or its gradient is not finite there.

    Example:
        A linear cost has curvature on the sphere.

        >>> import torch
        >>> import torchriemann as tr
        >>> pole = tr.ManifoldParameter(torch.tensor([1.0, 0.0, 0.0]), tr.Sphere())
        >>> H = tr.tangent.hessian(lambda x: -3 * x[0], pole)
        >>> u = torch.tensor([0.0, 1.0, 2.0])
        >>> torch.allclose(H(u), 3 * u)
        True

    See Also:
        :func:`~torchriemann.tangent.nystrom`, :func:`~torchriemann.check_hessian`
    """
    objective = FunctionObjective(cost, x)
    objective.differences = Differences(central=True)
    at = objective.start(second_order=True)
    return TangentOperator(Layout(at, objective.single), lambda rows: at.hessian_rows(rows).mul(at.unit))


@in_full_float32
def covariance(x: Tensor | Sequence[Tensor], vectors: Any) -> TangentOperator:
    """The operator ``u -> mean(<v, u> v)`` over tangent vectors ``v``, in the manifold's metric.

    The vectors are not centred. If they are the logarithms of data at the data's mean, the operator's top
    eigenvectors are the principal geodesics.

    Args:
        x: A :class:`~torchriemann.ManifoldParameter` or a list of them. Plain tensors are Euclidean.
        vectors: Tangent vectors at ``x``, of shape ``(n, *x.shape)``; a list of such if ``x`` is a list.

    Returns:
        A positive semidefinite :class:`~torchriemann.tangent.TangentOperator` at ``x``.

    Raises:
        ValueError: If ``vectors`` is empty, has other shapes, or is not finite.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> vectors = torch.tensor([[2.0, 0.0], [0.0, 4.0]])
        >>> tr.tangent.covariance(torch.zeros(2), vectors)(torch.ones(2))
        tensor([2., 8.])

    See Also:
        :class:`~torchriemann.PGA`, :func:`~torchriemann.tangent.nystrom`
    """
    layout = Layout.at(x)
    rows = layout.flatten("vectors", vectors).detach()
    if rows.ndim != 2 or len(rows) == 0:
        raise ValueError("vectors must list one or more tangent vectors along one leading dimension.")
    check_finite("vectors", rows)
    return TangentOperator(layout, lambda u: (layout.space.gram(u, rows) / len(rows)) @ rows)


def operator(
    function: Callable[[Any], Any], x: Tensor | Sequence[Tensor], *, batched: bool = False
) -> TangentOperator:
    """Make a function of tangent vectors an operator, so that it can be approximated.

    Args:
        function: Maps a tangent vector shaped like ``x`` to another, or a list to a list if ``x`` is one.
            It must be linear, and self-adjoint in the manifold's metric.
        x: A :class:`~torchriemann.ManifoldParameter` or a list of them. Plain tensors are Euclidean.
        batched: Whether ``function`` takes many vectors at once, along dimension 0. Otherwise it goes
            through ``vmap``, or through a loop where that fails.

    Returns:
        A :class:`~torchriemann.tangent.TangentOperator` at ``x``.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> weights = torch.tensor([3.0, 2.0, 1.0])
        >>> H = tr.tangent.operator(lambda u: weights * u, torch.zeros(3))
        >>> H(torch.ones(2, 3))
        tensor([[3., 2., 1.],
                [3., 2., 1.]])

    See Also:
        :func:`~torchriemann.tangent.nystrom`, :func:`~torchriemann.tangent.hessian`
    """
    layout = Layout.at(x)
    batcher = Batcher()

    def on_flat(u: Tensor) -> Tensor:
        argument = layout.unflatten(u.clone())  # the function may overwrite it
        image = layout.flatten("function's result", function(argument))
        if image.shape != u.shape:
            raise ValueError("function must return as many vectors as it is given.")
        return image

    def on_each_row(rows: Tensor) -> Tensor:
        return in_slabs(lambda slab: batcher(on_flat, slab), rows)

    return TangentOperator(layout, on_flat if batched else on_each_row)
