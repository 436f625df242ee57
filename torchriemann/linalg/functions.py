"""Functions of symmetric matrices, with correct derivatives at repeated eigenvalues.

Each reads the symmetric part of a ``(..., n, n)`` tensor, and has first and second derivatives. For a
complex tensor, read Hermitian for symmetric.
"""

import math
from numbers import Real

import torch
from torch import Tensor

from .._checks import check_real_or_complex
from .._dtypes import widened
from .._precision import full_precision
from .._torch_internals import in_forward_mode, in_func_transform
from .graph_ops import matrix_function
from .scalar_functions import named
from .spectrum import Spectrum, sym

# This many halvings take any angle below pi / 32, whose tangent is under 0.1.
HALVINGS = 4
# The last power in the arctangent's series. For such a tangent, the next term is below float64's rounding.
LAST_POWER = 15


def _symmetric(A: Tensor) -> Tensor:
    """The symmetric part of a user's matrices, in a dtype that can be factored."""
    check_real_or_complex("A", A)
    if A.ndim < 2 or A.shape[-1] != A.shape[-2]:
        raise ValueError(f"A must be a square matrix or a batch of them, got shape {tuple(A.shape)}.")
    return sym(widened(A))


def _apply(A: Tensor, name: str, exponent: float = 0.0) -> Tensor:
    """The function that ``scalar_functions.named`` gives."""
    with full_precision(A):
        return _of_symmetric(_symmetric(A), name, exponent).to(A.dtype)


def _of_symmetric(A: Tensor, name: str, exponent: float = 0.0) -> Tensor:
    if torch.compiler.is_compiling() and not (in_func_transform() or in_forward_mode()):
        return matrix_function(A, name, exponent)[0]
    return Spectrum(named(name, exponent), A).value


def logm(A: Tensor) -> Tensor:
    """Compute the logarithm of symmetric positive definite matrices.

    It costs one eigendecomposition. First and second derivatives are correct also where eigenvalues repeat,
    as they do at the identity, where autograd through ``torch.linalg.eigh`` fails. There is no third.

    Args:
        A: A ``(..., n, n)`` tensor, real or complex. Only its symmetric, or Hermitian, part is read.

    Returns:
        A tensor with the shape and dtype of ``A``. Half precision is computed in float32.

    Raises:
        ValueError: If a matrix is not square, not finite or not positive definite.

    See Also:
        :func:`~torchriemann.linalg.expm`: The inverse.

    Example:
        The gradient of ``trace(logm(A))`` is the inverse of ``A``:

        >>> import torch
        >>> import torchriemann as tr
        >>> A = (2 * torch.eye(3)).requires_grad_()
        >>> tr.linalg.logm(A).trace().backward()
        >>> torch.allclose(A.grad, torch.eye(3) / 2)
        True
    """
    return _apply(A, "logm")


def expm(A: Tensor) -> Tensor:
    """Compute the exponential of symmetric matrices.

    It costs one eigendecomposition. First and second derivatives are correct also where eigenvalues repeat.
    There is no third. For a matrix that is not symmetric, use ``torch.linalg.matrix_exp``.

    Args:
        A: A ``(..., n, n)`` tensor, real or complex. Only its symmetric, or Hermitian, part is read.

    Returns:
        Positive definite matrices, with the shape and dtype of ``A``. Half precision is computed in float32.

    Raises:
        ValueError: If a matrix is not square or not finite.

    See Also:
        :func:`~torchriemann.linalg.logm`: The inverse.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> A = torch.tensor([[0.0, 1.0], [1.0, -2.0]], dtype=torch.float64)
        >>> torch.allclose(tr.linalg.expm(A), torch.linalg.matrix_exp(A))
        True
    """
    return _apply(A, "expm")


def sqrtm(A: Tensor) -> Tensor:
    """Compute the symmetric square root of positive semidefinite matrices.

    It costs one eigendecomposition. First and second derivatives are correct also where eigenvalues repeat,
    but a singular matrix has none. Eigenvalues that are negative only by rounding count as zero.

    Args:
        A: A ``(..., n, n)`` tensor, real or complex. Only its symmetric, or Hermitian, part is read.

    Returns:
        The positive semidefinite ``R`` with ``R R = A``, in the shape and dtype of ``A``.

    Raises:
        ValueError: If a matrix is not square, not finite or not positive semidefinite.

    See Also:
        :func:`~torchriemann.linalg.powm`: Any other power.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> tr.linalg.sqrtm(torch.tensor([[5.0, 4.0], [4.0, 5.0]])).round(decimals=3).tolist()
        [[2.0, 1.0], [1.0, 2.0]]
    """
    return _apply(A, "sqrtm", 0.5)


def powm(A: Tensor, p: float) -> Tensor:
    """Raise symmetric matrices to a real power.

    The powers 0, 1, 2 and so on are matrix products. Any other costs one eigendecomposition, and has first
    and second derivatives, which are correct also where eigenvalues repeat.

    Args:
        A: A ``(..., n, n)`` tensor, real or complex. Only its symmetric, or Hermitian, part is read. It
            must be positive definite for a negative ``p``, and positive semidefinite for a positive fraction.
        p: A finite number, not a tensor. To differentiate in it, use ``expm(p * logm(A))``.

    Returns:
        A tensor with the shape and dtype of ``A``. Half precision is computed in float32.

    Raises:
        ValueError: If ``p`` is not a finite number, or a matrix is outside the power's domain.

    Example:
        The power -1/2 of a covariance whitens it:

        >>> import torch
        >>> import torchriemann as tr
        >>> covariance = torch.randn(4, 100, dtype=torch.float64).cov()
        >>> W = tr.linalg.powm(covariance, -0.5)
        >>> torch.allclose(W @ covariance @ W, torch.eye(4).double())
        True
    """
    if not isinstance(p, Real) or not math.isfinite(p):
        raise ValueError(f"p must be a finite number, got {p!r}. For a tensor, use expm(p * logm(A)).")
    is_natural = p >= 0 and p == int(p)
    if is_natural:
        return torch.linalg.matrix_power(_symmetric(A), int(p)).to(A.dtype)
    return _apply(A, "powm", float(p))


def floor_eigenvalues(A: Tensor, floor: Tensor | float) -> Tensor:
    """``A`` with every eigenvalue raised to at least ``floor``, a number or one for each matrix."""
    with full_precision(A):
        wide = _symmetric(A)
        level = floor[..., None, None] if isinstance(floor, Tensor) else floor
        shift = torch.eye(A.shape[-1], dtype=wide.dtype, device=A.device) * level
        return (_of_symmetric(wide - shift, "floor_eigenvalues") + shift).to(A.dtype)


def inverse(A: Tensor) -> Tensor:
    """Stands in for ``torch.linalg.solve``, whose forward-mode derivative has a wrong derivative itself."""
    return torch.linalg.inv(A)


def arctan_columns(M: Tensor) -> Tensor:
    """``M`` with each singular value replaced by its arctangent, smooth also where they repeat or vanish.

    The angles are halved by ``tan(a / 2) = t / (1 + sqrt(1 + t^2))``, until the series converges at once.
    """
    identity = torch.eye(M.shape[-1], dtype=M.dtype, device=M.device)
    for _ in range(HALVINGS):
        M = M @ inverse(identity + sqrtm(identity + M.mH @ M))
    square = M.mH @ M
    series = identity / LAST_POWER
    for odd in range(LAST_POWER - 2, 0, -2):  # Horner's rule for 1 - t^2 / 3 + t^4 / 5 - ...
        series = identity / odd - square @ series
    return 2**HALVINGS * M @ series
