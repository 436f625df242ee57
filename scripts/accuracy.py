"""Every solver, in both precisions, against the known answers and dense solves on real data."""

import argparse

import numpy as np
import real_data
from benchmarks.dense_solves import exact_values
from benchmarks.harness import relative_error

import torchriemann as tr

SOLVERS = ("auto", "direct", "lobpcg", "cg", "trust-region")


def problems(arguments):
    known, mfeat = real_data.KNOWN, np.load(arguments.data / "mfeat.npz")
    Z, y = real_data.fashion_mnist(arguments.fashion)
    halves = real_data.halves(Z)
    yield "CCA, LifeCycleSavings", tr.CCA(2), real_data.life_cycle_savings(arguments.data), known["savings"]
    yield "CCA, mfeat", tr.CCA(3), (mfeat["fou"], mfeat["kar"]), known["mfeat"]
    yield "LDA, covtype", tr.LDA(), real_data.covtype(arguments.data), known["covtype"]
    yield "LDA, Reuters", tr.LDA(reg=1e-2), real_data.reuters(arguments.data), known["reuters"]
    yield "CCA, Fashion-MNIST", tr.CCA(3), halves, exact_values(*halves, 3)
    yield "LDA, Fashion-MNIST", tr.LDA(), (Z, y), exact_values(Z, y, 9)


def cell(model, data, answer):
    errors = []
    for dtype in (np.float32, np.float64):
        model.fit(data[0].astype(dtype), data[1].astype(dtype) if isinstance(model, tr.CCA) else data[1])
        errors.append(
            relative_error(model.correlations_ if isinstance(model, tr.CCA) else model.eigenvalues_, answer)
        )
    return f"{errors[1]:.0e} / {errors[0]:.0e}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    real_data.add_arguments(parser)
    parser.add_argument("--only", default="", help="the problems whose name holds this text")
    arguments = parser.parse_args()
    print("Relative error in float64 / float32\n")
    print(f"| problem | {' | '.join(SOLVERS)} |\n|---{'|---' * len(SOLVERS)}|")
    for name, model, data, answer in problems(arguments):
        if arguments.only not in name:
            continue
        cells = [
            "too wide"
            if solver == "direct" and "Reuters" in name
            else cell(model.set_params(solver=solver, random_state=0), data, answer)
            for solver in SOLVERS
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
