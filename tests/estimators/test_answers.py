"""Every solver and preconditioner against dense answers, on generated data."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from support import close, dense_cca, dense_lda, labelled, slow_for, two_views

import torchriemann as tr
from torchriemann.estimators.eigen import planning, small, solve
from torchriemann.preconditioning.kinds import KINDS, SIZED

ITERATIVE = ["lobpcg", "cg", "trust-region"]
every_solver = pytest.mark.parametrize("solver", slow_for(["direct", *ITERATIVE], "cg"))


def check_cca(model, X, Y, reg=(0.0, 0.0), tol=1e-9):
    model.fit(X, Y)
    X, Y = (Z.toarray() if scipy.sparse.issparse(Z) else Z for Z in (X, Y))
    k = model.n_components
    np.testing.assert_allclose(model.correlations_, dense_cca(X, Y, reg)[:k], rtol=tol)
    U, V = model.transform(X, Y)
    close(U.T @ V / (len(X) - 1), np.diag(model.correlations_), 10 * tol)
    for scores, W, r in zip((U, V), (model.x_weights_, model.y_weights_), reg, strict=True):
        close(scores.T @ scores / (len(X) - 1) + r * W.T @ W, np.eye(k), 10 * tol)
    return model


def check_lda(model, X, y, tol=1e-9):
    model.fit(X, y)
    X = X.toarray() if scipy.sparse.issparse(X) else X
    k = len(model.eigenvalues_)
    np.testing.assert_allclose(model.eigenvalues_, dense_lda(X, y, model.reg)[:k], rtol=tol)
    within = model.transform(X) - model.centroids_[y]
    close(within.T @ within / len(X) + model.reg * model.scalings_.T @ model.scalings_, np.eye(k), 10 * tol)
    return model


@pytest.mark.parametrize("solver", slow_for(ITERATIVE, "cg"))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("k", "reg"), [(1, 0.0), (3, 0.1)])
def test_solvers_and_preconditioners(solver, kind, k, reg):
    size = 200 if kind == "sketch" else 8 if kind in SIZED else None
    options = {"solver": solver, "preconditioner": kind, "sketch_size": size}
    views, classes = two_views(600, 14, 11), labelled(600, 14)
    cca = check_cca(tr.CCA(k, reg=(reg, 2 * reg), **options), *views, (reg, 2 * reg))
    close(cca.x_weights_, tr.CCA(k, reg=(reg, 2 * reg), solver="direct").fit(*views).x_weights_, 1e-4)
    lda = check_lda(tr.LDA(k, reg=reg, **options), *classes)
    close(lda.scalings_, tr.LDA(k, reg=reg, solver="direct").fit(*classes).scalings_, 1e-4)
    for model in (cca, lda):
        assert model.converged_ and model.solver_ == solver
        assert len(model.history_) == model.n_iter_ and model.history_[-1]["passes"] <= model.n_passes_ + 1


@every_solver
def test_all_components_and_no_centring(solver):
    X, Y = two_views(400, 6, 5)
    check_cca(tr.CCA(5, solver=solver, sketch_size=None if solver == "direct" else 60), X, Y)
    close(tr.CCA(2, center=False, solver=solver).fit(X, Y).correlations_, dense_cca(X, Y, center=False)[:2])
    assert check_lda(tr.LDA(solver=solver), *labelled(400, 3, 6)).scalings_.shape == (3, 3)


@every_solver
@pytest.mark.parametrize("sparse", [False, True])
def test_units_and_large_means_cost_nothing(solver, sparse):
    def spoil(Z):
        Z = (Z + 1e9 * (np.arange(Z.shape[1]) % 2)) * 2.0 ** np.linspace(-200, 200, Z.shape[1]).round()
        return scipy.sparse.csr_array(Z) if sparse else Z

    X, Y = (np.round(Z * 1024) / 1024 for Z in two_views())  # so that adding the mean rounds nothing
    close(tr.CCA(2, solver=solver).fit(spoil(X), spoil(Y)).correlations_, dense_cca(X, Y)[:2])
    X, y = labelled()
    X = np.round(X * 1024) / 1024
    close(tr.LDA(solver=solver).fit(spoil(X), y).eigenvalues_, dense_lda(X, y))


@pytest.mark.parametrize(
    ("solver", "kind"),
    [("direct", "auto"), *((s, "sketch") for s in ITERATIVE), *(("lobpcg", k) for k in KINDS[1:])],
)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-5)])
def test_constant_duplicate_and_dependent_columns(solver, kind, dtype, tol):
    def spoil(Z):
        return np.c_[
            np.full(len(Z), 0.1), Z, Z[:, 0], Z[:, :5] @ [0.3, 1, -2, 0.7, 5], np.zeros(len(Z))
        ].astype(dtype)

    X, Y = two_views()
    model = tr.CCA(3, solver=solver, preconditioner=kind).fit(spoil(X), spoil(Y))
    close(model.correlations_, dense_cca(X, Y)[:3], tol)
    assert not model.x_weights_[[0, -1]].any() and np.abs(model.x_weights_).max() < 100
    if kind in ("auto", "sketch", "exact"):
        close(model.x_weights_[1], model.x_weights_[-3], 1e-6)
    X, y = labelled()
    close(tr.LDA(solver=solver, preconditioner=kind).fit(spoil(X), y).eigenvalues_, dense_lda(X, y), tol)


@every_solver
@pytest.mark.parametrize("condition", [1e4, 1e6, 1e8])
def test_ill_conditioning_that_no_scaling_removes(solver, condition):
    def spoil(Z):
        rotation = np.linalg.qr(np.random.default_rng(1).standard_normal((Z.shape[1],) * 2))[0]
        return Z * np.geomspace(1 / condition, 1, Z.shape[1]) @ rotation

    X, Y = two_views()
    close(
        tr.CCA(2, solver=solver).fit(spoil(X), spoil(Y)).correlations_, dense_cca(X, Y)[:2], 1e-15 * condition
    )
    X, y = labelled()
    close(tr.LDA(solver=solver).fit(spoil(X), y).eigenvalues_, dense_lda(X, y), 1e-15 * condition)


@pytest.mark.parametrize("condition", [1, 1e3, 1e6])
def test_a_float32_gram_matrix_still_gives_float64_answers(condition, monkeypatch):
    monkeypatch.setattr(small, "NARROW_ENOUGH", 0)
    monkeypatch.setattr(solve, "make_plan", lambda *_: planning.Plan("lobpcg", "exact", single=True))
    X, Y = two_views(dx=40)
    spoiled = np.c_[X[:, 1:], X[:, 1] + X[:, 0] / condition, X[:, 2] - X[:, 3]]
    model = tr.CCA(2).fit(spoiled, Y)
    close(model.correlations_, dense_cca(X, Y)[:2], 1e-9)
    assert model.n_iter_ < 10


def test_auto_turns_to_the_dense_solve_when_iterating_drags(monkeypatch):
    monkeypatch.setattr(small, "NARROW_ENOUGH", 0)
    monkeypatch.setattr(solve, "make_plan", lambda *_: planning.Plan("lobpcg", "sketch", 60, patience=3))
    assert check_cca(tr.CCA(2), *two_views()).solver_ == "direct"


@every_solver
def test_rare_one_hot_columns(solver):
    X, Y = two_views(2000)
    rare = np.eye(2000)[:, :60]
    Y[:, 0] += 40 * rare[:, :30].sum(1)
    check_cca(tr.CCA(2, solver=solver, sketch_size=None if solver == "direct" else 300), np.c_[X, rare], Y)


@pytest.mark.parametrize("solver", ["auto", "direct", "lobpcg"])
@pytest.mark.parametrize("sparse", [False, True])
def test_more_features_than_rows(solver, sparse, monkeypatch):
    X, Y = two_views(60, 300, 5)
    form = (lambda Z: scipy.sparse.csr_array(Z * (Z > 2))) if sparse else np.asarray
    check_cca(tr.CCA(2, reg=(0.5, 0.0), solver=solver), form(X), Y, (0.5, 0.0))
    X, y = labelled(60, 300)
    check_lda(tr.LDA(reg=0.5, solver=solver), form(X), y)
    check_lda(tr.LDA(reg=0.5, solver="lobpcg", preconditioner="sketch", sketch_size=100), form(X), y)


def test_the_class_solve_agrees_with_plain_lobpcg(monkeypatch):
    X, y = labelled(150, 200)
    model = tr.LDA(3, reg=0.3, solver="lobpcg", preconditioner="diagonal")
    shortcut = check_lda(model, X, y).scalings_
    monkeypatch.setattr(solve, "pays_off", lambda *_: False)
    close(check_lda(model, X, y).scalings_, shortcut, 1e-5)


@every_solver
def test_ties_perfect_and_zero_correlations(solver):
    X, _ = two_views(300, 8, 4)
    close(tr.CCA(2, solver=solver).fit(X, X[:, :4] * 2).correlations_, np.ones(2))
    basis = np.linalg.qr(X - X.mean(0))[0]
    Y = np.c_[basis[:, 0] + basis[:, 4], basis[:, 5:]]
    close(tr.CCA(3, solver=solver).fit(basis[:, :4], Y).correlations_, [0.5**0.5, 0, 0])
    X, y = labelled(classes=2)
    close(tr.LDA(solver=solver).fit(np.r_[X, X], np.r_[y, y + 2]).eigenvalues_[1:], np.zeros(2))


@pytest.mark.parametrize("classes", [2, 5])
def test_prediction_agrees_with_scikit_learn(classes):
    X, y = labelled(classes=classes)
    ours, theirs = tr.LDA().fit(X, y), LinearDiscriminantAnalysis(solver="eigen").fit(X, y)
    close(ours.predict_proba(X), theirs.predict_proba(X), 1e-9)
    assert (ours.predict(X) == theirs.predict(X)).all()
    priors = np.arange(1.0, classes + 1)
    reweighted = ours.predict_proba(X) * priors / ours.priors_
    close(tr.LDA(priors=priors).fit(X, y).predict_proba(X), reweighted / reweighted.sum(1, keepdims=True))


def test_fits_on_each_back_end(backend):
    check_cca(tr.CCA(2, solver="lobpcg"), *two_views())
    X, y = labelled()
    check_lda(tr.LDA(solver="lobpcg"), scipy.sparse.csr_array(X * (X > 1)), y)
