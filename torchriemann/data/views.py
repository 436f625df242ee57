"""Any kind of input matrix, read as blocks of rows and never copied whole."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._dtypes import widest_dtype
from ..kernels.block import Block
from ..kernels.compiled import STORAGE
from .names import Names, column_names

# A block of an array on disk grows to this many entries, if that spares unpacking a chunk twice.
MAX_CHUNK = 2**25


@dataclass(frozen=True)
class View:
    """One input matrix. ``resident`` says that reading all of its rows at once copies nothing."""

    name: str
    height: int
    width: int
    read: Callable[[int, int], Block]
    resident: bool
    sparse: bool
    stored: int
    dtype: torch.dtype  # of results: float32 for input of that precision or less, else float64
    device: torch.device
    is_tensor: bool
    names: Names | None = None  # a table's column labels
    chunk: int = 0  # for an array on disk, the rows that are best read together


def as_view(data: Any, name: str, *, vector_ok: bool = False) -> View:
    """``vector_ok`` lets a vector stand for a single column."""
    view, names = _of_any(data, name, vector_ok), column_names(data)
    return view if names is None else replace(view, names=names)


def result_dtype(views: Sequence[View]) -> torch.dtype:
    """The dtype of what is computed from all these views."""
    return torch.float32 if all(view.dtype == torch.float32 for view in views) else torch.float64


def like_input(value: Tensor, view: View, dtype: torch.dtype | None = None) -> Any:
    """``value`` as a tensor on the input's device if that was a tensor, else as a NumPy array."""
    value = value.to(view.device, dtype or view.dtype).contiguous()
    return value if view.is_tensor else value.numpy()


def as_tensor(value: Any, like: Tensor) -> Tensor:
    """A fitted attribute, which may be an array, in the dtype and on the device of ``like``."""
    return (value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))).to(like)


def working_like(fitted: Any) -> Tensor:
    """An empty tensor in the working precision, on the device of a ``fitted`` attribute."""
    device = fitted.device if isinstance(fitted, Tensor) else torch.device("cpu")
    return torch.empty(0, dtype=widest_dtype(device), device=device)


def like_fitted(value: Tensor, fitted: Any) -> Any:
    """``value`` in the kind and the dtype of a ``fitted`` attribute."""
    return value.to(fitted) if isinstance(fitted, Tensor) else value.numpy().astype(fitted.dtype)


def _of_any(data: Any, name: str, vector_ok: bool) -> View:
    if isinstance(data, Tensor):
        return _of_tensor(data.detach(), name, vector_ok)
    if hasattr(data, "iloc") and data.ndim == 2:
        return _of_frame(data, name)
    if hasattr(data, "tocsr"):
        return _of_scipy(data, name, vector_ok)
    if is_on_disk(data) and len(data.shape) in (1, 2):
        return _of_slices(data, name, vector_ok)
    return _of_array(_matrix(_as_array(data, name), name, vector_ok), name)


def is_on_disk(data: Any) -> bool:
    """Whether ``data`` is like an HDF5 or zarr array: only the slices that are asked for get loaded."""
    is_array_like = isinstance(getattr(data, "dtype", None), np.dtype) and hasattr(data, "__getitem__")
    return is_array_like and not isinstance(data, np.ndarray | np.generic) and not hasattr(data, "iloc")


def _as_array(data: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries, which count as NaN. Remove or impute them.")
    try:
        return np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be a matrix, but its rows differ in length.") from error


def from_numpy(array: np.ndarray) -> Tensor:
    """A tensor that shares the memory of ``array``, even if that is read-only."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():  # nothing here writes to its input
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _matrix(data: Any, name: str, vector_ok: bool) -> Any:
    if data.ndim == 1 and vector_ok:
        data = data.unsqueeze(1) if isinstance(data, Tensor) else data.reshape(-1, 1)
    _check_shape(tuple(data.shape), name)
    return data


def _check_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be a matrix of samples by features, got shape {shape}. Reshape your data, "
            f"for example by {name}.reshape(len({name}), -1)."
        )
    if 0 in shape:
        missing = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(f"{name} has 0 {missing} (shape={shape}) while a minimum of 1 is required.")


def _check_kind(kind: str, name: str, dtype: Any) -> None:
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} has dtype {dtype}. Pass its real parts.")
    if kind not in "biufO":
        raise ValueError(f"{name} must hold numbers, got dtype {dtype}. Encode or drop other columns.")


def _dtype_for(floating: bool, itemsize: int) -> torch.dtype:
    return torch.float32 if floating and itemsize <= 4 else torch.float64


def _of_block(block: Block, name: str, dtype: torch.dtype, is_tensor: bool) -> View:
    usable = block.values.dtype in (STORAGE[:2] if block.sparse else STORAGE)

    def read(start: int, stop: int) -> Block:
        rows = block.rows(start, stop)
        return rows if usable else Block(rows.values.to(dtype), rows.width, rows.indptr, rows.indices)

    size = block.height, block.width
    return View(
        name, *size, read, usable, block.sparse, block.values.numel(), dtype, block.values.device, is_tensor
    )


def _of_tensor(data: Tensor, name: str, vector_ok: bool) -> View:
    _check_kind("c" if data.is_complex() else "f", name, data.dtype)
    if data.layout != torch.strided and (data.dense_dim() or data.ndim == 1):
        data = data.to_dense()  # its rows are stored whole already
    block = _canonical(Block.of(_matrix(data, name, vector_ok)), name)
    return _of_block(block, name, _dtype_for(data.is_floating_point(), data.element_size()), True)


def _of_scipy(data: Any, name: str, vector_ok: bool) -> View:
    _check_kind(data.dtype.kind, name, data.dtype)
    csr = _matrix(data, name, vector_ok).tocsr()
    values = csr.data[: csr.nnz]
    # Values are few, and every pass would otherwise convert them again.
    values = np.ascontiguousarray(values, np.float32 if values.dtype == np.float32 else np.float64)
    indptr, indices = (from_numpy(np.ascontiguousarray(a)) for a in (csr.indptr, csr.indices[: csr.nnz]))
    block = Block(from_numpy(values), csr.shape[1], indptr, indices)
    block.check_structure(name)
    if _has_rising_columns(block):
        return _of_block(block, name, block.values.dtype, False)
    csr = type(csr)((csr.data, csr.indices, csr.indptr), csr.shape, copy=True)  # without its cached flags
    csr.sum_duplicates()
    return _of_scipy(csr, name, vector_ok)


def _has_rising_columns(block: Block) -> bool:
    """Whether each row of a sparse block names its columns once, in order. Squares and counts rely on it."""
    assert block.indptr is not None and block.indices is not None
    rises = block.indices.new_ones(len(block.indices) + 1, dtype=torch.bool)
    torch.gt(block.indices[1:], block.indices[:-1], out=rises[1:-1])
    return bool(rises.index_fill_(0, block.indptr.long(), True).all())


def _canonical(block: Block, name: str) -> Block:
    """The same matrix, with repeated entries added up and the others sorted."""
    block.check_structure(name)
    if not block.sparse or _has_rising_columns(block):
        return block
    rows, columns = block.coordinates()
    cells, places = torch.unique(rows * block.width + columns, return_inverse=True)
    values = block.values.new_zeros(len(cells)).index_add_(0, places, block.values)
    row_starts = block.width * torch.arange(block.height + 1, device=cells.device)
    return Block(values, block.width, torch.searchsorted(cells, row_starts), cells % block.width)


def _of_slices(data: Any, name: str, vector_ok: bool) -> View:
    shape = (*data.shape, 1) if len(data.shape) == 1 and vector_ok else tuple(data.shape)
    if not all(isinstance(length, int | np.integer) for length in shape):  # not known until it is computed
        return _of_array(_matrix(_as_array(data, name), name, vector_ok), name)
    _check_shape(shape, name)
    _check_kind(data.dtype.kind, name, data.dtype)
    height, width = map(int, shape)

    def read(start: int, stop: int) -> Block:
        rows = _as_array(data[start:stop], name).reshape(-1, width)
        return _of_array(rows, name).read(0, len(rows))

    chunk = (getattr(data, "chunks", None) or (1,))[0]
    chunk = min(chunk, max(MAX_CHUNK // width, 1)) if isinstance(chunk, int) else 1
    dtype, cpu = _dtype_for(data.dtype.kind == "f", data.dtype.itemsize), torch.device("cpu")
    return View(name, height, width, read, False, False, height * width, dtype, cpu, False, chunk=chunk)


def _of_array(array: np.ndarray, name: str) -> View:
    _check_kind(array.dtype.kind, name, array.dtype)
    dtype = _dtype_for(array.dtype.kind == "f", array.itemsize)
    shareable = (
        array.dtype.isnative and array.flags.aligned and array.dtype.kind != "O" and array.itemsize <= 8
    )
    if shareable and all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides):
        return _of_block(Block.of(from_numpy(array)), name, dtype, False)
    return _converted(lambda rows: np.array(array[rows], np.float64, order="C"), array.shape, name, dtype)


def _of_frame(frame: Any, name: str) -> View:
    _matrix(frame, name, False)
    if hasattr(frame, "sparse") and all(column.fill_value == 0 for column in frame.dtypes):
        return _of_scipy(frame.sparse.to_coo(), name, False)
    head = frame.iloc[:1]
    if np.may_share_memory(head.to_numpy(), head.to_numpy()) and head.to_numpy().dtype.kind != "O":
        return _of_array(frame.to_numpy(), name)
    for column in set(frame.dtypes):
        _check_kind(column.kind, name, column)
    single = all(column.kind == "f" and getattr(column, "itemsize", 8) <= 4 for column in frame.dtypes)

    def convert(rows: slice) -> np.ndarray:
        return np.array(frame.iloc[rows].to_numpy(dtype=np.float64, na_value=np.nan), order="C")

    return _converted(convert, frame.shape, name, _dtype_for(single, 4))


def _converted(convert: Callable[[slice], np.ndarray], shape: Any, name: str, dtype: torch.dtype) -> View:
    def read(start: int, stop: int) -> Block:
        try:
            return Block.of(torch.from_numpy(convert(slice(start, stop))))
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} must hold numbers: {error}. Encode or drop other columns.") from error

    height, width = shape
    return View(name, height, width, read, False, False, height * width, dtype, torch.device("cpu"), False)
