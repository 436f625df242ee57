"""Any kind of input matrix, read as blocks of rows and never copied whole."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.block import Block
from ..kernels.compiled import STORAGE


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


def as_view(data: Any, name: str, *, vector_ok: bool = False) -> View:
    """``vector_ok`` lets a vector stand for a single column."""
    if isinstance(data, Tensor):
        return _of_tensor(data.detach(), name, vector_ok)
    if hasattr(data, "iloc") and data.ndim == 2:
        return _of_frame(data, name)
    if hasattr(data, "tocsr"):
        return _of_scipy(data, name, vector_ok)
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries, which count as NaN. Remove or impute them.")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be a matrix, but its rows differ in length.") from error
    return _of_array(_matrix(array, name, vector_ok), name)


def from_numpy(array: np.ndarray) -> Tensor:
    with warnings.catch_warnings():  # nothing here writes to its input
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _matrix(data: Any, name: str, vector_ok: bool) -> Any:
    if data.ndim == 1 and vector_ok:
        data = data.unsqueeze(1) if isinstance(data, Tensor) else data.reshape(-1, 1)
    shape = tuple(data.shape)
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be a matrix of samples by features, got shape {shape}. Reshape your data, "
            f"for example by {name}.reshape(len({name}), -1)."
        )
    if 0 in shape:
        missing = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(f"{name} has 0 {missing} (shape={shape}) while a minimum of 1 is required.")
    return data


def _check_kind(kind: str, name: str, dtype: Any) -> None:
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} has dtype {dtype}. Pass its real parts.")
    if kind not in "biufO":
        raise ValueError(f"{name} must hold numbers, got dtype {dtype}. Encode or drop other columns.")


def _result_dtype(floating: bool, itemsize: int) -> torch.dtype:
    return torch.float32 if floating and itemsize <= 4 else torch.float64


def _of_block(block: Block, name: str, dtype: torch.dtype, is_tensor: bool) -> View:
    block.check_structure(name)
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
    block = Block.of(_matrix(data, name, vector_ok))
    return _of_block(block, name, _result_dtype(data.is_floating_point(), data.element_size()), True)


def _of_scipy(data: Any, name: str, vector_ok: bool) -> View:
    _check_kind(data.dtype.kind, name, data.dtype)
    csr = _matrix(data, name, vector_ok).tocsr()
    values = csr.data[: csr.nnz]
    # Values are few, and every pass would otherwise convert them again.
    values = np.ascontiguousarray(values, np.float32 if values.dtype == np.float32 else np.float64)
    indptr, indices = (from_numpy(np.ascontiguousarray(a)) for a in (csr.indptr, csr.indices[: csr.nnz]))
    block = Block(from_numpy(values), csr.shape[1], indptr, indices)
    view = _of_block(block, name, block.values.dtype, False)
    if csr.has_canonical_format:
        return view
    csr = csr.astype(values.dtype, copy=True)
    csr.sum_duplicates()
    return _of_scipy(csr, name, vector_ok)


def _of_array(array: np.ndarray, name: str) -> View:
    _check_kind(array.dtype.kind, name, array.dtype)
    dtype = _result_dtype(array.dtype.kind == "f", array.itemsize)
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

    return _converted(convert, frame.shape, name, _result_dtype(single, 4))


def _converted(convert: Callable[[slice], np.ndarray], shape: Any, name: str, dtype: torch.dtype) -> View:
    def read(start: int, stop: int) -> Block:
        try:
            return Block.of(torch.from_numpy(convert(slice(start, stop))))
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} must hold numbers: {error}. Encode or drop other columns.") from error

    height, width = shape
    return View(name, height, width, read, False, False, height * width, dtype, torch.device("cpu"), False)
