"""How much more memory this process may take, and the refusal of work that needs more."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# Asking the system takes longer than allocating this many bytes.
SMALL = 2**26
# glibc adapts to blocks from 128 KiB to just under 32 MiB.
LEAST_MAPPED, MOST_ADAPTED = 2**17, 2**25 - 2**20


def _number(path: Path, label: str = "", default: float = math.inf) -> float:
    """The number after ``label`` at the start of a line of a system file."""
    try:
        lines = path.read_text().splitlines()
        return float(next(line for line in lines if line.startswith(label)).removeprefix(label).split()[0])
    except (OSError, ValueError, IndexError, StopIteration):
        return default


def _own_cgroups() -> Iterator[Path]:
    """The folder of each control group that this process is in, and of every group around that."""
    try:
        entries = [line.split(":", 2) for line in (PROC / "self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in entries:
        if not controllers or "memory" in controllers.split(","):
            root, inside = CGROUPS / "memory" if controllers else CGROUPS, Path(path.lstrip("/"))
            yield from (root / folder for folder in (inside, *inside.parents))


def _room_in_cgroup(folder: Path) -> float:
    """The group's limit less its use, in either version. Cached files give way, so they do not count."""
    for limit_file, use_file, prefix in (
        ("memory.max", "memory.current", ""),
        ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ):
        if (limit := _number(folder / limit_file)) < math.inf:
            kinds = ("active_file ", "inactive_file ")
            cached = sum(_number(folder / "memory.stat", prefix + kind, 0) for kind in kinds)
            return limit - max(_number(folder / use_file, default=0) - cached, 0)
    return math.inf


def _room_on_machine() -> float:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**34
    free = 1024 * _number(PROC / "meminfo", "MemAvailable:")
    return min(physical, free, *map(_room_in_cgroup, _own_cgroups()))


def _room_in_process() -> float:
    """What ``ulimit -v`` and ``ulimit -d`` leave."""
    room = math.inf
    if sys.platform != "win32":
        import resource

        for kind, label in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room = min(room, limit - 1024 * _number(PROC / "self/status", label, 0))
    return room


def available_bytes(device: torch.device, sharers: int = 1) -> float:
    """``sharers`` counts the processes on this machine, this one included, that will ask for as much."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(min(_room_on_machine() / sharers, _room_in_process()), 0)


def is_small(numbers: float, like: torch.Tensor) -> bool:
    return numbers * like.element_size() < SMALL


def fits(numbers: float, like: torch.Tensor, sharers: int = 1) -> bool:
    return is_small(numbers, like) or numbers * like.element_size() < available_bytes(like.device, sharers)


def require(numbers: float, like: torch.Tensor, what: str, remedy: str, sharers: int = 1) -> None:
    """Raise a ``MemoryError`` unless so many more ``numbers`` of the kind of ``like`` fit."""
    if not fits(numbers, like, sharers):
        raise MemoryError(
            f"{what} needs about {numbers * like.element_size() / 1e9:.2f} GB of memory, and "
            f"{available_bytes(like.device, sharers) / 1e9:.2f} GB are available. {remedy}"
        )


@contextmanager
def reporting_exhaustion() -> Iterator[None]:
    """Where an estimate fell short, torch's own error becomes a ``MemoryError`` too."""
    try:
        yield
    except RuntimeError as error:
        if not any(sign in str(error) for sign in ("DefaultCPUAllocator", "bad_alloc")):
            raise
        raise MemoryError(
            "The memory has run out. Use fewer features, classes or components, or free some memory."
        ) from error


@functools.cache
def keep_freed_blocks() -> None:
    """Spare a loop with large temporaries the page faults that can otherwise take half of its time.

    glibc hands memory back to the system once twice the largest block that it has seen freed lies unused.
    So one large block is made and freed. It is never touched, and so takes no memory.
    """
    torch.empty(MOST_ADAPTED, dtype=torch.uint8, device="cpu")
