"""Measures every figure in docs/benchmarks.md, and prints its tables. Run nothing else meanwhile."""

import argparse
import importlib

import real_data
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import torchriemann as tr
from torchriemann._memory import keep_freed_blocks

SUITES = (
    "kernels",
    "khatri_rao",
    "dense",
    "fashion",
    "sparse",
    "ridges",
    "plans",
    "training",
    "constraints",
    "solvers",
    "batches",
    "decompositions",
    "verdicts",
    "nystrom",
    "pga",
    "sampled",
    "scale",
    "interrupts",
)
GPU_SUITES = ("gpu", "khatri_rao")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; default all")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads(), help="for every contender")
    parser.add_argument("--device", type=torch.device, default="cpu", help="cuda runs the suites for a GPU")
    real_data.add_arguments(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - {*SUITES, *GPU_SUITES}:
        parser.error(f"no suite named {min(unknown)}")
    available = SUITES if arguments.device.type == "cpu" else GPU_SUITES
    if set(arguments.suites) - set(available):
        parser.error(f"only {', '.join(available)} run on {arguments.device}")
    torch.set_num_threads(arguments.threads)
    keep_freed_blocks()  # or a rival's page faults would depend on which suites had run before
    tr.show_config()
    for library in threadpool_info():  # OPENBLAS_CORETYPE can hold NumPy to slower kernels than it has
        if "architecture" in library:
            print(f"{library['internal_api']} {library['version']}: {library['architecture']} kernels")
    for name in arguments.suites or available:
        suite = importlib.import_module(f"benchmarks.{name}")
        torch.manual_seed(0)
        with threadpool_limits(arguments.threads):
            suite.run(arguments)
