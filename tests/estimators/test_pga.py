import geoopt
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from support import close, randn, spd
from zoo import WITH_LOGARITHM, draw

import torchriemann as tr

ERP = [1.19551015, 0.80791882, 0.43207641, 0.39099523, 0.3682484]


@pytest.mark.parametrize("name", [*WITH_LOGARITHM, "poincare"])
@pytest.mark.parametrize(("count", "solver"), [(4, "exact"), (30, "exact"), (30, "nystrom")])
def test_against_the_gram_matrix_of_logarithms(name, count, solver):
    manifold, x = (
        (geoopt.PoincareBall().double(), randn(4) / 9) if name == "poincare" else draw(name, torch.float64)
    )
    points = manifold.expmap(x, manifold.proju(x, randn(count, *x.shape)) / 12)
    model = tr.PGA(3, manifold, solver=solver).fit(points)
    mean, logs, scores = model.mean_, manifold.logmap(model.mean_, points), model.transform(points)
    assert logs.mean(0).abs().max() < 1e-9
    close(
        model.explained_variance_,
        torch.linalg.eigvalsh(manifold.inner(mean, logs[:, None], logs) / count).flip(0)[:3],
        1e-9,
    )
    close(manifold.inner(mean, model.components_[:, None], model.components_), torch.eye(3), 1e-9)
    close(scores, manifold.inner(mean, logs[:, None], model.components_), 1e-9)
    close(scores, model.fit_transform(points.numpy()), 1e-7)
    close(model.transform(model.inverse_transform(scores)), scores, 1e-7)


@pytest.mark.parametrize(
    ("options", "tol"),
    [
        ({}, 1e-8),
        ({"solver": "exact"}, 1e-8),
        ({"solver": "nystrom", "sketch_size": 40, "power_steps": 20}, 1e-6),
    ],
)
def test_known_erp_variances(data, options, tol):
    X = np.load(data / "erp_cov.npz")["X"]
    np.testing.assert_allclose(
        tr.PGA(5, tr.SPD("log-euclidean"), **options).fit(X).explained_variance_, ERP, rtol=tol, atol=5e-9
    )


@pytest.mark.parametrize(("rate", "solver"), [(0.8, "nystrom"), (1.0, "exact")])
def test_auto_is_exact_by_either_route(rate, solver):
    X = randn(700, 600) * rate ** torch.arange(600).double()
    model = tr.PGA(3, tr.Euclidean(1)).fit(X)
    assert model.solver_ == solver
    close(model.explained_variance_, torch.linalg.svdvals(X - X.mean(0))[:3] ** 2 / 700)


def test_many_matrices_in_tiny_units_and_identical_points():
    X, threads = 1e-27 * tr.SPD().random(700, 24, 24, dtype=torch.float64).detach(), torch.get_num_threads()
    values, axes = np.linalg.eigh(X.numpy())
    logs = (axes * np.log(values)[:, None] @ axes.transpose(0, 2, 1)).reshape(700, -1)
    model = tr.PGA(2, tr.SPD("log-euclidean")).fit(X)
    close(model.explained_variance_, scipy.linalg.svdvals(logs - logs.mean(0))[:2] ** 2 / 700)
    assert torch.get_num_threads() == threads
    assert tr.PGA(2, tr.SPD()).fit(spd(3).expand(4, 3, 3)).explained_variance_.max() < 1e-25


def test_a_matrix_that_is_not_spd_is_named_and_floor_mends_it():
    X = torch.stack([spd(3), spd(3), torch.ones(3, 3).double(), spd(3)])
    with pytest.raises(ValueError, match=r"index 2 is not.*floor"):
        tr.PGA(2, tr.SPD()).fit(X)
    close(*(tr.PGA(2, tr.SPD(), floor=1e-4).fit(units * X).explained_variance_ for units in (1, 1e-27)), 1e-8)
    with pytest.raises(ValueError, match="n_components=5 is more than 4"):
        tr.PGA(5, tr.SPD(), floor=1e-4).fit(X)


def test_hotelling():
    a, b = np.random.default_rng(0).standard_normal((2, 30, 3))
    student = scipy.stats.ttest_ind(a[:20, 0], b[:, 0] + 1)
    close(tr.hotelling(a[:20, 0], b[:, 0] + 1), [student.statistic**2, student.pvalue])
    difference, pooled = a.mean(0) - b.mean(0), (np.cov(a.T) + np.cov(b.T)) / 2
    close(
        tr.PGA(3, tr.Euclidean(1)).fit(a).hotelling(a, b).statistic,
        15 * difference @ np.linalg.solve(pooled, difference),
    )
    with pytest.raises(ValueError, match="fewer components"):
        tr.hotelling(a[:2], b[:2])


def test_in_a_grid_search():
    y = np.arange(60) % 2
    X = tr.SPD().random(60, 4, 4).detach().numpy() * (1 + 5 * y[:, None, None])
    search = GridSearchCV(
        make_pipeline(tr.PGA(1, tr.SPD()), LogisticRegression()), {"pga__n_components": [1, 3]}, cv=2
    )
    assert search.fit(X, y).best_score_ > 0.95
