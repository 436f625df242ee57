"""How much memory a dense solve may take."""

import os
from pathlib import Path

import torch


def _number(path: str, label: str = "") -> float:
    """The number after ``label`` in a system file, or infinity where there is none."""
    try:
        return float(
            Path(path).read_text().partition(label)[2].split()[0] if label else Path(path).read_text()
        )
    except (OSError, ValueError, IndexError):
        return float("inf")


def available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**34
    return min(
        physical,
        1024 * _number("/proc/meminfo", "MemAvailable:"),
        _number("/sys/fs/cgroup/memory.max"),
        _number("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
    )


def fits(numbers: float, like: torch.Tensor) -> bool:
    needed = numbers * like.element_size()
    return needed < 2**26 or needed < available_bytes(like.device)


def require(numbers: float, like: torch.Tensor, what: str, remedy: str) -> None:
    if not fits(numbers, like):
        raise MemoryError(
            f"{what} needs about {numbers * like.element_size() / 1e9:.1f} GB of memory, and "
            f"{available_bytes(like.device) / 1e9:.1f} GB are available. {remedy}"
        )
