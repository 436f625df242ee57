"""Measures every figure in docs/benchmarks.md, and prints its tables. Run nothing else meanwhile."""

import argparse
import importlib

import real_data
import torch
from threadpoolctl import threadpool_limits

import torchriemann as tr

SUITES = ("kernels", "fashion", "sparse", "large")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; default all")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads(), help="for every contender")
    real_data.add_arguments(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite named {min(unknown)}")
    torch.set_num_threads(arguments.threads)
    tr.show_config()
    for name in arguments.suites or SUITES:
        suite = importlib.import_module(f"benchmarks.{name}")
        torch.manual_seed(0)
        with threadpool_limits(arguments.threads):
            suite.run(arguments)
