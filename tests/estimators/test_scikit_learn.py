import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import close, labelled, two_views

import torchriemann as tr

# These fit more features than rows, or a column that marks a class. Without a ridge both are refused.
NEED_A_RIDGE = {
    "check_sample_weights_shape",
    "check_sample_weights_not_overwritten",
    "check_sample_weight_equivalence_on_dense_data",
    "check_sample_weight_equivalence_on_sparse_data",
}


@pytest.mark.filterwarnings("ignore:partial_fit starts afresh", "ignore:.* 4 rows leave only 3 degrees")
@parametrize_with_checks([tr.CCA(), tr.LDA()])
def test_check_estimator(estimator, check):
    if check.func.__name__ in NEED_A_RIDGE:
        estimator = clone(estimator).set_params(reg=0.1)
    check(estimator)


@pytest.mark.parametrize(("model", "data"), [(tr.CCA(2), two_views()), (tr.LDA(), labelled())])
def test_grid_search_over_a_pipeline(model, data):
    name = f"{type(model).__name__.lower()}__reg"
    search = GridSearchCV(make_pipeline(StandardScaler(), model), {name: [1e3, 1e-3]}, cv=3).fit(*data)
    assert search.best_params_ == {name: 1e-3} and search.best_score_ > 0.7
    close(pickle.loads(pickle.dumps(search)).transform(data[0]), search.transform(data[0]))


def test_cca_in_the_middle_of_a_pipeline():
    X, Y = two_views()
    pipeline = make_pipeline(tr.CCA(3), StandardScaler(), LinearRegression()).fit(X, Y)
    scores, _ = tr.CCA(3).fit_transform(X, Y)
    close(pipeline.predict(X), LinearRegression().fit(scores, Y).predict(scores))


def test_feature_names():
    X, y = labelled(d=3)
    frame = pd.DataFrame(X, columns=list("abc"))
    model = tr.LDA(2).set_output(transform="pandas").fit(frame, y)
    assert list(model.transform(frame).columns) == ["lda0", "lda1"]
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[list("bac")])
    assert not hasattr(model.fit(X, y), "feature_names_in_")


def test_the_score_of_the_training_data_is_the_mean_correlation():
    X, Y = two_views()
    model = tr.CCA(3).fit(X, Y)
    close(model.score(X, Y), np.mean(model.correlations_))
