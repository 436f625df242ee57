"""One rank of test_ranks.py. All ranks meet over loopback, and each asserts for itself."""

import datetime
import os
import pickle
import resource
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import distributed as dist

import torchriemann as tr
from torchriemann.kernels import compiled
from torchriemann.preconditioning.kinds import KINDS

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import close, dense_cca, dense_lda, labelled, two_views

RANK, SIZE = int(sys.argv[1]), int(sys.argv[2])


def identical(value):
    found = [None] * SIZE
    dist.all_gather_object(found, np.asarray(value))
    assert all(np.array_equal(found[0], other) for other in found)


def own(data):
    """Uneven shards; with three ranks the first is empty."""
    return [np.split(part, [0, 400][3 - SIZE :])[RANK] for part in data]


def estimators():
    X, y = labelled()
    sorted_by_class = X[np.argsort(y)] + 1e5, np.sort(y)  # so that shards lack classes
    for kind, data in [(tr.CCA, two_views()), (tr.LDA, sorted_by_class)]:
        expected = kind(3).fit(*data).transform(data[0])
        for solver in ("direct", "lobpcg"):
            with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
                model = kind(3, solver=solver, tol=1e-21, distributed=True).fit(*own(data))
            # Each pass after the first makes one reduction, and a sketch one more.
            assert 0 <= reduce.call_count - (model.n_passes_ - 1) <= (solver == "lobpcg")
            close(model.transform(data[0]), expected, 1e-9)
            identical(model.transform(data[0]))
        close(kind(3, solver="cg", distributed=True).fit(*own(data)).transform(data[0]), expected, 1e-4)
        for fit in (
            lambda m, d: m.fit_batches([d]),
            lambda m, d: m.fit_batches(iter([d])),
            lambda m, d: m.partial_fit(*d),
        ):
            close(fit(kind(3, distributed=True), own(data)).transform(data[0]), expected, 1e-9)


def weights_and_shrinkage():
    (X, y), weights = labelled(), np.arange(1500) % 3
    weights[:400] = 0  # so one rank's rows do not count at all
    for kind, data in [(tr.CCA, two_views()), (tr.LDA, (X, y))]:
        repeated = [part.repeat(weights, axis=0) for part in data]
        for shrinkage, solver in (("auto", "direct"), (0.2, "lobpcg")):
            model = kind(2, shrinkage=shrinkage, solver=solver, tol=1e-21, distributed=True)
            expected = kind(2, shrinkage=shrinkage).fit(*repeated).transform(data[0])
            close(model.fit(*own((*data, weights))).transform(data[0]), expected, 1e-9)
        *rows, own_weights = own((*data, weights))
        model = kind(2, shrinkage=0.2, distributed=True).partial_fit(*rows, sample_weight=own_weights)
        close(model.transform(data[0]), expected, 1e-9)
    with pytest.raises(ValueError, match="sample_weight has negative"):
        tr.LDA(distributed=True).fit(X, y, weights - RANK)


def float32_gram_matrix():
    """Wide enough for the plan to try float32 on the first rank's rows, if it has any."""
    X, y = labelled(6000, 600)
    close(tr.LDA(distributed=True).fit(*own((X, y))).eigenvalues_, dense_lda(X, y))


def faults():
    (X, y), last = labelled(), RANK == SIZE - 1

    class Breaking:
        passes = 0

        def __iter__(self):
            self.passes += 1
            yield (X[1:], y[1:]) if last and self.passes > 3 else (X, y)

    class Swapping(Breaking):
        def __iter__(self):
            self.passes += 1
            yield X, y[::-1] if last and self.passes > 1 else y

    for message, fit in {
        "but other ones": lambda m: m.fit_batches(Swapping()),
        "NaN": lambda m: m.fit(X * (np.nan if last else 1), y),
        "rows but y has": lambda m: m.fit(X, y[last:]),
        "same columns": lambda m: m.fit(X[:, last:], y),
        "reg differs": lambda m: m.set_params(reg=float(last)).fit(X, y),
        "changed between passes": lambda m: m.fit_batches(Breaking()),
    }.items():
        with pytest.raises(ValueError, match=message):
            fit(tr.LDA(solver="lobpcg", distributed=True))


def uneven_ranks():
    """Ranks that round differently, as they do with other threads, kernels or processors."""
    torch.set_num_threads(1 + 2 * RANK)
    rng = np.random.default_rng(0)
    X, Y = two_views(3000, 150, 120)
    X = np.c_[X, X[:, :5] @ rng.standard_normal((5, 30))]
    eigh, kernels = torch.linalg.eigh, None if RANK == 1 else compiled.native

    def flipped(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * (-1) ** RANK

    with mock.patch.object(torch.linalg, "eigh", flipped), mock.patch.object(compiled, "native", kernels):
        for kind in KINDS:
            model = tr.CCA(2, solver="lobpcg", preconditioner=kind, distributed=True).fit(*own((X, Y)))
            close(model.correlations_, dense_cca(X, Y)[:2], 1e-9)
            identical(model.x_weights_)
    torch.set_num_threads(1)


def rows_that_move_between_ranks():
    X, y = labelled()

    class Redealt:
        passes = 0

        def __iter__(self):
            self.passes += 1
            rows = np.random.default_rng(self.passes).permutation(len(X))[RANK::SIZE]
            yield X[rows], y[rows]

    close(tr.LDA(solver="lobpcg", distributed=True).fit_batches(Redealt()).eigenvalues_, dense_lda(X, y))


def labels_and_warnings():
    X, y = labelled(d=3)
    frame = pd.DataFrame(X, columns=list("abc"))
    model = tr.LDA(distributed=True).fit(frame[: 500 * RANK], y[: 500 * RANK])
    assert list(model.feature_names_in_) == list("abc")
    with pytest.raises(ValueError, match="feature names of X are in another order"):
        model.fit(frame[list("bac")] if RANK else frame, y)
    with pytest.warns(tr.ConvergenceWarning, match="max_iter"):
        tr.CCA(solver="lobpcg", max_iter=2, distributed=True).fit(*own(two_views()))
    tensors = tr.LDA(distributed=True).fit(torch.tensor(X) if RANK else X, y)
    assert torch.is_tensor(tensors.scalings_) == torch.is_tensor(tensors.classes_) == bool(RANK)


def checkpoints():
    X, y = labelled()
    first, rest, none = (X[:900], y[:900]), (X[900:], y[900:]), (X[:0], y[:0])
    model = tr.LDA(distributed=True).partial_fit(*none).partial_fit(*own(first)).partial_fit(*none)
    files = [None] * SIZE
    dist.all_gather_object(files, pickle.dumps(model))
    alone = pickle.dumps(tr.LDA().partial_fit(*first))
    for file in (*files, files[RANK], alone):
        resumed = pickle.loads(file).set_params(distributed=True)
        close(resumed.partial_fit(*own(rest)).eigenvalues_, dense_lda(X, y))
    only_last = pickle.loads(files[0]) if RANK == SIZE - 1 else tr.LDA(distributed=True)
    close(only_last.partial_fit(*own(rest)).eigenvalues_, dense_lda(X, y))
    single = pickle.loads(files[-1]).set_params(distributed=False)
    close(single.partial_fit(*rest).eigenvalues_, dense_lda(X, y))
    with pytest.raises(ValueError, match="same checkpoint"):
        (model if RANK else only_last).partial_fit(*rest)

    def of_format_1(rank):
        """The fit to all rows, beside the moments of one rank's."""
        old = pickle.loads(files[0])
        old._running = tr.LDA().partial_fit(X[rank:900:SIZE], y[rank:900:SIZE])._running
        del vars(old._running)["is_pooled"]
        return old

    close(of_format_1(RANK).partial_fit(*own(rest)).eigenvalues_, dense_lda(X, y))
    for old in (of_format_1(0), of_format_1(0).set_params(distributed=False)):
        with pytest.raises(ValueError, match="each rank's own file"):
            old.partial_fit(*rest)


def memory():
    """Only the last rank is short of it."""
    limits = resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 3 * 10**8 if RANK == SIZE - 1 else limits[0], limits[1]))
    X, rows = scipy.sparse.eye_array(400, 100_000, format="csr"), np.arange(400)
    with pytest.raises(MemoryError, match="200 class"):
        tr.LDA(reg=1.0, distributed=True).fit(X, rows % 200)
    with pytest.raises(MemoryError, match="Iterating on 20 components"):
        tr.CCA(20, reg=1.0, distributed=True).fit(X, X)
    resource.setrlimit(resource.RLIMIT_AS, limits)


def death():
    class Dying(list):
        passes = 0

        def __iter__(self):
            self.passes += 1
            if RANK == SIZE - 1 and self.passes > 3:
                os._exit(0)
            return super().__iter__()

    with pytest.raises(RuntimeError):
        tr.LDA(solver="lobpcg", distributed=True).fit_batches(Dying([labelled()]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{sys.argv[3]}", datetime.timedelta(seconds=60), SIZE, RANK)
    estimators()
    weights_and_shrinkage()
    float32_gram_matrix()
    faults()
    uneven_ranks()
    rows_that_move_between_ranks()
    labels_and_warnings()
    checkpoints()
    memory()
    death()
    os._exit(0)
