"""The scores of Y alone, and each pair's correlation on given rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
import torch
from sklearn.exceptions import NotFittedError
from support import close, two_views

import torchriemann as tr
from torchriemann.estimators.cca import Scores


@pytest.fixture
def fitted():
    """A model, and rows that it has not seen."""
    X, Y = two_views(150, 6, 5)
    return tr.CCA(3, reg=0.1).fit(X[:100], Y[:100]), X[100:], Y[100:]


def test_scores_of_y_alone(fitted):
    model, _, Y = fitted
    expected = (Y - model.y_mean_) @ model.y_weights_
    for found in (model.transform(Y=Y), model.transform(y=Y), model.transform(None, Y)):
        close(found, expected)
    close(model.transform(Y=scipy.sparse.csr_array(Y)), expected)
    assert model.transform(Y=torch.tensor(Y).float()).dtype == torch.float32


def test_scores_of_y_alone_are_checked(fitted):
    model, X, Y = fitted
    with pytest.raises(ValueError, match="Pass X, Y or both"):
        model.transform()
    with pytest.raises(ValueError, match="Y must have the 5 features"):
        model.transform(Y=X)
    with pytest.raises(TypeError, match="only one"):
        model.transform(Y=Y, y=Y)
    with pytest.raises(NotFittedError):
        tr.CCA().transform(Y=Y)
    frame = pd.DataFrame(Y, columns=list("abcde"))
    with pytest.raises(ValueError, match="feature names of Y"):
        model.fit(X, frame).transform(Y=frame.iloc[:, ::-1])


def test_set_output_labels_the_scores_of_either_view():
    X, Y = (pd.DataFrame(Z, index=range(70, 120)).add_prefix("c") for Z in two_views(50, 6, 5))
    plain, model = tr.CCA(2).fit(X, Y), tr.CCA(2).set_output(transform="pandas")
    pair = model.fit_transform(X, Y)
    assert isinstance(pair, Scores)
    with sklearn.config_context(transform_output="pandas"):
        by_configuration = plain.transform(Y=Y)
    U, V = plain.transform(X, Y)
    for found, expected in [
        (pair.x, U),
        (model.transform(X=X), U),
        (model.transform(y=Y), V),
        (by_configuration, V),
    ]:
        assert list(found.columns) == ["cca0", "cca1"] and found.index.equals(Y.index)
        close(found, expected)
    close(model.inverse_transform(pair.x), plain.inverse_transform(U))
    close(model.predict(X), plain.predict(X))


def test_each_pairs_correlation_on_new_rows(fitted):
    model, X, Y = fitted
    U, V = model.transform(X, Y)
    expected = np.corrcoef(U.T, V.T).diagonal(3)
    close(model.component_correlations(X, y=Y), expected)
    close(model.score(X, Y), expected.mean())
    found = model.component_correlations(torch.tensor(X).float(), torch.tensor(Y).float())
    assert found.dtype == torch.float32
    close(found, expected, 1e-5)


@pytest.mark.parametrize("center", [True, False])
def test_a_weight_counts_a_row_that_often(center):
    X, Y = two_views(50, 6, 5)
    model, counts = tr.CCA(3, center=center).fit(X, Y), np.arange(50) % 4
    expected = model.component_correlations(X.repeat(counts, 0), Y.repeat(counts, 0))
    for weights in (counts, counts.tolist(), pd.Series(counts), torch.tensor(counts), counts * 1e300):
        close(model.component_correlations(X, Y, sample_weight=weights), expected)
    close(model.score(X, Y, sample_weight=counts), expected.mean())


def test_a_score_that_is_constant_where_it_has_weight_counts_as_0(fitted):
    model, X, Y = fitted
    X[10:] = X[10]
    assert not model.component_correlations(X, Y, sample_weight=np.arange(50).clip(9) - 9).any()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(49), "for each of the 50 rows"),
        (np.ones((50, 2)), "for each of the 50 rows"),
        (np.arange(50) - 1, "has negative entries"),
        (np.zeros(50), "is zero for every row"),
        (np.full(50, np.nan), "contains NaN"),
        (["a"] * 50, "must hold real numbers"),
    ],
)
def test_bad_weights(fitted, weights, message):
    model, X, Y = fitted
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        model.score(X, Y, sample_weight=weights)


def test_only_weights_are_routed_metadata():
    assert [name for name in dir(tr.CCA) if name.endswith("_request") and name[0] != "_"] == [
        "set_fit_request",
        "set_partial_fit_request",
        "set_score_request",
    ]
