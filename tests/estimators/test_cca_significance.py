"""Wilks' test and the permutation test, against statsmodels, enumeration and simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy import stats
from sklearn.datasets import load_linnerud
from support import close, dense_cca, two_views

import torchriemann as tr

# Lambda, p, F and its degrees of freedom on the Linnerud data, by statsmodels' CanCorr.corr_test.
LINNERUD = [
    [0.350390533354, 0.063530938152, 2.048233533461, 9, 34.222927123558],
    [0.954722658765, 0.949120252618, 0.175782293083, 4, 30],
    [0.994733553559, 0.774753268779, 0.08470925983, 1, 16],
]
# The first test without the last column of Y, by its MANOVA: for unequal widths, the denominator's degrees
# of freedom in corr_test depend on which view comes first.
LINNERUD_NARROWER = [0.3546494567389, 0.0112199957213, 3.395959884469, 6, 30]
# The chance that a statistical check fails for a correct test, under a fresh seed.
FAILURE_PROBABILITY = 1e-4


def table(result):
    return np.array([np.asarray(part) for part in result]).T


def test_wilks_agrees_with_statsmodels():
    X, Y = load_linnerud(return_X_y=True)
    np.testing.assert_allclose(table(tr.CCA(3).fit(X, Y).wilks_test()), LINNERUD, rtol=1e-9)
    for views in [(X, Y[:, :2]), (Y[:, :2], X)]:
        np.testing.assert_allclose(table(tr.CCA(None).fit(*views).wilks_test())[0], LINNERUD_NARROWER, 1e-9)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("width", [1, 2, 5])
def test_wilks_for_one_column_is_the_f_test_of_a_regression(center, width):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((30, width)), rng.standard_normal(30)
    residual = np.linalg.lstsq(np.c_[X, np.ones(30)] if center else X, y)[1][0]
    total, freedom = np.square(y - center * y.mean()).sum(), 30 - center - width
    f = (total - residual) / width / (residual / freedom)
    expected = [residual / total, stats.f.sf(f, width, freedom), f, width, freedom]
    np.testing.assert_allclose(table(tr.CCA(center=center).fit(X, y).wilks_test())[0], expected, rtol=1e-9)


@pytest.mark.parametrize("way", ["direct", "lobpcg", "partial", "batches", "tensors"])
def test_wilks_counts_ranks_and_not_widths(way):
    X, Y = (np.c_[Z, Z[:, 0] + Z[:, 1], np.ones(20)] for Z in load_linnerud(return_X_y=True))
    model = tr.CCA(None, solver="lobpcg" if way == "lobpcg" else "auto")
    if way == "partial":
        model.partial_fit(X[:3], Y[:3]).partial_fit(X[3:], Y[3:])
    elif way == "batches":
        model.fit_batches([(X[:3], Y[:3]), (X[3:], Y[3:])])
    else:
        model.fit(*(torch.tensor(Z).float() if way == "tensors" else Z for Z in (X, Y)))
    result = model.wilks_test()
    assert result.pvalue.dtype == (torch.float64 if way == "tensors" else np.float64)
    np.testing.assert_allclose(table(result), LINNERUD, rtol=1e-6)


def test_wilks_of_a_perfect_correlation():
    X, Y = two_views(50, 5, 4)
    result = tr.CCA(None).fit(X, np.c_[X[:, 0], Y]).wilks_test()
    assert result.pvalue[0] < 1e-50 and not np.isnan(table(result)).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": None, "reg": (0, 1e-9)}, "not valid .* reg > 0"),
        ({"n_components": 3}, "needs all correlations.* n_components=None"),
        ({"n_components": None, "solver": "lobpcg", "preconditioner": "diagonal"}, "needs the ranks"),
    ],
)
def test_wilks_refuses_what_it_cannot_test(options, message):
    with pytest.raises(ValueError, match=f"{message}.*permutation_test"):
        tr.CCA(**options).fit(*two_views(100, 6, 4)).wilks_test()


def test_correlations_that_are_1_whatever_the_data():
    X, Y = two_views(10, 6, 5)
    with pytest.warns(UserWarning, match="perfectly"):
        model = tr.CCA(None).fit(X, Y)
    with pytest.raises(ValueError, match="whatever the data"):
        model.wilks_test()
    assert (model.permutation_test(X, Y, n_permutations=50).pvalue == 1).all()


@pytest.mark.parametrize(("width", "reg", "center"), [(2, 0.0, True), (2, 0.5, False), (15, 4.0, True)])
def test_the_first_p_value_is_that_of_refitting_every_permutation(width, reg, center):
    rng, count = np.random.default_rng(1), 3000
    X, Y = rng.standard_normal((5, width)), rng.standard_normal((5, 2))
    Y[4] = Y[3]  # so that some permutations tie
    tops = np.array(
        [dense_cca(X, Y[list(order)], (reg, reg), center)[0] for order in itertools.permutations(range(5))]
    )
    exact = np.mean(tops >= tops[0] * (1 - 1e-9))
    model = tr.CCA(reg=reg, center=center).fit(X, Y)
    (pvalue,) = model.permutation_test(X, Y, n_permutations=count, random_state=0).pvalue
    low, high = stats.binom.interval(1 - FAILURE_PROBABILITY, count, exact)
    assert low <= round(pvalue * (1 + count)) - 1 <= high


@pytest.mark.parametrize(("shape", "reg"), [((200, 6, 5), 0.0), ((40, 100, 60), 20.0)])
def test_permutations_find_the_shared_signals(shape, reg):
    rng, (n, dx, dy) = np.random.default_rng(0), shape
    shared = rng.standard_normal((n, 2))
    X, Y = (shared @ rng.standard_normal((2, d)) + rng.standard_normal((n, d)) for d in (dx, dy))
    statistic, pvalue = tr.CCA(4, reg=reg).fit(X, Y).permutation_test(X, Y, n_permutations=99, random_state=0)
    close(statistic, dense_cca(X, Y, (reg, reg))[:4])
    assert pvalue[:2].tolist() == [0.01, 0.01] and 0.05 < pvalue[2] <= pvalue[3]


@pytest.mark.parametrize(("shape", "reg"), [((60, 6, 5), 0.0), ((15, 40, 20), 3.0)])
def test_permutations_follow_the_seed_in_any_container(shape, reg):
    X, Y = two_views(*shape)
    X = np.c_[X, X[:, 0], np.ones(len(X))]
    model = tr.CCA(5, reg=reg, random_state=3).fit(X, Y)
    expected = model.permutation_test(X, Y, n_permutations=60)
    assert (model.permutation_test(X, Y, n_permutations=60, random_state=4).pvalue != expected.pvalue).any()
    for container in (scipy.sparse.csr_array, pd.DataFrame, torch.tensor, np.float32):
        views = container(X), container(Y)
        with torch.device("meta"):  # poisons any tensor that is made without a device
            found = model.permutation_test(*views, n_permutations=60, random_state=3)
        assert torch.is_tensor(found.pvalue) == (container is torch.tensor)
        close(table(found), table(expected), 1e-5)


def test_permutations_whiten_ill_conditioned_views_to_full_accuracy():
    X, Y = two_views(100, 6, 5)
    mixed = X @ (np.ones((6, 6)) + 1e-6 * np.eye(6))
    found = tr.CCA(5).fit(mixed, Y).permutation_test(mixed, Y, n_permutations=1)
    close(found.statistic, dense_cca(X, Y), 1e-8)


def test_pairs_that_the_rows_do_not_have_are_not_significant():
    X, Y = two_views(60, 6, 5)
    Y[:, 2:] = Y[:, :1]
    model = tr.CCA(4, reg=1.0).fit(X, Y)
    assert model.permutation_test(X, Y, n_permutations=20).pvalue[2:].tolist() == [1, 1]
    for reg in (0.0, 1.0):
        found = tr.CCA(2, reg=reg).fit(X, Y).permutation_test(X, np.ones_like(Y), n_permutations=20)
        assert found.pvalue.tolist() == [1, 1] and not found.statistic.any()


def test_bad_input_to_permutations():
    X, Y = two_views(60, 6, 5)
    model = tr.CCA().fit(X, Y)
    for arguments, options, message in [
        ((X,), {}, "permutation_test needs the second view"),
        ((X, Y), {"n_permutations": 0}, "n_permutations must be"),
        ((X, Y), {"random_state": -1}, "random_state must be"),
        ((X, Y[1:]), {}, "Y must have 60 rows"),
        ((X, Y * np.nan), {}, "Y contains NaN"),
        ((X[:1], Y[:1]), {}, "1 sample"),
        ((X[:4], Y[:4]), {}, "Set reg > 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.permutation_test(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "skewed"])
@pytest.mark.parametrize(
    ("n", "dx", "dy", "reg", "signals"),
    [(30, 5, 3, 0.0, 0), (30, 10, 8, 0.0, 5), (25, 60, 40, 1.0, 0), (25, 60, 6, 1.0, 2)],
)
def test_the_first_true_null_is_rejected_at_the_stated_rate(n, dx, dy, reg, signals, noise):
    """Few rows beside strong signals are where permuting all rows of the residuals rejects too often."""
    rng, trials, level = np.random.default_rng(0), 300, 0.1
    draw = rng.standard_normal if noise == "normal" else rng.standard_exponential
    pvalues = []
    for seed in range(trials):
        shared = 3 * rng.standard_normal((n, signals))
        X, Y = (shared @ rng.standard_normal((signals, d)) + draw((n, d)) for d in (dx, dy))
        model = tr.CCA(signals + 1 if reg else None, reg=reg).fit(X, Y)
        results = [model.permutation_test(X, Y, n_permutations=19, random_state=seed)]
        results += [model.wilks_test()] if reg == 0 and noise == "normal" else []
        pvalues.append([result.pvalue[signals] for result in results])
    low, high = stats.binom.interval(1 - FAILURE_PROBABILITY, trials, level)
    rejections = (np.array(pvalues) <= level).sum(0)
    assert ((low <= rejections) & (rejections <= high)).all()
