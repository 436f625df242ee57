"""The kernels of the C++ extension, with the signatures of their plain-torch references."""

import importlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .block import Block

STORAGE = (torch.float32, torch.float64, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
WORKING = STORAGE[:2]
MAX_COLUMNS = 16

native: Any
try:
    native = importlib.import_module("._native", __package__)
    load_error = None
except ImportError as error:
    native, load_error = None, str(error)

INSTRUCTION_SETS: tuple[str, ...] = native.instruction_sets() if native else ()
instruction_set = len(INSTRUCTION_SETS) - 1


def serves(blocks: Sequence[Block], dtype: torch.dtype) -> bool:
    return (
        native is not None
        and dtype in WORKING
        and all(
            b.values.is_cpu and b.values.numel() > 0 and b.values.dtype in (WORKING if b.sparse else STORAGE)
            for b in blocks
        )
    )


class Call:
    """Gathers one kernel's arguments, and keeps the tensors behind their addresses alive."""

    def __init__(self, *integers: int) -> None:
        self.arguments = [instruction_set, torch.get_num_threads(), *integers]
        self.tensors: list[Tensor] = []

    def add(self, *integers: int) -> None:
        self.arguments.extend(integers)

    def add_address(self, tensor: Tensor) -> None:
        self.tensors.append(tensor)
        self.add(tensor.data_ptr())

    def add_array(self, tensor: Tensor | None, dtype: torch.dtype) -> None:
        if tensor is None:
            self.add(0)
        else:
            self.add_address(tensor.to(dtype).resolve_neg().contiguous())

    def add_block(self, block: Block, dtype: torch.dtype) -> None:
        values = (block.values.contiguous() if block.sparse else block.values).resolve_neg()
        self.add(STORAGE.index(values.dtype), block.height, block.width)
        self.add_address(values)
        self.add(*((0, 0) if block.sparse else values.stride()))
        narrow = all(t is not None and t.dtype == torch.int32 for t in (block.indptr, block.indices))
        for indices in (block.indptr, block.indices):
            self.add_array(indices, torch.int32 if narrow else torch.int64)
        self.add(not narrow)
        self.add_array(block.offsets, dtype)
        self.add(block.groups)
        self.add_array(None if block.offsets is None else block.labels, torch.int64)


def gram_product(blocks: Sequence[Block], vectors: Sequence[Tensor]) -> list[Tensor]:
    views, k, dtype = len(blocks), vectors[0].shape[1], vectors[0].dtype
    if k > MAX_COLUMNS:
        groups = zip(*(v.tensor_split(-(-k // MAX_COLUMNS), dim=1) for v in vectors), strict=True)
        parts = zip(*(gram_product(blocks, group) for group in groups), strict=True)
        return [torch.cat([p.unflatten(1, (views, -1)) for p in part], dim=2).flatten(1) for part in parts]
    outs = [vectors[0].new_empty(block.width, views * k) for block in blocks]
    call = Call(dtype == torch.float32, views, k)
    for block, v, out in zip(blocks, vectors, outs, strict=True):
        call.add_block(block, dtype)
        call.add_array(v, dtype)
        call.add_address(out)
    native.gram_product(*call.arguments)
    return outs


def count_sketch(block: Block, buckets: Tensor, signs: Tensor, out: Tensor, overwrite: bool) -> None:
    call = Call(out.dtype == torch.float32, overwrite)
    call.add_block(block, out.dtype)
    call.add_array(buckets, torch.int64)
    call.add_array(signs, out.dtype)
    call.add(buckets.shape[0], out.shape[0])
    call.add_address(out)
    native.count_sketch(*call.arguments)


def gram_matrix(
    blocks: Sequence[Block], scale: Tensor, precision: torch.dtype, out: Tensor, by_entries: bool = False
) -> None:
    """``by_entries`` needs sorted, distinct column indices, and leaves sparse offsets to the caller."""
    call = Call(precision == torch.float32, len(blocks), by_entries)
    call.add_array(scale, torch.float64)
    call.add_address(out)
    for block in blocks:
        call.add_block(block, torch.float64)
    native.gram_matrix(*call.arguments)


def moments(block: Block) -> Tensor:
    out = block.values.new_empty(2, block.groups, block.width, dtype=torch.float64)
    call = Call()
    call.add_block(block, torch.float64)
    call.add_address(out)
    native.moments(*call.arguments)
    return out
