"""CCACV and LDACV give the scores of a search that fits every ridge to every fold."""

import warnings

import numpy as np
import pytest
import real_data
import scipy.linalg
import scipy.sparse
from sklearn import model_selection as selection
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from support import close, labelled, slow_for, two_views, whitener

import torchriemann as tr
from torchriemann import _memory
from torchriemann.estimators.tuning import cells, scoring, subsets, trials

REGS = [0.3, 1e-3, 30.0]


def cca_score(X, Y, train, test, reg, k=2):
    """By SVDs of the rows themselves."""
    views = [Z - Z[0] for Z in (X, Y)]
    fitted = [Z[train] - Z[train].mean(0) for Z in views]
    bases = [whitener(Z, r, len(train) - 1) for Z, r in zip(fitted, np.broadcast_to(reg, 2), strict=True)]
    left, _, right = scipy.linalg.svd((fitted[0] @ bases[0]).T @ (fitted[1] @ bases[1]))
    u, v = views[0][test] @ bases[0] @ left[:, :k], views[1][test] @ bases[1] @ right[:k].T
    return np.mean([np.corrcoef(a, b)[0, 1] for a, b in zip(u.T, v.T, strict=True)])


def lda_score(X, y, train, test, reg):
    """By the full Gaussian classifier, which finds no directions."""
    X = X - X[0]
    classes, labels, counts = np.unique(y[train], return_inverse=True, return_counts=True)
    means = np.array([X[train][labels == c].mean(0) for c in range(len(classes))])
    basis = whitener(X[train] - means[labels], reg, len(train))
    distances = (((X[test][:, None] - means) @ basis) ** 2).sum(2)
    return np.mean(classes[(np.log(counts) - distances / 2).argmax(1)] == y[test])


def check_by_formula(model, X, second, tol=1e-9, groups=None, given=None):
    """Fits ``model`` to ``given``, which is ``X`` in another form."""
    is_lda = isinstance(model, tr.LDACV)
    splits = list(selection.check_cv(model.cv, second, classifier=is_lda).split(X, second, groups))
    model.fit(X if given is None else given, second, groups=groups)
    score = lda_score if is_lda else cca_score
    expected = np.array([[score(X, second, *split, reg) for split in splits] for reg in model.regs_])
    close(model.fold_scores_, expected, tol)
    close(model.cv_scores_, expected.mean(1), tol)
    return model


def check_by_grid_search(model, X, second, tol=1e-7):
    options = {name: value for name, value in model.get_params().items() if name not in ("regs", "cv")}
    plain = (tr.LDA if isinstance(model, tr.LDACV) else tr.CCA)(**options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        search = selection.GridSearchCV(plain, {"reg": model.regs}, cv=model.cv).fit(X, second)
    expected = np.array([search.cv_results_[f"split{i}_test_score"] for i in range(search.n_splits_)]).T
    model.fit(X, second)
    assert np.array_equal(np.isnan(model.fold_scores_), np.isnan(expected))
    close(np.nan_to_num(model.fold_scores_), np.nan_to_num(expected), tol)
    assert model.reg_ == search.best_params_["reg"]
    close(model.transform(X), search.transform(X), max(tol, 1e-5))
    return model


def both(n=120, d=7, **options):
    """Each estimator, with its data."""
    return [
        (tr.CCACV(2, **options), *two_views(n, d, 5)),
        (tr.LDACV(**options), *labelled(n, d, 4)),
    ]


@pytest.fixture
def plain_solves(monkeypatch):
    """For each ridge and fold that got a solve of its own: whether it had a start, and its iterations."""
    calls, solve = [], trials.solve_pencil

    def noting(*arguments):
        answer = solve(*arguments)
        calls.append((arguments[-1] is not None, answer.iterations))
        return answer

    monkeypatch.setattr(trials, "solve_pencil", noting)
    return calls


def test_the_defaults_equal_grid_search(plain_solves):
    for model, X, second in both(regs=[0.0, *REGS]):
        check_by_grid_search(model, X, second)
    assert plain_solves == []


ROWS = np.arange(48)
SPLITTERS = {
    "shuffled": selection.KFold(3, shuffle=True, random_state=0),
    "overlapping": selection.ShuffleSplit(6, train_size=0.6, test_size=0.2, random_state=0),
    "time": selection.TimeSeriesSplit(3, gap=2, max_train_size=20),
    "repeated": selection.RepeatedKFold(n_splits=3, n_repeats=3, random_state=0),
    "many": selection.KFold(16),
    "predefined": selection.PredefinedSplit(ROWS % 3 - 1),
    "bootstrap": [(np.random.default_rng(0).integers(48, size=48), np.r_[ROWS[:9], 3, 3]), (ROWS, ROWS)],
    "from the end": [(ROWS[::-1][:30], -ROWS[20:])],
}


@pytest.mark.parametrize("name", slow_for(SPLITTERS, "shuffled", "time", "repeated", "many", "from the end"))
def test_splitters(name):
    for model, X, second in both(48, regs=REGS[:2], cv=SPLITTERS[name]):
        check_by_formula(model, X, second)


def test_groups_masks_and_generators():
    for model, X, second in both(48, regs=REGS, cv=selection.LeaveOneGroupOut()):
        expected = check_by_formula(model, X, second, groups=ROWS % 3).fold_scores_
        masks = ((group != ROWS % 3, group == ROWS % 3) for group in range(3))
        close(model.set_params(cv=masks).fit(X, second).fold_scores_, expected)
        with pytest.raises(ValueError, match="generator serves one fit"):
            model.fit(X, second)


@pytest.mark.slow
def test_leave_one_out():
    check_by_formula(tr.LDACV(regs=REGS[:2], cv=selection.LeaveOneOut()), *labelled(36, 4, 3))
    with pytest.warns(UserWarning, match="scores 1 row"):
        model = tr.CCACV(regs=REGS[:2], cv=selection.LeaveOneOut()).fit(*two_views(12, 4, 4))
    assert not model.fold_scores_.any() and model.reg_ == REGS[0]


def test_a_ridge_for_each_view():
    regs = [(0.1, 10.0), 0.5, (10.0, 0.0)]
    model = check_by_grid_search(tr.CCACV(2, regs=regs, cv=3), *two_views(90, 6, 5))
    assert model.regs_.tolist() == [[0.1, 10], [0.5, 0.5], [10, 0]]


@pytest.mark.parametrize("d", slow_for([6, 50], 50))
def test_all_pairs_of_a_view_with_dependent_columns(d):
    X, Y = two_views(30, d, 4)
    model = check_by_grid_search(tr.CCACV(None, regs=REGS[:2], cv=2), X, np.c_[Y, Y[:, 0] - Y[:, 1]], 1e-6)
    assert len(model.correlations_) == 4


def test_ties_go_to_the_first():
    X, y = labelled(60, 4, 3)
    X[:, 0] += 1e3 * y
    for regs in ([1e-2, 1e-3, 1e-1], [1e-1, 1e-2, 1e-1]):
        assert tr.LDACV(regs=regs, cv=2).fit(X, y).reg_ == regs[0]


CHANGES = ["large means", "mixed units", "outlier", "tiny", "huge"]


@pytest.mark.parametrize("d", [7, 70])
@pytest.mark.parametrize("change", slow_for(CHANGES, "tiny", "huge"))
def test_hard_columns_cost_no_accuracy(change, d, plain_solves):
    scale = {"tiny": 1e-100, "huge": 1e100}.get(change, 1)
    for model, X, second in both(48, d, regs=[1e-3 * scale**2, scale**2, 1e3 * scale**2], cv=3):
        if change == "mixed units":
            X = X * np.random.default_rng(0).permutation(np.r_[1e7, 1e-7, 1e4, np.ones(d - 3)])
        elif change == "outlier":
            X[5, 2] = 1e9
        X = X * scale + (1e9 if change == "large means" else 0)
        check_by_formula(model, X, second * scale if second.ndim == 2 else second, 1e-8)
    assert len(plain_solves) <= (0 if d == 7 else 2)  # of 18


def test_ridges_far_apart(plain_solves):
    for model, X, second in both(regs=np.logspace(-14, 14, 8), cv=2):
        check_by_formula(model, X * np.logspace(-6, 6, 7), second)
    assert plain_solves == []


def test_nearly_dependent_columns_are_refined():
    for model, X, second in both(regs=[0.0, 1e-13, 1e-2], cv=2):
        X[:, 0] = X[:, 1] + 1e-7 * X[:, 0]
        check_by_formula(model, X, second, 1e-6)


@pytest.mark.parametrize("fault", slow_for(["constant", "dependent", "constant in one fold"], "constant"))
def test_singular_columns(fault):
    for model, X, second in both(60, regs=[0.0, 1e-2], cv=3):
        X[:, 4] = X[:, 1] - X[:, 2] if fault == "dependent" else 0.1
        X[:3, 4] += [1, 2, 3] if fault == "constant in one fold" else 0
        check_by_grid_search(model, X, second)


@pytest.mark.parametrize("d", [6, 50])
def test_held_out_scores_that_are_constant_count_zero(d):
    X, Y = two_views(30, d, 4)
    X[:10] = X[0]
    assert not check_by_grid_search(tr.CCACV(regs=REGS[:2], cv=3), X, Y).fold_scores_[:, 0].any()


@pytest.mark.parametrize("d", slow_for([6, 70], 70))
def test_without_centring(d):
    check_by_grid_search(tr.CCACV(2, regs=REGS[:2], cv=3, center=False), *two_views(45, d, 5), tol=1e-6)


@pytest.mark.parametrize("options", [{"priors": [0.7, 0.1, 0.2, 0]}, {"n_components": 1}])
def test_priors_and_fewer_directions(options):
    X, y = labelled(90, 6, 4)
    check_by_grid_search(tr.LDACV(regs=REGS, cv=3, **options), X, np.array(list("dcba"))[y])


def test_a_class_missing_from_a_fold():
    X, y = labelled(60, 5, 3)
    y = np.where(np.arange(60) < 4, 1, 2 * y)
    model = check_by_grid_search(tr.LDACV(regs=REGS, cv=selection.KFold(3)), X, y)
    for options in ({"n_components": 3}, {"priors": [1, 1, 1, 1]}):
        with pytest.raises(ValueError, match=r"No ridge in regs .* in fold 0: (n_components|priors)"):
            tr.LDACV(regs=REGS, cv=model.cv, **options).fit(X, y)


def test_a_far_class_leaves_the_near_ones_apart():
    X, y = labelled(90, 5, 4)
    X[y == 0, 0] += 1e9
    check_by_formula(tr.LDACV(regs=REGS, cv=3), X, y)


@pytest.mark.parametrize("d", slow_for([26, 70], 26))
def test_a_ridge_that_cannot_be_fitted_scores_nan(d):
    for model, X, second in both(36, d, regs=[0.0, 1.0], cv=3):
        with pytest.warns(FitFailedWarning, match=r"3 of 6 fits failed.* reg=0.0 in fold 0: X has"):
            check_by_grid_search(model, X, second, 1e-6)
        assert np.isnan(model.cv_scores_[0]) and model.reg_ == 1
        with pytest.raises(ValueError, match=r"No ridge in regs .* Set reg > 0"):
            model.set_params(regs=[0]).fit(X, second)


def test_wide_views_are_factored_once(plain_solves):
    X, Y = two_views(30, 90, 60)
    check_by_formula(tr.CCACV(2, regs=REGS, cv=3), X, Y)
    check_by_formula(tr.CCACV(2, regs=[(0.0, 1.0), (1.0, 0.1)], cv=3), X[:, :5], Y)
    assert plain_solves == []


def test_wide_rows_that_are_mostly_alike():
    X, y = (
        scipy.sparse.random(60, 400, 0.05, random_state=np.random.default_rng(0)).toarray(),
        labelled(60, 1, 3)[1],
    )
    X[:25] = 0
    check_by_formula(tr.LDACV(regs=REGS[:1], cv=selection.KFold(3)), X, y)


def test_a_wide_view_of_mostly_constant_columns_needs_no_ridge():
    for model, X, second in both(30, regs=[0.0, 1.0], cv=2):
        check_by_formula(model, np.c_[X, np.ones((30, 40))], second)


def test_sparse_rows(plain_solves):
    for model, X, second in both(regs=REGS, cv=SPLITTERS["shuffled"]):
        X = np.where(X > 1, X, 0)
        X[:, 0] += 1e8
        check_by_formula(model, X, second, given=scipy.sparse.csr_array(X))
    assert plain_solves == []


def test_wide_sparse_rows_walk_the_path(plain_solves):
    for model, X, second in both(30, 70, regs=REGS, cv=2):
        X = np.where(X > 2, X, 0)
        check_by_formula(model, X, second, 1e-6, given=scipy.sparse.csr_array(X))
    assert [has_start for has_start, _ in plain_solves] == [False, True, True] * 4


@pytest.mark.parametrize("which", [0, 1])
def test_warm_starts_save_iterations(which, plain_solves):
    options = {"regs": [1.0, 0.9999], "cv": [(ROWS[:36], ROWS[36:])], "preconditioner": "diagonal"}
    check_by_formula(*both(48, 30, **options, random_state=0)[which], 1e-5)
    (_, cold), (_, warm) = plain_solves
    assert warm < 0.8 * cold


def test_data_too_large_to_factor_walks_the_path(monkeypatch, plain_solves):
    X, y = labelled(200, 60, 3)
    monkeypatch.setattr(_memory, "SMALL", 0)
    monkeypatch.setattr(_memory, "available_bytes", lambda *_: 150_000)
    check_by_formula(tr.LDACV(regs=REGS[:2], cv=2), X, y)
    assert len(plain_solves) == 4
    with pytest.raises(MemoryError, match="Factoring each fold of 60 features"):
        tr.LDACV(solver="direct").fit(X, y)


@pytest.mark.parametrize("form", slow_for(["tall", "wide", "walked"], "walked"))
def test_a_weight_of_two_counts_a_row_twice(form):
    weights = np.random.default_rng(0).integers(4, size=48)
    splits, copies = list(SPLITTERS["shuffled"].split(ROWS)), ROWS.repeat(weights)
    repeated = [[np.flatnonzero(np.isin(copies, part)) for part in split] for split in splits]
    options = {"regs": 3, "solver": "lobpcg" if form == "walked" else "auto"}
    for model, X, second in both(48, 100 if form == "wide" else 7, **options):
        expected = check_by_formula(clone(model).set_params(cv=repeated), X[copies], second[copies], 1e-6)
        model.set_params(cv=splits).fit(X, second, sample_weight=weights)
        close(model.regs_, expected.regs_)
        close(model.fold_scores_, expected.fold_scores_, 1e-6)
        close(model.transform(X), expected.transform(X), 1e-6)


def test_a_class_of_weight_zero_still_shapes_the_folds():
    X, y = labelled(60, 5, 4)
    weights = np.random.default_rng(0).random(60) * (y != 1)
    model = tr.LDACV(regs=REGS[:1], cv=3).fit(X, y, weights)
    expected = [
        tr.LDA(reg=REGS[0]).fit(X[train], y[train], weights[train]).score(X[test], y[test], weights[test])
        for train, test in selection.StratifiedKFold(3).split(X, y)
    ]
    close(model.fold_scores_[0], expected)
    assert model.classes_.tolist() == [0, 2, 3]
    with pytest.raises(ValueError, match="sample_weight is zero for all rows that fold 0"):
        model.set_params(cv=selection.KFold(3)).fit(X, y, np.arange(60) >= 20)


def test_a_ridge_under_the_rounding_of_wide_float32_rows_is_judged_on_the_rows():
    X, y = labelled(14, 40, 2)
    X[3] *= 1e5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_by_grid_search(tr.LDACV(regs=[1e-5, 1e4], cv=2), X.astype(np.float32), y)


class CountingRows:
    """Like an array on disk."""

    def __init__(self, array):
        self.array, self.dtype, self.shape, self.rows_read = array, array.dtype, array.shape, 0

    def __getitem__(self, rows):
        self.rows_read += len(self.array[rows])
        return self.array[rows]


def test_rows_on_disk_are_read_once_and_in_pieces(monkeypatch):
    for module, name in ((cells, "SLAB"), (subsets, "COPIED"), (scoring, "COPIED")):
        monkeypatch.setattr(module, name, 300)
    monkeypatch.setattr(trials, "WAITING_WEIGHTS", 30)
    for model, X, second in both(60, regs=REGS, cv=SPLITTERS["shuffled"]):
        check_by_formula(model, X, second, given=(stored := CountingRows(X)))
        assert isinstance(model, tr.LDACV) or stored.rows_read == len(X)


@pytest.mark.parametrize("d", slow_for([6, 60], 6))
def test_the_default_path_follows_each_views_scale(d):
    X, Y = two_views(40, d, 5)
    first, second = (tr.CCACV(2, cv=2).fit(*views) for views in ((X, Y), (1e-9 * X, 1e6 * Y)))
    assert first.regs_.shape == (20, 2) and first.reg_ == tuple(first.regs_[first.cv_scores_.argmax()])
    close(second.regs_ / first.regs_ / [1e-18, 1e12], np.ones((20, 2)))
    close(second.fold_scores_, first.fold_scores_, 1e-8)
    X, y = labelled(40, d, 3)
    first, second = (tr.LDACV(regs=7, cv=2).fit(scale * X, y) for scale in (1, 1e-9))
    close(second.regs_ / first.regs_, np.full(7, 1e-18))
    close(second.fold_scores_, first.fold_scores_)


@pytest.mark.slow
def test_the_default_path_reaches_columns_in_small_units():
    X, y = labelled(300, 10, 3)
    X[:, 0] = 1e4 * np.random.default_rng(1).standard_normal(300)
    assert tr.LDACV().fit(X, y).cv_scores_.max() >= selection.cross_val_score(tr.LDA(), X, y).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.FitFailedWarning")
@pytest.mark.parametrize("name", ["covtype", "mfeat", "nutrimouse"])
def test_real_data(name, data):
    regs = [0.0, 1e-4, 1e-2, 1.0]
    if name == "covtype":
        X, y = real_data.covtype(data)
        check_by_grid_search(tr.LDACV(regs=regs, cv=3), X[::5], y[::5])
    else:
        views = real_data.nutrimouse(data) if name == "nutrimouse" else None
        views = views or [np.load(data / "mfeat.npz")[view].astype(float) for view in ("fac", "kar")]
        check_by_grid_search(tr.CCACV(3, regs=regs, cv=SPLITTERS["shuffled"]), *views, tol=1e-6)
