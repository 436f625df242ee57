"""Default CCA and LDA against the dense solve of a careful NumPy user: time, error and memory."""

import numpy as np
import real_data
import torch

import torchriemann as tr
from torchriemann.data.covariance import Covariances
from torchriemann.data.rows import RowSource
from torchriemann.data.views import as_view

from . import planted
from .dense_solves import exact_values, numpy_values
from .harness import best_times, peak_memory, relative_error, row, seconds, table

ROWS, WIDTH = 200_000, 2000


def our_values(X, second, k):
    if second.ndim == 2:
        return tr.CCA(k).fit(X, second).correlations_
    return tr.LDA(k).fit(X, second).eigenvalues_


def race(name, data, k, exact, rounds):
    before, peak, _ = peak_memory(lambda: our_values(*data, k))
    contenders = {"ours": lambda: our_values(*data, k), "NumPy": lambda: numpy_values(*data, k)}
    times, results = best_times(contenders, rounds)
    ours, theirs = (f"{seconds(times[n])}, error {relative_error(results[n], exact):.0e}" for n in contenders)
    memory = (peak - before) / sum(part.nbytes for part in data)
    work, figure = f"{name}, {k}, {data[0].dtype}", f"{times['NumPy'] / times['ours']:.2f}x"
    row(work, f"{ours}, memory {memory:.0%}", theirs, figure)


def races(name, data, counts, rounds, dtypes=(np.float64, np.float32)):
    exact = exact_values(*data, max(counts))
    for dtype in dtypes:
        for k in counts:
            race(name, planted.in_dtype(data, dtype), k, exact, rounds)


def one_column_pass(name, views):
    cov = Covariances(RowSource([as_view(Z, "Z") for Z in views]), [0, 0], len(views[0]), center=True)
    vectors = [torch.randn(Z.shape[1], 1, dtype=torch.float64) for Z in views]
    tensors = [torch.from_numpy(Z) for Z in views]
    contenders = {"pass": lambda: cov.joint_product(*vectors), "read": lambda: [Z.sum() for Z in tensors]}
    times, _ = best_times(contenders, rounds=5)
    against, ratio = f"`Z.sum()`: {seconds(times['read'])}", times["pass"] / times["read"]
    row(f"a pass of one column, {name}", seconds(times["pass"]), against, f"{ratio:.2f}x the time")


def run(arguments):
    table("CCA and LDA against NumPy")
    Z, y = real_data.fashion_mnist(arguments.fashion)
    Z = Z.astype(np.float32).astype(np.float64)  # so that both dtypes pose one problem
    our_values(Z[:5000], y[:5000], 9)  # what the first fit imports is no part of a fit's memory
    races("CCA, Fashion-MNIST", real_data.halves(Z), (1, 10, 50), rounds=5)
    races("LDA, Fashion-MNIST", (Z, y), (9,), rounds=5)
    one_column_pass("Fashion-MNIST", real_data.halves(Z))

    data = planted.two_views(ROWS, WIDTH // 2)
    races("CCA, 200,000 x 2,000", data, (1, 10), rounds=2)
    one_column_pass("200,000 x 2,000", data)
    del data
    races("LDA, 200,000 x 2,000", planted.ten_classes(ROWS, WIDTH), (9,), rounds=2)

    races("CCA, 20,000 x 2,000", planted.two_views(ROWS // 10, WIDTH // 2), (10,), rounds=3)
    races("CCA, 1,000,000 x 100", planted.two_views(5 * ROWS, 50), (10,), rounds=3)
    hard = planted.two_views(ROWS // 2, WIDTH // 4, condition=1e8, mean=100)
    races("CCA, 100,000 x 1,000, condition 1e8, means 100", hard, (10,), rounds=3, dtypes=[np.float64])
