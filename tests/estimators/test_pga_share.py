"""``n_components`` as a share of the variance, against scikit-learn's PCA."""

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from support import close, randn, slow_for
from zoo import WITH_LOGARITHM, draw

import torchriemann as tr
from torchriemann import _memory
from torchriemann.estimators.geodesic import principal

FLAT = tr.Euclidean(1)
# A given sketch_size keeps "auto" on its iterative path, and a small one makes every sketch grow.
SOLVERS = {
    "exact": {"solver": "exact"},
    "auto": {},
    "krylov": {"sketch_size": 3},
    "nystrom": {"solver": "nystrom", "sketch_size": 2, "power_steps": 8},
}


def with_deviations(deviations, count):
    """Centred rows whose principal components have exactly these standard deviations."""
    rng, width = np.random.default_rng(0), len(deviations)
    scores = rng.standard_normal((count, width))
    left = np.linalg.qr(scores - scores.mean(0)).Q
    return count**0.5 * left * deviations @ np.linalg.qr(rng.standard_normal((width, width))).Q


def agrees_with_pca(share, X, tol=1e-6, **options):
    model, pca = tr.PGA(share, FLAT, random_state=0, **options), PCA(float(share), svd_solver="full")
    scores, expected = model.fit_transform(X), pca.fit_transform(X)
    assert model.n_components_ == pca.n_components_ == len(model.get_feature_names_out())
    np.testing.assert_allclose(model.explained_variance_ratio_, pca.explained_variance_ratio_, rtol=tol)
    return model, scores, expected


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", slow_for([(40, 70), (150, 60)], (150, 60)))
def test_against_pca(solver, shape):
    X = randn(*shape).numpy() * 0.85 ** np.arange(shape[1]) + 3
    for share in (1e-9, np.float32(0.5), 0.95, 0.999999):
        model, scores, expected = agrees_with_pca(share, X, **SOLVERS[solver])
        close(scores, expected, 1e-6)
        close(model.transform(X), expected, 1e-6)
        assert model.n_components == share


@pytest.mark.parametrize("solver", slow_for(SOLVERS, "auto", "krylov", "nystrom"))
@pytest.mark.parametrize(
    "name", slow_for(WITH_LOGARITHM, *set(WITH_LOGARITHM) - {"euclidean", "log-euclidean"})
)
def test_on_manifolds(name, solver):
    manifold, x = draw(name, torch.float64)
    X = manifold.expmap(x, manifold.proju(x, randn(20, *x.shape)) / 12)
    model = tr.PGA(0.8, manifold, **SOLVERS[solver]).fit(X)
    logs = manifold.logmap(model.mean_, X)
    values = torch.linalg.eigvalsh(manifold.inner(model.mean_, logs[:, None], logs)).flip(0)
    ratios, k = values / values.sum(), model.n_components_
    assert ratios[: k - 1].sum() <= 0.8 < ratios[:k].sum()
    close(model.explained_variance_ratio_, ratios[:k], 1e-8)


def test_a_share_must_be_exceeded():
    X = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
    assert [tr.PGA(share, FLAT).fit(X).n_components_ for share in (0.499, 0.5, 1)] == [1, 2, 1]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", slow_for([1e-140, 1e140], 1e140))
def test_variances_far_apart_in_extreme_units(solver, unit):
    X = with_deviations(0.03 ** np.arange(12), 50)
    model = tr.PGA(1 - 1e-11, FLAT, **SOLVERS[solver]).fit(unit * X)
    np.testing.assert_allclose(model.explained_variance_ / unit**2, 0.03 ** (2 * np.arange(4)), rtol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_share_next_to_one_stops_at_the_rank(solver):
    for _ in range(4):
        X = randn(30, 3) @ randn(3, 25) + 1e3
        assert tr.PGA(np.nextafter(1, 0), FLAT, **SOLVERS[solver]).fit(X).n_components_ == 3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("count", [1, 6])
def test_points_without_variance_get_one_component(solver, count):
    X = np.tile([0.1, 2, 3], (count, 1))
    model = tr.PGA(0.9, FLAT, **SOLVERS[solver]).fit(X)
    assert model.explained_variance_.tolist() == model.explained_variance_ratio_.tolist() == [0]
    close(model.inverse_transform(model.transform(X)), X)


def test_a_variance_that_is_repeated_more_often_than_a_block_is_wide():
    X = with_deviations(np.r_[[3.0] * 8, 2, 1.9, 1.8, 1.7, [0.1] * 28], 60)
    agrees_with_pca(0.4, X, sketch_size=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deviations", "share", "solver"),
    [
        (0.93 ** np.arange(900), 0.98, "nystrom"),
        (np.linspace(1, 0.5, 900), 0.9, "exact"),
        (np.r_[[3.0] * 30, np.linspace(2, 1.5, 10), [0.05] * 860], 0.6, "exact"),
    ],
    ids=["decaying", "level", "repeated"],
)
def test_auto_is_exact_by_either_route(deviations, share, solver):
    assert agrees_with_pca(share, with_deviations(deviations, 1000), 1e-9)[0].solver_ == solver


def test_a_sketch_is_extended_and_explains_the_share(monkeypatch):
    X, sizes, draw_frame = with_deviations(0.95 ** np.arange(200), 300), [], principal.draw

    def noting(space, size, *rest):
        sizes.append(size)
        return draw_frame(space, size, *rest)

    monkeypatch.setattr(principal, "draw", noting)
    model = tr.PGA(0.95, FLAT, solver="nystrom").fit(X)
    k, fewest = model.n_components_, PCA(0.95).fit(X).n_components_
    assert fewest <= k <= fewest + 2 and model.transform(X).var(0).sum() > 0.95 * X.var(0).sum()
    assert len(sizes) > 1 and 2 * k + 10 <= sum(sizes) < 3 * k  # no direction is drawn and thrown away


def test_a_sketch_that_outgrows_memory_is_refused(monkeypatch):
    def require(numbers, like, what, remedy):
        if numbers > 50_000:
            raise MemoryError(f"{what}. {remedy}")

    monkeypatch.setattr(_memory, "require", require)
    with pytest.raises(MemoryError, match=r"sketch of 60 directions\. Lower n_components"):
        tr.PGA(0.99, FLAT, solver="nystrom").fit(randn(100, 100))


@pytest.mark.parametrize("value", [0, 0.0, 1.0, 2.0, -0.5, np.nan, np.inf, True, np.True_, None, "mle", 0.5j])
def test_what_is_neither_a_count_nor_a_share(value):
    with pytest.raises(ValueError, match=r"n_components must be an integer .* strictly between 0 and 1"):
        tr.PGA(value, FLAT).fit(np.eye(3))
