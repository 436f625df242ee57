"""``sample_weight``: a weight of 2 counts a row twice, on every way to a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.base import clone
from support import close, labelled, slow_for, two_views

import torchriemann as tr

CASES = {"cca": (tr.CCA(2, reg=0.05), two_views(400, 9, 7)), "lda": (tr.LDA(reg=0.05), labelled(400, 9, 3))}
both = pytest.mark.parametrize("case", CASES)


def counts(n):
    return np.random.default_rng(1).integers(0, 4, n)


def repeated(model, X, second, weights):
    return (
        clone(model)
        .set_params(solver="direct", preconditioner="auto", sketch_size=None)
        .fit(X.repeat(weights, axis=0), second.repeat(weights, axis=0))
    )


def same_fit(found, expected, tol=1e-5):
    values, *others = (
        ("correlations_", "x_weights_", "y_weights_", "x_mean_", "y_mean_")
        if isinstance(found, tr.CCA)
        else ("eigenvalues_", "scalings_", "priors_", "means_", "mean_", "classes_")
    )
    close(getattr(found, values), getattr(expected, values), tol**2)
    for name in others:
        close(getattr(found, name), getattr(expected, name), tol)


@both
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, torch.tensor])
@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "lobpcg", "sketch_size": 100}, {"solver": "lobpcg", "preconditioner": "block"}],
    ids=["direct", "sketch", "block"],
)
def test_a_weight_counts_a_row_so_many_times(case, form, options):
    (model, (X, second)), weights = CASES[case], counts(400)
    found = clone(model).set_params(**options).fit(form(X), second, sample_weight=weights)
    same_fit(found, repeated(model, X, second, weights))


@both
@pytest.mark.parametrize("solver", slow_for(["cg", "trust-region"], "cg"))
def test_the_riemannian_solvers_heed_weights(case, solver):
    (model, (X, second)), weights = CASES[case], counts(400)
    found = clone(model).set_params(solver=solver, sketch_size=100).fit(X, second, weights)
    same_fit(found, repeated(model, X, second, weights), 1e-4)


@both
def test_wide_data_heeds_weights(case):
    model, (X, second) = CASES[case][0], two_views(30, 90, 70) if case == "cca" else labelled(30, 90, 3)
    same_fit(clone(model).fit(X, second, counts(30)), repeated(model, X, second, counts(30)))


@both
@pytest.mark.parametrize("way", ["list", "iterator", "lobpcg", "partial_fit"])
def test_streams_heed_weights(case, way):
    (model, (X, second)), weights = CASES[case], counts(400)
    weights[:100], weights[300:] = 0, 1  # one batch does not count, and one comes without weights
    batches = list(zip(*(np.split(part, 4) for part in (X, second, weights)), strict=True))
    batches[3] = batches[3][:2]
    found = clone(model).set_params(solver="lobpcg", sketch_size=100) if way == "lobpcg" else clone(model)
    if way == "partial_fit":
        for rows, others, *own in batches:
            found = pickle.loads(
                pickle.dumps(found.partial_fit(rows, others, sample_weight=(own or [None])[0]))
            )
    else:
        found.fit_batches(iter(batches) if way == "iterator" else batches)
    same_fit(found, repeated(model, X, second, weights))


class Reshuffled:
    def __init__(self, *parts, reweigh=False):
        self.parts, self.rng, self.reweigh = parts, np.random.default_rng(0), reweigh

    def __iter__(self):
        X, second, weights = self.parts
        weights = self.rng.permutation(weights) if self.reweigh else weights
        for rows in np.split(self.rng.permutation(len(X)), 100):
            yield X[rows], second[rows], weights[rows]


@pytest.mark.slow
@both
def test_a_stream_may_shuffle_its_weighted_rows_but_not_change_their_weights(case):
    model, (X, second) = CASES[case]
    weights = np.random.default_rng(0).normal(size=400).clip(0) * 3
    iterative = clone(model).set_params(solver="lobpcg", preconditioner="exact")
    same_fit(iterative.fit_batches(Reshuffled(X, second, weights)), clone(model).fit(X, second, weights))
    with pytest.raises(ValueError, match="changed between passes"):
        iterative.fit_batches(Reshuffled(X, second, weights, reweigh=True))


@both
def test_a_row_may_be_split_and_shares_need_not_be_counts(case):
    model, (X, second) = CASES[case]
    plain = clone(model).fit(X, second)
    same_fit(clone(model).fit(X.repeat(2, axis=0), second.repeat(2, axis=0), np.full(800, 0.5)), plain)
    for share in (1 / 400, 1e-30):
        same_fit(clone(model).fit(X, second, np.full(400, share)), plain)


@both
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_rows_of_weight_zero_may_hold_anything_finite(case, form):
    (model, (X, second)), weights = CASES[case], counts(400)
    X, weights[0] = np.c_[X, X[:, 0] + X[:, 1], np.full(400, 1e6 / 3)], 0
    spoiled = np.where(weights[:, None] > 0, X, 1e12 * np.random.default_rng(0).normal(size=X.shape).clip(0))
    model = clone(model).set_params(reg=0)
    same_fit(clone(model).fit(form(spoiled), second, weights / 1.0), repeated(model, X, second, weights))


def test_a_light_row_keeps_its_zero_in_a_sparse_column_with_a_large_mean():
    X, y = labelled(400, 5, 3)
    X[:, 0] += 1e3
    X[7, 0], weights = 0, np.where(np.arange(400) == 7, 1e-4, 1.0)
    found = tr.LDA(solver="lobpcg", preconditioner="diagonal").fit(scipy.sparse.csr_array(X), y, weights)
    same_fit(found, tr.LDA().fit(X, y, weights), 1e-4)


@pytest.mark.parametrize("absent", [0, 1, 3])
def test_a_class_without_weight_is_no_class(absent):
    X, y = labelled(400, 9, 4)
    same_fit(tr.LDA().fit(X, y, y != absent), tr.LDA().fit(X[y != absent], y[y != absent]))


@both
@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (np.ones(399), "each of the 400 rows"),
        (np.ones((400, 1)), "each of the 400 rows"),
        (np.r_[np.nan, np.ones(399)], "NaN"),
        (np.ma.masked_equal(np.arange(400.0), 3), "NaN"),
        (np.full(400, 1e308), "overflows"),
        (np.r_[-1, np.ones(399)], "negative"),
        (np.zeros(400), "zero for every row"),
        (["a"] * 400, "real numbers"),
        (torch.ones(400, dtype=torch.complex64), "real numbers"),
    ],
)
def test_bad_weights_are_refused_and_lose_nothing(case, weights, cause):
    model, data = CASES[case]
    model = clone(model).fit(*data)
    before = model.transform(data[0])
    with pytest.raises(ValueError, match=f"sample_weight.*{cause}"):
        model.fit(*data, sample_weight=weights)
    close(model.transform(data[0]), before, 0)


def test_weights_come_in_any_container():
    X, y = labelled(400, 9, 3)
    weights, expected = counts(400), tr.LDA().fit(X, y, counts(400))
    for given in (weights.tolist(), pd.Series(weights), torch.tensor(weights).bfloat16().requires_grad_()):
        same_fit(tr.LDA().fit(X, y, given), expected)
    with pytest.warns(UserWarning, match="row indices of X and sample_weight"):
        tr.LDA().fit(pd.DataFrame(X), y, pd.Series(weights)[::-1])


def test_what_follows_from_a_weighted_cca_counts_the_weights():
    (X, Y), weights = two_views(400, 9, 7), counts(400)
    found, expected = tr.CCA(None).fit(X, Y, weights), repeated(tr.CCA(None), X, Y, weights)
    close(found.predict(X), expected.predict(X))
    close(found.x_structure_correlations_, expected.x_structure_correlations_)
    close(np.array(found.wilks_test()), np.array(expected.wilks_test()))
    with pytest.raises(ValueError, match="this fit had sample_weight"):
        found.permutation_test(X, Y)
