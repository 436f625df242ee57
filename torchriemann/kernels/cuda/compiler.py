"""Compiles kernels with NVRTC, and keeps the results on disk."""

import contextlib
import hashlib
import os
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .bindings import CudaError, call
from .sources import Variant, variants

OPTIONS = ("--std=c++17", "--ptxas-options=-v")


def compile_cuda(arch: str) -> dict[str, bytes]:
    """The cubin of every kernel for an architecture such as ``"sm_90"``. It needs NVRTC, but no GPU.

    The results also go into the disk cache, so running this at build time spares the first call.
    """
    known = [f"sm_{number}" for number in call("nvrtc", "nvrtcGetSupportedArchs")]
    if not isinstance(arch, str) or re.sub("[af]$", "", arch) not in known:
        raise ValueError(f"arch must be one of {', '.join(known)}, got {arch!r}.")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(pool.map(lambda variant: (variant.name, compiled(variant, arch)[0]), variants()))


def target_for(capability: tuple[int, int]) -> str:
    """The device's own architecture, or PTX for the driver to finish where NVRTC does not know it."""
    own = 10 * capability[0] + capability[1]
    older = [number for number in call("nvrtc", "nvrtcGetSupportedArchs") if number <= own]
    if not older:
        raise CudaError(f"This NVRTC no longer supports sm_{own}. Install a torch built for an older CUDA.")
    return f"sm_{own}" if own in older else f"compute_{max(older)}"


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TORCHRIEMANN_CACHE") or Path(base, "torchriemann"))


def compiled(variant: Variant, arch: str) -> tuple[bytes, str]:
    """The loadable image and the compiler's report, from the cache if it has them whole.

    An entry is the SHA-256 of the rest, then the report, a zero byte, and the image.
    """
    key = repr((variant.source, arch, OPTIONS, call("nvrtc", "nvrtcVersion")))
    path = cache_folder() / f"{variant.name}-{arch}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"
    with contextlib.suppress(OSError):
        entry = path.read_bytes()
        if hashlib.sha256(entry[32:]).digest() == entry[:32]:
            report, _, image = entry[32:].partition(b"\0")
            return image, report.decode()
    image, text = _compile(variant, arch)
    body = text.encode() + b"\0" + image
    with contextlib.suppress(OSError):  # without a writable cache, each process compiles for itself
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            draft.replace(path)
    return image, text


def _compile(variant: Variant, arch: str) -> tuple[bytes, str]:
    program = call(
        "nvrtc", "nvrtcCreateProgram", variant.source.encode(), f"{variant.kernel}.cu".encode(), 0, [], []
    )

    def fetch(what: str) -> bytes:
        buffer = bytearray(call("nvrtc", f"nvrtcGet{what}Size", program))
        call("nvrtc", f"nvrtcGet{what}", program, buffer)
        return bytes(buffer)

    def report() -> str:
        return fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")

    try:
        options = [option.encode() for option in (f"--gpu-architecture={arch}", *OPTIONS)]
        try:
            call("nvrtc", "nvrtcCompileProgram", program, len(options), options)
        except CudaError as error:
            raise CudaError(f"{error}\n{report()}") from None
        return fetch("CUBIN" if arch.startswith("sm_") else "PTX"), report()
    finally:
        call("nvrtc", "nvrtcDestroyProgram", program)
