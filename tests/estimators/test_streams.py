import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from support import close, labelled, two_views
from torch.utils.data import DataLoader, TensorDataset

import torchriemann as tr

CASES = [(tr.CCA(3), two_views()), (tr.CCA(2, center=False, reg=0.1), two_views()), (tr.LDA(), labelled())]
every_case = pytest.mark.parametrize(("model", "data"), CASES)


def pieces(data, cuts=(1, 1, 40, 700)):
    return list(zip(*(np.split(part, cuts) for part in data), strict=True))


def same(found, model, data, tol=1e-9):
    close(
        found.transform(data[0]), clone(model).set_params(solver="direct").fit(*data).transform(data[0]), tol
    )


@every_case
@pytest.mark.parametrize("solver", ["auto", "direct", "lobpcg", "cg", "trust-region"])
def test_a_reshuffling_loader(model, data, solver):
    loader = DataLoader(TensorDataset(*map(torch.tensor, data)), batch_size=800, shuffle=True)
    exact = solver in ("auto", "direct", "lobpcg")
    found = clone(model).set_params(solver=solver, tol=1e-20 if exact else 1e-8).fit_batches(loader)
    assert found.n_passes_ == 1 or solver not in ("auto", "direct")
    same(found, model, data, 1e-9 if exact else 1e-2)


@pytest.mark.parametrize("how", ["list", "iterator", "partial_fit", "lobpcg"])
@pytest.mark.parametrize("sparse", [False, True])
def test_sorted_classes_large_means_and_dependent_columns(how, sparse):
    X, y = labelled()
    X, y = np.round(X[np.argsort(-y)] * 1024) / 1024, np.array(list("abcde"))[-np.sort(-y)]
    spoiled = np.c_[X + 1e9, X[:, 0] - X[:, 1], np.ones(len(X))]
    batches = [(scipy.sparse.csr_array(a) if sparse else a, b) for a, b in pieces((spoiled, y))]
    model = tr.LDA(solver="lobpcg" if how == "lobpcg" else "auto")
    if how == "partial_fit":
        for batch in batches:
            model = pickle.loads(pickle.dumps(model)).partial_fit(*batch)
    else:
        model.fit_batches(iter(batches) if how == "iterator" else batches)
    close(model.eigenvalues_, tr.LDA().fit(X, y).eigenvalues_, 1e-9)
    assert (model.predict(spoiled) == tr.LDA().fit(X, y).predict(X)).all()


@every_case
def test_partial_fit_waits_for_enough_rows_and_survives_a_bad_batch(model, data):
    found, (first, *rest) = clone(model), pieces(data)
    with pytest.raises(NotFittedError, match="not seen enough rows"):
        found.partial_fit(*first).transform(data[0])
    for X, second in rest:
        with pytest.raises(ValueError, match="NaN"):
            found.partial_fit(data[0] * np.nan, data[1])
        found.partial_fit(X, second)
    same(found, model, data)


def test_memory_mapped_shards_under_the_meta_default(tmp_path):
    data, shards = two_views(), []
    for i, pair in enumerate(pieces(data, [500, 900])):
        for name, part in zip("XY", pair, strict=True):
            np.save(tmp_path / f"{name}{i}.npy", part)
        shards.append([np.load(tmp_path / f"{name}{i}.npy", mmap_mode="r") for name in "XY"])
    with torch.device("meta"):
        models = [
            tr.CCA(2, solver=s, device="cpu", tol=1e-20).fit_batches(shards) for s in ("lobpcg", "direct")
        ]
        models.append(tr.CCA(2).partial_fit(*data))
    for found in models:
        same(found, tr.CCA(2), data)


def test_faults():
    (X, y), wide = labelled(), scipy.sparse.eye_array(10, 10**6, format="csr")

    class Shrinking:
        rows = 1500

        def __iter__(self):
            self.rows -= 1
            yield X[: self.rows], y[: self.rows]

    for message, model, batches in [
        ("changed between passes: first 1499 rows, then 1498", tr.LDA(solver="lobpcg"), Shrinking()),
        ("one-shot iterator gives one pass", tr.LDA(solver="cg"), iter([(X, y)])),
        ("iterated again", tr.LDA(reg=1.0), iter([(wide, y[:10])])),
        ("same columns", tr.LDA(), [(X, y), (X[:, 1:], y)]),
        ("mixes numbers and strings", tr.LDA(), [(X, y), (X, y.astype(str))]),
        ("must be a pair", tr.LDA(), [X]),
        ("no rows", tr.LDA(), []),
        ("init_process_group", tr.LDA(distributed=True), [(X, y)]),
    ]:
        with pytest.raises((ValueError, MemoryError), match=message):
            model.fit_batches(batches)
    with pytest.warns(tr.ConvergenceWarning, match="One pass"):
        tr.CCA().fit_batches(iter([(np.c_[X[:, :2], X[:, 0] + 3e-6 * X[:, 2]], X[:, 2] + X[:, 3])]))
