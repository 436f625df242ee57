"""All pairs, predictions, loadings and reconstructions, against least squares on the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import store_fixtures
import torch
from sklearn import cross_decomposition
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import close, dense_cca, slow_for, two_views

import torchriemann as tr

PROPERTIES = ("x_loadings_", "y_loadings_", "x_structure_correlations_", "y_structure_correlations_")


def with_redundant_columns(Z):
    return np.c_[Z, Z[:, 0] - 2 * Z[:, 1], np.full(len(Z), 3.3), Z[:, 2]]


def check_against_the_rows(model, X, Y, tol=1e-9):
    """``model`` must have been fitted to these rows, in any form."""
    scores, intercept = model.transform(X, Y), model.center
    close(
        model.predict(X), LinearRegression(fit_intercept=intercept).fit(scores[0], Y).predict(scores[0]), tol
    )
    for name, Z, T, rebuilt in zip("xy", (X, Y), scores, model.inverse_transform(*scores), strict=True):
        regression = LinearRegression(fit_intercept=intercept).fit(T, Z)
        close(getattr(model, f"{name}_loadings_"), regression.coef_, tol)
        close(rebuilt, regression.predict(T), tol)
        varies = np.ptp(Z, axis=0) > 0 if intercept else Z.any(0)
        columns = Z[:, varies] - intercept * Z[:, varies].mean(0)
        expected = np.zeros((Z.shape[1], T.shape[1]))
        expected[varies] = (
            columns.T @ T / np.outer(np.linalg.norm(columns, axis=0), np.linalg.norm(T, axis=0))
        )
        close(getattr(model, f"{name}_structure_correlations_"), expected, tol)


@pytest.mark.parametrize("solver", slow_for(["direct", "lobpcg", "cg", "trust-region"], "cg", "trust-region"))
@pytest.mark.parametrize("case", ["full", "redundant", "redundant with a ridge", "wide", "repeated rows"])
def test_none_takes_as_many_pairs_as_the_lesser_rank(solver, case):
    X, Y = two_views(100, 7, 5)
    redundant, wide = (with_redundant_columns(X), with_redundant_columns(Y)), two_views(12, 40, 30)
    data, reg, rank = {
        "full": ((X, Y), 0.0, 5),
        "redundant": (redundant, 0.0, 5),
        "redundant with a ridge": (redundant, 0.1, 5),
        "wide": (wide, 1.0, 11),
        "repeated rows": ([Z[np.arange(12) % 9] for Z in wide], 1.0, 8),
    }[case]
    model = tr.CCA(None, reg=reg, solver=solver, random_state=0).fit(*data)
    close(model.correlations_, dense_cca(*data, (reg, reg))[:rank], 1e-9)
    assert len(model.get_feature_names_out()) == rank
    check_against_the_rows(model, *data)


def test_none_grows_with_the_rows_of_partial_fit():
    X, Y = two_views(30, 8, 6)
    model = tr.CCA(None, reg=1.0)
    assert len(model.partial_fit(X[:4], Y[:4]).correlations_) == 3
    close(model.partial_fit(X[4:], Y[4:]).correlations_, dense_cca(X, Y, (1.0, 1.0)))


@pytest.mark.parametrize("reg", [0.0, 1.0])
def test_none_refuses_a_constant_view(reg):
    with pytest.raises(ValueError, match=r"rank of Y, which is 0|Y is constant"):
        tr.CCA(None, reg=reg).fit(two_views(30, 5, 4)[0], np.ones((30, 2)))


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("widths", [(7, 4), (4, 7)])
def test_all_pairs_predict_as_ordinary_least_squares(center, widths):
    X, Y = two_views(120, *widths)
    model = tr.CCA(None, center=center).fit(X[:100], Y[:100])
    expected = LinearRegression(fit_intercept=center).fit(X[:100], Y[:100]).predict(X[100:])
    close(model.predict(X[100:]), expected)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("reg", [0.0, 2.0, (0.0, 2.0), 500.0, 1e14])
def test_fewer_pairs_regress_on_their_scores(center, reg):
    X, Y = map(with_redundant_columns, two_views(100, 7, 5))
    check_against_the_rows(tr.CCA(3, reg=reg, center=center).fit(X, Y), X, Y)


def test_a_ridge_that_dwarfs_tiny_units():
    X, Y = (1e-13 * Z for Z in two_views(100, 7, 5))
    model = tr.CCA(None, reg=1e-3).fit(X, Y)
    assert len(model.correlations_) == 5
    check_against_the_rows(model, X, Y)


@pytest.mark.parametrize("solver", ["direct", "lobpcg"])
def test_pairs_beyond_the_rank_change_no_prediction(solver):
    X, Y = two_views(30, 40, 30)
    few, many = (tr.CCA(k, reg=1.0, solver=solver, random_state=0).fit(X[:10], Y[:10]) for k in (9, 12))
    close(many.predict(X[10:]), few.predict(X[10:]), 1e-5)
    assert not many.x_structure_correlations_[:, 9:].any()


@pytest.mark.parametrize("reg", [0.0, 3.0])
def test_all_pairs_rebuild_new_rows_of_the_narrower_view(reg):
    X, Y = two_views(120, 4, 7)
    model = tr.CCA(None, reg=reg).fit(X[:100], Y[:100])
    close(model.inverse_transform(model.transform(X[100:])), X[100:])


def test_loadings_and_reconstructions_are_those_of_scikit_learn():
    X, Y = two_views(200, 7, 5)
    theirs = cross_decomposition.CCA(3, scale=False, tol=1e-22, max_iter=5000).fit(X, Y)
    ours = tr.CCA(3).fit(X, Y)
    (U, V), (their_u, their_v) = ours.transform(X, Y), theirs.transform(X, Y)
    # Their scores have other lengths and signs, and loadings scale inversely.
    close(ours.x_loadings_, theirs.x_loadings_ * their_u[0] / U[0], 1e-7)
    close(ours.y_loadings_, theirs.y_loadings_ * their_v[0] / V[0], 1e-7)
    expected = theirs.inverse_transform(X=their_u, y=their_v)
    for rebuilt in (ours.inverse_transform(X=U, y=V), ours.inverse_transform(U, Y=V)):
        close(np.hstack(rebuilt), np.hstack(expected), 1e-7)
    close(ours.inverse_transform(Y=V), expected[1], 1e-7)


@pytest.mark.parametrize("reg", [0.0, 0.5])
@pytest.mark.parametrize("way", ["batches", "iterator", "partial", "sparse"])
def test_every_way_to_fit(way, reg):
    X, Y = map(with_redundant_columns, two_views(100, 7, 5))
    model, batches = tr.CCA(2, reg=reg), [(X[:40], Y[:40]), (X[40:], Y[40:])]
    if way == "partial":
        model.partial_fit(*batches[0]).partial_fit(*batches[1])
    elif way == "sparse":
        model.fit(scipy.sparse.csr_array(X), scipy.sparse.csr_array(Y))
        close(model.predict(scipy.sparse.csr_array(X)), model.predict(X))
    else:
        model.fit_batches(batches if way == "batches" else iter(batches))
    check_against_the_rows(pickle.loads(pickle.dumps(model)), X, Y)


@pytest.mark.parametrize("reg", [0.0, 0.5])
@pytest.mark.parametrize("container", [np.array, torch.tensor, pd.DataFrame])
def test_float32_keeps_its_dtype_and_tensors_stay_tensors(container, reg):
    data = [with_redundant_columns(Z).astype("f4") for Z in two_views(100, 7, 5)]
    expected = tr.CCA(5, reg=reg).fit(*map(with_redundant_columns, two_views(100, 7, 5)))
    X, Y = map(container, data)
    with torch.device("meta"):  # poisons any tensor that is made without a device
        model = tr.CCA(None, reg=reg).fit(X, Y)
        pairs = [(getattr(model, name), getattr(expected, name)) for name in PROPERTIES]
        pairs.append((model.predict(X), expected.predict(data[0])))
        pairs.append((model.inverse_transform(Y=model.transform(Y=Y)), data[1]))
    for found, wanted in pairs:
        assert found.dtype == (torch.float32 if container is torch.tensor else np.float32)
        close(found, wanted, 1e-4)


@pytest.mark.parametrize("container", [np.array, list, pd.Series, torch.tensor])
def test_a_vector_is_predicted_as_a_vector(container):
    X, Y = two_views(60, 5, 4)
    y, expected = container(Y[:, 0]), LinearRegression().fit(X, Y[:, 0]).predict(X)
    model = tr.CCA()
    close(model.fit(X, y).predict(X), expected)
    close(model.fit(X, Y[:, :1]).predict(X), expected[:, None])
    close(model.fit_batches([(X, y), (X, y)]).predict(X), expected)
    close(tr.CCA().partial_fit(X, y).partial_fit(X, y).predict(X), expected)


def test_at_the_end_of_a_pipeline():
    X, Y = two_views(100, 4, 6)
    pipeline = make_pipeline(StandardScaler(), tr.CCA(None)).fit(X, Y)
    close(pipeline.predict(X), LinearRegression().fit(X, Y).predict(X))
    close(pipeline.inverse_transform(pipeline.transform(X)), X)
    close(pipeline.score(X, Y), dense_cca(X, Y).mean())


def test_results_share_no_memory_with_the_fit_or_the_input():
    X, Y = map(torch.tensor, two_views(60, 5, 4))
    model = tr.CCA(2).fit(X, Y)
    scores, expected = model.transform(X), model.predict(X)
    for result in (*(getattr(model, name) for name in PROPERTIES), model.inverse_transform(scores)):
        result.zero_()
    assert torch.equal(model.predict(X), expected) and torch.equal(scores, model.transform(X))


def test_bad_input_is_named():
    X, Y = two_views(60, 5, 4)
    model = tr.CCA(2).fit(X, Y)
    with pytest.raises(ValueError, match=r"Y must hold scores.* 2 pair"):
        model.inverse_transform(X[:, :2], Y)
    with pytest.raises(ValueError, match="X contains NaN"):
        model.inverse_transform(X[:, :2] * np.nan)
    with pytest.raises(ValueError, match="needs scores"):
        model.inverse_transform()
    with pytest.raises(ValueError, match="X contains NaN"):
        model.predict(X * np.nan)


def check_refuses(model, X, Y, message):
    scores = np.zeros((3, 1))
    for call in (model.wilks_test, lambda: model.predict(X), lambda: model.inverse_transform(scores)):
        with pytest.raises(NotFittedError, match=message):
            call()
    with pytest.raises(NotFittedError, match=message):
        model.permutation_test(X, Y)
    for name in PROPERTIES:
        with pytest.raises(AttributeError, match=message):
            getattr(model, name)


def test_without_a_fit():
    X, Y = two_views(60, 5, 4)
    check_refuses(tr.CCA(), X, Y, "not fitted")
    with pytest.warns(UserWarning, match="starts afresh"):
        waiting = tr.CCA().fit(X, Y).partial_fit(X[:2], Y[:2])
    check_refuses(waiting, X, Y, "enough rows")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_fit_of_an_earlier_format_asks_to_be_fitted_again(version):
    X, _, fitted = pickle.loads((store_fixtures.FOLDER / f"{version}.pickle").read_bytes())
    model, Y = next(model for model, _ in fitted if isinstance(model, tr.CCA)), X**3
    check_refuses(model, X, Y, "earlier version.*Fit it again")
    close(model.transform(Y=Y), model.transform(X, Y)[1])
    close(model.component_correlations(X, Y).mean(), model.score(X, Y))
    check_against_the_rows(model.fit(X, Y), np.asarray(X), np.asarray(Y))
