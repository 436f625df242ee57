"""Folded sketches, float32 products and the small dense solve lose nothing against exact answers."""

import numpy as np
import pytest
import scipy.sparse
import torch
from support import close, dense_cca, dense_lda, labelled, slow_for, two_views

import torchriemann as tr
from torchriemann.data import few_rows
from torchriemann.data.covariance import Covariances
from torchriemann.data.folded import FoldedSource
from torchriemann.data.rows import RowSource
from torchriemann.data.views import as_view
from torchriemann.estimators.eigen import planning, small, solve
from torchriemann.kernels import compiled, dispatch
from torchriemann.kernels.block import Block
from torchriemann.preconditioning.elimination import Elimination
from torchriemann.preconditioning.single import tried_stretch

PLANS = {
    "fold": planning.Plan("lobpcg", "sketch", depth=3),
    "single fold": planning.Plan("lobpcg", "sketch", single=True, depth=3),
    "single": planning.Plan("lobpcg", "exact", single=True, may_stop_at_model=True),
}
needs_extension = pytest.mark.skipif(compiled.native is None, reason="the C++ extension is missing")


@pytest.fixture(params=PLANS)
def plan(request, monkeypatch):
    """Small data takes the paths of large data."""
    monkeypatch.setattr(solve, "make_plan", lambda *_: PLANS[request.param])
    monkeypatch.setattr(solve, "coarse_pays", lambda *_: True)
    return request.param


@pytest.fixture(autouse=True)
def no_small_solve(monkeypatch):
    monkeypatch.setattr(small, "NARROW_ENOUGH", 0)
    monkeypatch.setattr(few_rows, "FEW_ENTRIES", 0)


def conditioned(Z, condition):
    rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((Z.shape[1],) * 2))[0]
    return (Z - 1) * np.geomspace(condition**-0.5, 1, Z.shape[1]) @ rotation


def sorted_and_rare(Z):
    rare = np.zeros((len(Z), 12))
    rare[np.arange(24), np.arange(24) // 2] = 1  # each column has two neighbouring rows
    return np.c_[Z, rare]


SPOILERS = {
    "plain": lambda Z: Z,
    "column-major": np.asfortranarray,
    "large means": lambda Z: Z + 1e3,
    "units": lambda Z: Z * np.geomspace(1e-25, 1e25, Z.shape[1]),
    "condition 1e6": lambda Z: conditioned(Z, 1e6),
    "one-hot": lambda Z: np.c_[Z, np.eye(4)[np.arange(len(Z)) // 7 % 4], np.ones(len(Z))],
    "rare": sorted_and_rare,
    "outlier": lambda Z: np.r_[Z[:1] * 1e3, Z[1:]],
}


@pytest.mark.parametrize("spoiler", SPOILERS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_fast_plan_keeps_the_accuracy(plan, spoiler, dtype):
    spoil, tol = SPOILERS[spoiler], 1e-10 if dtype == "float64" else 2e-6
    X, Y = (Z.astype(dtype) for Z in (spoil(two_views()[0]), two_views()[1]))
    cca = tr.CCA(3).fit(X, Y)
    close(cca.correlations_ / dense_cca(X, Y)[:3], np.ones(3), tol)
    close(np.cov(cca.transform(X).T), np.eye(3), 1e-9 if dtype == "float64" else 1e-4)
    X, y = labelled()
    X = spoil(X).astype(dtype)
    close(tr.LDA().fit(X, y).eigenvalues_ / dense_lda(X, y), np.ones(4), tol)


def test_a_given_tol_binds_float32_data_too(plan):
    X, Y = (Z.astype("float32") for Z in two_views())
    cca = tr.CCA(3, tol=1e-14).fit(X, Y)
    assert cca.solver_ == "lobpcg"
    close(cca.history_[-1]["value"], dense_cca(X, Y)[:3].sum(), 1e-12)


def test_fast_plans_heed_weights_and_ridges(plan):
    (X, Y), weights = two_views(), np.arange(1500) % 3
    expected = dense_cca(X.repeat(weights, axis=0), Y.repeat(weights, axis=0), (0.1, 0.0))
    close(tr.CCA(2, reg=(0.1, 0)).fit(X, Y, weights).correlations_, expected[:2])


@pytest.mark.parametrize("weight", [1e-60, 1.0, 1e60])
def test_weights_and_ignored_rows_may_lie_outside_the_range_of_float32(plan, weight):
    (X, y), weights = labelled(), np.full(1500, weight)
    expected = dense_lda(X[1:], y[1:]) if weight == 1 else dense_lda(X, y)
    if weight == 1:
        X[0], weights[0] = 1e100, 0
    close(tr.LDA().fit(X, y, weights).eigenvalues_, expected)


@pytest.mark.parametrize("max_iter", [1, 2, 3])
def test_fast_plans_stop_at_max_iter(plan, max_iter):
    with pytest.warns(tr.ConvergenceWarning, match=f"in {max_iter} iterations"):
        assert len(tr.CCA(2, max_iter=max_iter, tol=0).fit(*two_views()).history_) == max_iter


def test_nearly_tied_pairs_are_set_apart_by_exact_products(plan):
    basis = np.linalg.qr(np.c_[np.ones(1500), np.random.default_rng(0).normal(size=(1500, 240))])[0][:, 1:]
    values = np.r_[0.9, 0.8, 0.8 - 3e-9, np.linspace(0.3, 0.1, 117)]
    X, Y = basis[:, :120], basis[:, :120] * values + basis[:, 120:] * np.sqrt(1 - values**2)
    close(tr.CCA(3).fit(conditioned(X + 1, 100), conditioned(Y + 1, 100)).correlations_, values[:3], 1e-11)


def test_one_exact_pass_corrects_a_float32_gram_matrix(monkeypatch):
    monkeypatch.setattr(solve, "make_plan", lambda *_: PLANS["single"])
    X, Y = (conditioned(Z, 100) for Z in two_views())
    cca = tr.CCA(10).fit(X, Y)
    assert cca.n_iter_ > 1 and cca.n_passes_ == 3  # the moments, the Gram matrix, and the exact pass
    close(cca.correlations_, dense_cca(X, Y)[:10], 1e-12)
    assert tr.CCA(2).fit(*(Z.astype("float32") for Z in two_views())).n_passes_ == 2


def test_a_fold_is_unbiased_and_bounded(backend):
    Z = torch.randn(1000, 6, dtype=torch.float64).cumsum(0)
    source, ones = RowSource([as_view(Z, "Z")]), torch.ones(6, dtype=Z.dtype)
    root = torch.linalg.inv(torch.linalg.cholesky(Z.T @ Z))
    grams = torch.stack(
        [root @ FoldedSource(source, 4, None).gram_matrix([0], ones, Z.dtype) @ root.T for _ in range(50)]
    )
    assert source.passes == 50 and torch.linalg.eigvalsh(grams).max() <= 4
    close(grams.mean(0), torch.eye(6), 0.07)  # each entry's deviation is about 0.01


@needs_extension
def test_repeated_values_do_not_round_one_way_in_float32():
    Z = (torch.rand(20_000, 30) < 0.2).double() - 0.2 - torch.rand(30).double() / 100
    gram = torch.zeros(30, 30, dtype=Z.dtype)
    dispatch.gram_matrix([Block.of(Z)], torch.ones(30, dtype=Z.dtype), torch.float32, gram)
    assert ((gram - Z.T @ Z).triu(1) / gram.diagonal()).square().mean().sqrt() < 5e-9


@pytest.mark.parametrize(
    ("condition", "reg", "expected"), [(1e3, 0, True), (1e10, 0, False), (1e10, 1e-3, True)]
)
def test_a_trial_tells_whether_float32_resolves_the_data(condition, reg, expected):
    X = conditioned(labelled(2000, 100)[0], condition)
    cov = Covariances(RowSource([as_view(np.c_[X, X[:, 0], np.ones(2000)], "X")]), [reg], 2000, True)
    assert np.isfinite(tried_stretch(cov, 2000)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1e2, 1e6, 1e8, 1e12])
@pytest.mark.parametrize("shape", [(6000, 700), (40_000, 400)])
def test_auto_forms_one_gram_matrix(shape, condition, monkeypatch):
    (X, y), calls, gram_matrix = labelled(*shape), [], RowSource.gram_matrix
    X = conditioned(X, condition)
    monkeypatch.setattr(
        RowSource, "gram_matrix", lambda *a: calls.append(1) or gram_matrix.__get__(a[0])(*a[1:])
    )
    close(tr.LDA().fit(X, y).eigenvalues_, dense_lda(X, y), 1e-10)
    assert len(calls) == 1


@pytest.mark.parametrize("signal", slow_for(["none", "close"], "close"))
def test_auto_leaves_a_sketch_that_cannot_tell_the_pairs_apart(signal, monkeypatch):
    fold = planning.Plan("lobpcg", "sketch", single=True, depth=8, patience=15, instead=PLANS["single"])
    monkeypatch.setattr(solve, "make_plan", lambda *_: fold)
    X, Y = np.random.default_rng(0).normal(size=(2, 4000, 50))
    Y += X * (signal == "close")
    cca = tr.CCA(2).fit(X, Y)
    close(cca.correlations_, dense_cca(X, Y)[:2])
    assert cca.n_passes_ <= (5 if signal == "none" else 20)


@needs_extension
@pytest.mark.parametrize("options", [{"reg": 0.01}, {"shrinkage": 0.3}])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_eliminating_the_heavy_columns_saves_iterations_and_changes_nothing(
    options, is_weighted, monkeypatch
):
    rng, y = np.random.default_rng(0), np.arange(300) % 4
    rates = rng.gamma(1, 1, (4, 900))[y] * rng.gamma(2, 1, (300, 1)) * 2 / np.arange(1, 901)
    X, weights = scipy.sparse.csr_array(rng.poisson(rates)), np.arange(300) % 3 if is_weighted else None
    model = tr.LDA(solver="lobpcg", preconditioner="block", sketch_size=60, **options)
    iterations = model.fit(X, y, weights).n_iter_
    close(model.eigenvalues_, tr.LDA(solver="direct", **options).fit(X, y, weights).eigenvalues_)
    monkeypatch.setattr(Elimination, "of", lambda *_: None)
    assert iterations < model.fit(X, y, weights).n_iter_


@pytest.mark.parametrize("options", [{}, {"reg": 0.1}, {"shrinkage": 0.3}])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_small_solve_gives_what_the_general_one_does(options, dtype, monkeypatch):
    (X, Y), y = (Z.astype(dtype) for Z in two_views(300, 9, 7)), np.arange(300) % 5

    def fits():
        return tr.CCA(3, **options).fit(X, Y), tr.LDA(2, **options).fit(X, y)

    general = fits()
    monkeypatch.undo()
    monkeypatch.setattr(solve, "make_plan", None)  # the general solve would call it
    for found, expected in zip(fits(), general, strict=True):
        for name, value in vars(expected).items():
            if isinstance(value, np.ndarray | float) and name != "_centroid_rounding":
                close(getattr(found, name), value, 1e-10 if dtype == "float64" else 1e-6)
        assert (found.solver_, found.n_iter_, found.n_passes_) == ("direct", 1, 2)
