"""CCACV and LDACV as estimators: their fitted state, their input, and their refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import close, labelled, two_views

import torchriemann as tr

REGS = [1.0, 1e-2]
each_estimator = pytest.mark.parametrize("name", ["CCA", "LDA"])


def problem(name, n=60, d=6, **options):
    model = getattr(tr, f"{name}CV")(2, **{"regs": REGS, "cv": 2, **options})
    return model, *(two_views(n, d, 5) if name == "CCA" else labelled(n, d, 3))


def fitted_state(model):
    return {name: value for name, value in vars(model).items() if name.endswith("_")}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A fold of cv scores", "ignore:The least populated class")
@parametrize_with_checks([tr.CCACV(regs=3), tr.LDACV(regs=3, cv=3)])
def test_check_estimator(estimator, check):
    check(estimator)


@each_estimator
@pytest.mark.parametrize("d", [6, 130])
def test_the_fit_is_the_plain_one_at_the_chosen_ridge(name, d):
    model, X, second = problem(name, d=d)
    X += 1e7
    X.flags.writeable = second.flags.writeable = False
    model = pickle.loads(pickle.dumps(clone(model).fit(X, second)))
    plain = getattr(tr, name)(2, reg=model.reg_).fit(X, second)
    assert set(vars(plain)) - set(vars(model)) <= set(plain.get_params())
    for attribute, expected in fitted_state(plain).items():
        if isinstance(expected, np.ndarray):
            close(getattr(model, attribute), expected, 1e-9)
    assert model.converged_ and model.score(X, second) == pytest.approx(plain.score(X, second))


@pytest.mark.parametrize("weights", [None, np.arange(60) % 3])
def test_what_follows_from_a_fit_is_the_plain_estimators(weights):
    model, X, Y = problem("CCA", regs=[0.0])
    model, plain = (m.fit(X, Y, weights) for m in (model.set_params(n_components=None), tr.CCA(None)))
    for find in (lambda m: m.predict(X), lambda m: m.y_loadings_, lambda m: m.wilks_test().statistic):
        close(find(model), find(plain), 1e-9)
    model, X, y = problem("LDA", regs=[0.0])
    model.set_params(n_components=1).fit(X, y, weights)
    for name in ("coef_", "intercept_", "explained_variance_ratio_"):
        close(getattr(model, name), getattr(tr.LDA(1).fit(X, y, weights), name), 1e-9)


@each_estimator
def test_methods_that_need_no_folds_stay_and_the_others_go(name):
    model, plain = problem(name)[0], getattr(tr, name)()
    methods = {method for method in dir(plain) if callable(getattr(plain, method, None)) and method[0] != "_"}
    missing = {method for method in methods if not hasattr(model, method)}
    assert missing - {"set_partial_fit_request"} == {"partial_fit", "fit_batches"}
    with pytest.raises(AttributeError, match=f"give reg_ to {name}"):
        model.partial_fit()
    assert not {"reg", "distributed"} & set(model.get_params())


@each_estimator
@pytest.mark.parametrize("form", ["dense", "wide", "sparse"])
def test_tensors_give_tensors_on_their_device(name, form):
    model, X, second = problem(
        name, 30, 6 if form == "dense" else 70, cv=KFold(2, shuffle=True, random_state=0)
    )
    weights = torch.arange(30) % 3
    expected = clone(model).fit(X, second, weights.numpy())
    X, second = torch.tensor(X, dtype=torch.float32), torch.tensor(second)
    X = X.to_sparse_csr() if form == "sparse" else X.requires_grad_()
    with torch.device("meta"), torch.autocast("cpu"):  # a tensor made without a device would be poisoned
        model.fit(X, second, weights)
    assert all(map(torch.is_tensor, (model.regs_, model.cv_scores_, model.fold_scores_)))
    assert model.transform(X).dtype == torch.float32
    close(model.fold_scores_, expected.fold_scores_, 1e-5)


@pytest.mark.slow
@each_estimator
def test_other_containers_give_the_same_scores(name):
    model, X, second = problem(name, cv=KFold(2, shuffle=True, random_state=0))
    X = (10 * X).round()
    expected = model.fit(X, second).fold_scores_
    mixed = pd.DataFrame(X).astype({0: int})
    for given in (X.tolist(), np.asfortranarray(X), X.astype(np.int16), mixed, scipy.sparse.coo_array(X)):
        close(model.fit(given, second).fold_scores_, expected)
    for regs in (np.array(REGS), torch.tensor(REGS, dtype=torch.float64), pd.Series(REGS), tuple(REGS)):
        close(model.set_params(regs=regs).fit(X, second).fold_scores_, expected)


@each_estimator
def test_pipelines_and_names(name):
    model, X, second = problem(name, cv=GroupKFold(2))
    step, groups = f"{name.lower()}cv", np.arange(60) % 4
    pipeline = make_pipeline(model, StandardScaler()).fit(X, second, **{f"{step}__groups": groups})
    close(pipeline.transform(X).std(0), np.ones(2))
    frame = pd.DataFrame(X, columns=list("abcdef"))
    model.set_output(transform="pandas").fit(frame, second, groups=groups)
    assert list(model.transform(frame)) == list(model.get_feature_names_out()) == [f"{step}0", f"{step}1"]
    assert list(model.feature_names_in_) == list(frame)


@each_estimator
def test_a_failed_fit_leaves_the_earlier_one(name):
    model, X, second = problem(name)
    before = fitted_state(model.fit(X, second))
    X[-1, 0] = np.nan
    for solver, weights in (("auto", None), ("lobpcg", None), ("auto", np.arange(60) < 59)):
        with pytest.raises(ValueError, match=r"^X contains NaN"):
            model.set_params(solver=solver).fit(X, second, weights)
    assert all(getattr(model, attribute) is value for attribute, value in before.items())


def test_an_unconverged_fold_warns():
    model, X, Y = problem("CCA", d=20, preconditioner="identity", max_iter=2)
    with pytest.warns(tr.ConvergenceWarning) as caught:
        model.fit(X, Y)
    assert "The scores of 4 fit(s) are in doubt" in str(caught[0].message) and not model.converged_


def test_unused_groups_warn():
    model, X, y = problem("LDA")
    with pytest.warns(UserWarning, match="groups is not used"):
        model.fit(X, y, groups=y)
    with pytest.raises(ValueError, match="groups must name the group of each"):
        model.fit(X, y, groups=[1, 2, 3])


def test_only_verbose_prints(capsys):
    model, X, y = problem("LDA")
    model.fit(X, y)
    assert capsys.readouterr() == ("", "")
    model.set_params(verbose=True).fit(X, y)
    assert "LDACV (folds): 4it" in capsys.readouterr().err


@each_estimator
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regs": []}, "regs must be a list"),
        ({"regs": 0.1}, "Put a single ridge in a list"),
        ({"regs": "auto"}, "regs must be a list"),
        ({"regs": 0}, "regs must be an integer of at least 1"),
        ({"regs": True}, "regs must be an integer"),
        ({"regs": [1, -1]}, r"regs\[1\] must be a finite number"),
        ({"regs": [np.nan]}, r"regs\[0\] must be a finite number"),
        ({"regs": [(1, 2, 3)]}, r"regs\[0\] must be"),
        ({"cv": 1}, "cv must be a count of at least 2"),
        ({"cv": "loo"}, "cv must be"),
        ({"cv": KFold}, "cv must be"),
        ({"cv": 0.2}, "cv must be"),
        ({"cv": [[0, 1, 2]]}, r"cv must give pairs"),
        ({"cv": [([0, 1], [])]}, "Fold 0 of cv has no rows"),
        ({"cv": [([0, 1], [60])]}, "Fold 0 of cv does not name rows"),
        ({"cv": [([0.5, 1], [2])]}, "Fold 0 of cv does not name rows"),
        ({"cv": [([0], [1, 2, 3])]}, "fold 0: It has 1 sample"),
        ({"n_components": 7}, "^n_components=7 is more than"),
        ({"solver": "svd"}, "solver must be one of"),
    ],
)
def test_refusals(name, options, message):
    model, X, second = problem(name)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X, second)
