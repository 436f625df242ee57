"""The layers of Huang and Van Gool's network for positive definite matrices."""

from typing import Any, ClassVar

from torch import Tensor

from .._checks import check_int, check_real, check_tensor, refuse_complex
from .._dtypes import widened
from .._state import Defined, Record
from .._storage import Loadable
from ..linalg.functions import floor_eigenvalues, logm
from ..linalg.spectrum import sym
from ..linalg.triangles import pack_triangle
from ..manifolds import Stiefel
from .base import ManifoldModule, check_last_dims
from .spd_arithmetic import congruence, rounded_definite


class BiMap(ManifoldModule):
    """Maps positive definite matrices to smaller ones, as ``W' X W`` with orthonormal columns in ``W``.

    It is the linear layer of Huang and Van Gool, *A Riemannian Network for SPD Matrix Learning*, 2017.
    It runs in the parameter's precision even under autocast, which would destroy small eigenvalues.
    Train it with :func:`~torchriemann.optim.constrained` or an optimizer of this package.

    Args:
        in_features: The rows of each input matrix.
        out_features: The rows of each output matrix, at most ``in_features``.
        device: Where the parameter lives; by default torch's default.
        dtype: Its dtype; by default torch's default.

    Attributes:
        point: The parameter ``W`` on :class:`~torchriemann.Stiefel`, ``(in_features, out_features)``.

    See Also:
        :class:`~torchriemann.nn.ReEig`, :class:`~torchriemann.nn.LogEig`

    Example:
        A network from covariance matrices to three class scores:

        >>> import torch
        >>> import torchriemann as tr
        >>> network = torch.nn.Sequential(
        ...     tr.nn.BiMap(8, 4), tr.nn.ReEig(), tr.nn.LogEig(flatten=True), torch.nn.Linear(10, 3)
        ... )
        >>> network(tr.SPD().random(16, 8, 8)).shape
        torch.Size([16, 3])
    """

    _axes: ClassVar = {"point": ("in_features", "out_features")}

    def __init__(self, in_features: int, out_features: int, device: Any = None, dtype: Any = None) -> None:
        if check_int("out_features", out_features) > check_int("in_features", in_features):
            raise ValueError(
                f"out_features must be at most in_features = {in_features}, or the output is singular."
            )
        super().__init__(Stiefel(), (in_features, out_features), device, dtype)
        self.in_features, self.out_features = in_features, out_features
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw a uniformly random ``W``."""
        self._initialise()

    @property
    def weight(self) -> Tensor:
        """``W``, of shape ``(in_features, out_features)``. It is another name for ``point``."""
        return self.point

    def forward(self, x: Tensor) -> Tensor:
        """Compute ``W' X W`` for each matrix.

        Args:
            x: Symmetric matrices, ``(..., in_features, in_features)``.

        Returns:
            Symmetric matrices in the parameter's dtype, ``(..., out_features, out_features)``.
        """
        check_last_dims(self, x, self.in_features, self.in_features)
        refuse_complex("x", x)
        refuse_complex("BiMap's weight", self.point)
        W = widened(self.point)
        return rounded_definite(congruence(W, x.to(W.dtype)), self.point.dtype)

    def _settings(self) -> Record:
        return {"kind": "BiMap"}  # the shape of the point shows the rest

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"


class ReEig(Loadable, Defined):
    """Raises small eigenvalues to a floor: the rectifier of a network for positive definite matrices.

    Args:
        floor: The least eigenvalue of the output, above 0.
        relative: Whether ``floor`` is a share of each input's mean eigenvalue, so that units do not matter.
            Otherwise it is the threshold itself.

    See Also:
        :class:`~torchriemann.nn.BiMap`, :class:`~torchriemann.nn.LogEig`

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> singular = torch.diag(torch.tensor([4.0, 0.0]))  # its mean eigenvalue is 2
        >>> tr.nn.ReEig(floor=0.1)(singular).diagonal()
        tensor([4.0000, 0.2000])
    """

    def __init__(self, floor: float = 1e-4, *, relative: bool = True) -> None:
        super().__init__()
        self.floor = check_real("floor", floor, positive=True)
        self.relative = relative

    def forward(self, x: Tensor) -> Tensor:
        """Raise each matrix's small eigenvalues, and keep its eigenvectors.

        Args:
            x: Symmetric matrices, ``(..., n, n)``.

        Returns:
            Symmetric matrices, ``(..., n, n)``.
        """
        check_tensor("x", x)
        wide = widened(x)
        floor = self.floor * wide.diagonal(dim1=-2, dim2=-1).mean(-1) if self.relative else self.floor
        return rounded_definite(sym(floor_eigenvalues(wide, floor)), x.dtype)

    def _settings(self) -> Record:
        return {"kind": "ReEig", "floor": float(self.floor), "relative": bool(self.relative)}

    def extra_repr(self) -> str:
        return f"floor={self.floor}, relative={self.relative}"


class LogEig(Loadable, Defined):
    """The matrix logarithm, which takes positive definite matrices to a flat space for ordinary layers.

    Its derivatives are right at repeated eigenvalues, such as those that :class:`~torchriemann.nn.ReEig`
    leaves.

    Args:
        flatten: Whether to return the upper triangle as a vector, row by row. Entries off the diagonal are
            multiplied by the root of 2, so that the vector has the matrix's norm.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> x = tr.SPD().random(4, 4)
        >>> features = tr.nn.LogEig(flatten=True)(x)
        >>> features.shape
        torch.Size([10])
        >>> torch.allclose(features.norm(), tr.SPD().dist(torch.eye(4), x), atol=1e-3)
        True
    """

    def __init__(self, flatten: bool = False) -> None:
        super().__init__()
        self.flatten = flatten

    def forward(self, x: Tensor) -> Tensor:
        """Take the logarithm of each matrix.

        Args:
            x: Positive definite matrices, ``(..., n, n)``.

        Returns:
            ``(..., n, n)``, or with ``flatten`` ``(..., n * (n + 1) // 2)``.

        Raises:
            ValueError: If a matrix is not positive definite. It is also a ``torch.linalg.LinAlgError``.
        """
        check_tensor("x", x)
        log = logm(x)
        return pack_triangle(log) if self.flatten else log

    def _settings(self) -> Record:
        return {"kind": "LogEig", "flatten": bool(self.flatten)}

    def extra_repr(self) -> str:
        return f"flatten={self.flatten}"
