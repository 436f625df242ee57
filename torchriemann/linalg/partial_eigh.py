"""The few largest eigenpairs of a dense symmetric matrix."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._interrupts import run_interruptibly

# From this order up, LAPACK's partial solver is over twice as fast as torch's full one.
LARGE = 500
# It gains only if the order is also this many times the number of eigenpairs that are wanted.
ORDER_PER_PAIR = 4
# The most workspace that the partial solver can use, for each row: its block size is at most 64.
WORKSPACE = 64 + 26
# The integers that it asks for, for each row.
INTEGER_WORKSPACE = 10


def top_eigenpairs(matrix: Tensor, k: int, large: int = LARGE) -> tuple[Tensor, Tensor]:
    """The ``k`` largest eigenvalues, descending, and their vectors as columns. Reads the lower triangle.

    The partial solver serves orders above ``large``.
    """
    found = None
    is_worthwhile = len(matrix) > max(large, ORDER_PER_PAIR * k)
    if is_worthwhile and matrix.is_cpu and matrix.dtype == torch.float64:
        found = run_interruptibly(lambda: _by_lapack(matrix.numpy(), k))
    values, vectors = found or torch.linalg.eigh(matrix)
    return values[-k:].flip(0), vectors[:, -k:].flip(1)


def _by_lapack(matrix: np.ndarray, k: int) -> tuple[Tensor, Tensor] | None:
    """Ascending; None if LAPACK fails, as it can on a tight cluster of eigenvalues."""
    if (dsyevr := _dsyevr()) is None:
        return None
    n = len(matrix)
    values, vectors = np.empty(n), np.empty((k, n))
    count, info = np.zeros(1, np.intc), np.zeros(1, np.intc)
    # In LAPACK's order, and by its names.
    arguments = {
        "jobz": b"V",  # vectors too
        "range": b"I",  # chosen by their indices, from il to iu
        "uplo": b"U",  # our lower triangle, since Fortran sees the transpose
        "n": n,
        "a": matrix.copy(),  # it is overwritten
        "lda": n,
        "vl": 0.0,
        "vu": 0.0,
        "il": n - k + 1,
        "iu": n,
        "abstol": 0.0,  # the default accuracy
        "m": count,
        "w": values,
        "z": vectors,
        "ldz": n,
        "isuppz": np.zeros(2 * k, np.intc),
        "work": np.empty(WORKSPACE * n),
        "lwork": WORKSPACE * n,
        "iwork": np.zeros(INTEGER_WORKSPACE * n, np.intc),
        "liwork": INTEGER_WORKSPACE * n,
        "info": info,
    }
    # Fortran takes every argument by address, so numbers become arrays too.
    arrays = [np.asarray(value, np.intc if isinstance(value, int) else None) for value in arguments.values()]
    dsyevr(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    if info[0] != 0 or count[0] != k:
        return None
    return torch.from_numpy(values[:k]), torch.from_numpy(vectors).mT


@cache
def _dsyevr() -> Callable[..., None] | None:
    """SciPy's routine as a C function; None if its integers are not C's ``int``.

    ``scipy.linalg.eigh`` calls the same one, but holds the interpreter's lock, and so holds up Ctrl-C.
    """
    from scipy.linalg import cython_lapack

    # Cython exports a function as a capsule, whose name is its C signature.
    capsule = cython_lapack.__pyx_capi__["dsyevr"]
    api = ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    signature = name_of(capsule)
    if not signature.startswith(b"void (char *, char *, char *, int *,"):
        return None
    return ctypes.CFUNCTYPE(None)(address_of(capsule, signature))
