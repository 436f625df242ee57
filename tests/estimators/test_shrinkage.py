"""``shrinkage``, against dense formulas and scikit-learn's Ledoit-Wolf estimate."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from sklearn.covariance import ledoit_wolf_shrinkage
from sklearn.datasets import load_breast_cancer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from support import close, labelled, slow_for, two_views

import torchriemann as tr
from torchriemann.data import covariance, shrinkage

KINDS = ["sketch", "dominant", "nystrom", "block", "diagonal", "exact"]


def shrunk(C, share, reg=0.0):
    return (1 - share) * C + np.diag(share * np.diag(C) + reg)


def residuals(X, y):
    return X - np.array([X[y == c].mean(0) for c in range(y.max() + 1)])[y]


def shrunk_lda(X, y, share, reg=0.0):
    within = np.cov(residuals(X, y).T, bias=True)
    values = scipy.linalg.eigvalsh(np.cov(X.T, bias=True) - within, shrunk(within, share, reg))
    return values[::-1][: y.max()]


def shrunk_cca(X, Y, shares, reg=0.0):
    left, right = (
        np.linalg.cholesky(shrunk(np.cov(Z.T), s, reg)) for Z, s in zip((X, Y), shares, strict=True)
    )
    cross = np.cov(X.T, Y.T)[: X.shape[1], X.shape[1] :]
    return scipy.linalg.svdvals(np.linalg.solve(left, np.linalg.solve(right, cross.T).T))


def estimate(centred):
    return ledoit_wolf_shrinkage(centred / centred.std(0), assume_centered=True)


@pytest.mark.parametrize("n", [300, 20], ids=["tall", "wide"])
@pytest.mark.parametrize(("share", "reg"), [(0.3, 0), (0.3, 0.1), (1, 0), (1e-4, 0)])
def test_the_covariance_moves_towards_its_diagonal(n, share, reg):
    (X, y), (A, B) = labelled(n, 50, 3), two_views(n, 50, 8)
    close(tr.LDA(shrinkage=share, reg=reg).fit(X, y).eigenvalues_, shrunk_lda(X, y, share, reg), 1e-8)
    cca = tr.CCA(3, shrinkage=(share, 0.1), reg=reg).fit(A, B)
    close(cca.correlations_, shrunk_cca(A, B, (share, 0.1), reg)[:3], 1e-8)
    close(cca.x_weights_.T @ shrunk(np.cov(A.T), share, reg) @ cca.x_weights_, np.eye(3), 1e-8)


@pytest.mark.parametrize("solver", slow_for(["lobpcg", "cg", "trust-region"], "cg", "trust-region"))
@pytest.mark.parametrize("kind", KINDS)
def test_every_solver_shrinks_whatever_the_units(solver, kind):
    (X, y), (A, B), units = labelled(300, 30, 3), two_views(300, 30, 8), np.geomspace(1e-6, 1e6, 30)
    size = 10 if kind in KINDS[:4] else None
    options = {"shrinkage": 0.4, "solver": solver, "preconditioner": kind, "sketch_size": size}
    close(tr.LDA(**options).fit(scipy.sparse.csr_array(X * units), y).eigenvalues_, shrunk_lda(X, y, 0.4))
    cca = tr.CCA(2, **options).fit(np.c_[A * units, np.ones(300)], B)
    close(cca.correlations_, shrunk_cca(A, B, (0.4, 0.4))[:2])


def test_on_columns_of_equal_spread_it_is_scikit_learns():
    X, y = labelled(200, 30, 3)
    X = X / residuals(X, y).std(0)
    theirs = LinearDiscriminantAnalysis(solver="eigen", shrinkage=0.3).fit(X, y)
    close(tr.LDA(shrinkage=0.3).fit(X, y).predict_proba(X), theirs.predict_proba(X), 1e-9)


@pytest.mark.parametrize("n", [300, 40], ids=["tall", "wide"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_auto_is_ledoit_and_wolfs_estimate(n, form):
    (X, y), (A, B) = labelled(n, 90, 3), two_views(n, 90, 8)
    X, A = (np.where(Z > 1, Z + Z[:, :1], 0) * np.geomspace(1e-3, 1e3, 90) for Z in (X, A))
    lda = tr.LDA(shrinkage="auto").fit(form(np.c_[X, np.ones(n)]), y)
    close(lda.shrinkage_, estimate(residuals(X, y)))
    close(lda.eigenvalues_, shrunk_lda(X, y, lda.shrinkage_))
    cca = tr.CCA(2, shrinkage="auto", reg=1e-3).fit(form(A), B)
    close(cca.shrinkage_, [estimate(Z - Z.mean(0)) for Z in (A, B)])
    close(cca.correlations_, shrunk_cca(A, B, cca.shrinkage_, 1e-3)[:2])
    assert 0 < lda.shrinkage_ < 1 and 0 < cca.shrinkage_[0] < 1


@pytest.mark.parametrize("n", [300, 40], ids=["tall", "wide"])
def test_auto_counts_weights(n):
    (X, y), weights = labelled(n, 90, 3), np.arange(n) % 3
    X, y = X + X[:, :1], np.where(weights > 0, y, 0)
    expected = estimate(residuals(X.repeat(weights, axis=0), y.repeat(weights)))
    close(tr.LDA(shrinkage="auto").fit(X, y, weights).shrinkage_, expected)
    batches = list(zip(*(np.split(part, 4) for part in (X, y, weights)), strict=True))
    close(tr.LDA(shrinkage="auto").fit_batches(batches).shrinkage_, expected)


def test_data_too_large_for_an_exact_estimate_gets_a_close_one(monkeypatch):
    for module in (covariance, shrinkage):
        monkeypatch.setattr(module, "AFFORDABLE", 10)
    X, y = labelled(100, 300, 3)
    X = X + X[:, :10] @ np.random.default_rng(0).normal(size=(10, 300)) / 4
    close(tr.LDA(shrinkage="auto").fit(X, y).shrinkage_, estimate(residuals(X, y)), 0.05)


def test_auto_classifies_few_rows_as_well_as_scikit_learn():
    X, y = load_breast_cancer(return_X_y=True)
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(X[::15], y[::15]).score(X, y)
    ours, plain = (tr.LDA(shrinkage=share).fit(X[::15], y[::15]).score(X, y) for share in ("auto", None))
    assert ours > theirs - 0.01 and ours > plain + 0.05


def test_one_pass_takes_a_number_but_cannot_estimate_one():
    X, y = labelled(300, 10, 3)
    close(tr.LDA(shrinkage=0.2).partial_fit(X, y).eigenvalues_, shrunk_lda(X, y, 0.2))
    with pytest.raises(ValueError, match=r"partial_fit gives one pass, but shrinkage='auto'.*Pass a number"):
        tr.LDA(shrinkage="auto").partial_fit(X, y)
    with pytest.raises(ValueError, match="iterator gives one pass, but shrinkage='auto'"):
        tr.CCA(shrinkage=(0.1, "auto")).fit_batches(iter([two_views()]))


@pytest.mark.parametrize("bad", [-0.1, 1.5, np.nan, "lw", True, (0.1, 0.2, 0.3), [[0.1], [0.2]], 1j])
def test_bad_shrinkage_is_refused(bad):
    for model, data in ((tr.LDA, labelled()), (tr.CCA, two_views())):
        with pytest.raises(ValueError, match="shrinkage must be None, 'auto' or a number from 0 to 1"):
            model(shrinkage=bad).fit(*data)


@pytest.mark.parametrize("n", [300, 20], ids=["tall", "wide"])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_regressions_and_tests_know_of_the_shrinkage(n, share):
    X, Y = two_views(n, 50, 8)
    cca = tr.CCA(3, shrinkage=share).fit(X, Y)
    scores = cca.transform(X)
    close(cca.predict(X), Y.mean(0) + scores @ np.linalg.lstsq(scores, Y - Y.mean(0))[0], 1e-8)
    close(cca.x_loadings_.T, np.linalg.lstsq(scores, X - X.mean(0))[0], 1e-8)
    close(cca.permutation_test(X, Y, n_permutations=9).statistic, cca.correlations_, 1e-8)
    assert len(tr.CCA(None, shrinkage=share).fit(X, np.c_[Y, Y[:, 0]]).correlations_) == 8
    with pytest.raises(ValueError, match="shrinkage"):
        tr.CCA(None, shrinkage=share).fit(X, Y).wilks_test()
