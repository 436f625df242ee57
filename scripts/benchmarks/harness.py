"""Timing, memory and reporting for the benchmarks."""

import contextlib
import ctypes
import gc
import time
from pathlib import Path

import numpy as np
import torch

M_TRIM_THRESHOLD = -1  # of malloc.h


def best_times(contenders, rounds=3, pause=0.15, least=0.25):
    """Each contender's least time, and its last result.

    Contenders take turns, so that drift in the machine's speed falls on all alike. The pause lets
    another library's idle threads stop spinning; quick calls repeat for ``least`` seconds, to get past the
    cold first one.
    """
    times, results = dict.fromkeys(contenders, np.inf), {}
    for _ in range(rounds):
        for name, function in contenders.items():
            gc.collect()
            time.sleep(pause)
            spent = 0.0
            while spent < least:
                start = time.perf_counter()
                results[name] = function()
                if torch.cuda.is_initialized():
                    torch.cuda.synchronize()
                elapsed = time.perf_counter() - start
                times[name], spent = min(times[name], elapsed), spent + elapsed
    return times, results


@contextlib.contextmanager
def without_trimming():
    """glibc keeps all freed memory. Otherwise page faults can make a step with many temporaries five times
    as slow, by the luck of where they lie."""
    set_option = getattr(ctypes.CDLL(None), "mallopt", lambda option, value: None)
    set_option(M_TRIM_THRESHOLD, 2**30)
    yield
    set_option(M_TRIM_THRESHOLD, 2**26)  # the most that it chooses by itself


def resident_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0])


def peak_memory(function):
    """The resident memory before ``function``, its peak meanwhile, and the result. Linux only."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # otherwise memory freed earlier hides new use
    Path("/proc/self/clear_refs").write_text("5")
    before, result = resident_bytes(), function()
    return before, 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]), result


def relative_error(values, exact):
    values = np.atleast_1d(np.asarray(values))
    return float(np.abs(values / np.atleast_1d(exact)[: len(values)] - 1).max())


def seconds(value):
    return f"{value:.3g} s" if value >= 0.1 else f"{1e3 * value:.3g} ms"


def row(work, ours, peer="", figure=""):
    print(f"| {work} | {ours} | {peer} | {figure} |", flush=True)


def speedup(work, times, peers, ours="ours", note=""):
    """A row that sets our time against the fastest of ``peers``. A figure under 1x is a loss."""
    peer = min(peers, key=times.get)
    ratio = times[peer] / times[ours]
    row(work, seconds(times[ours]) + note, f"{peer}: {seconds(times[peer])}", f"{ratio:.2f}x")


def table(title):
    print(f"\n## {title}\n\n| work | ours | against | figure |\n|---|---|---|---|", flush=True)
