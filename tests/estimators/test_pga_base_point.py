"""PGA at a given point, against scikit-learn's PCA of the logarithms there."""

import pickle

import geoopt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import store_fixtures
import torch
from sklearn.base import clone
from sklearn.decomposition import PCA
from support import close, randn, slow_for
from zoo import METRICS, WITH_LOGARITHM, draw

import torchriemann as tr
from torchriemann.estimators.geodesic import charts

FLAT = tr.Euclidean(1)
SOLVERS = {"exact": {"solver": "exact"}, "krylov": {"sketch_size": 3}, "nystrom": {"solver": "nystrom"}}


def cloud(name, count=20):
    """A manifold, a base point, and points whose mean lies well away from it."""
    if name == "poincare":
        manifold, base = geoopt.PoincareBall().double(), randn(4) / 9
    elif name == "lorentz":
        manifold = geoopt.Lorentz().double()
        base = manifold.projx(randn(5) / 3)
    else:
        manifold, base = draw(name, torch.float64)
    steps = (randn(count, *base.shape) + 2 * randn(*base.shape)) / 20
    return manifold, base, manifold.expmap(base, manifold.proju(base, steps))


def whitened_logarithms(X, base):
    root = scipy.linalg.inv(scipy.linalg.sqrtm(base))
    values, axes = np.linalg.eigh(root @ X @ root)
    return (axes * np.log(values)[:, None] @ axes.transpose(0, 2, 1)).reshape(len(X), -1)


@pytest.mark.parametrize("solver", slow_for(SOLVERS, "krylov", "nystrom"))
@pytest.mark.parametrize("name", slow_for([*WITH_LOGARITHM, "poincare", "lorentz"], "poincare", "lorentz"))
def test_against_the_gram_matrix_of_centred_logarithms(name, solver, monkeypatch):
    monkeypatch.delattr(charts, "solve_mean")
    manifold, base, X = cloud(name)
    model = tr.PGA(3, manifold, base_point=base, **SOLVERS[solver])
    scores, logs = model.fit_transform(X), manifold.logmap(base, X)
    mean, components = logs.mean(0), model.components_

    def gram(u, v):
        return manifold.inner(base, u[:, None], v[None])

    values = torch.linalg.eigvalsh(gram(logs - mean, logs - mean) / len(X)).flip(0)
    close(model.explained_variance_, values[:3], 1e-9)
    close(model.explained_variance_ratio_, values[:3] / values.sum(), 1e-9)
    close(gram(components, components), torch.eye(3), 1e-9)
    close(scores, gram(logs - mean, components), 1e-9)
    close(model.transform(X[:2]), scores[:2], 1e-9)
    close(model.base_point_, base, 1e-14)
    close(model.tangent_mean_, mean, 1e-9)
    close(model.mean_, manifold.expmap(base, mean), 1e-9)
    close(
        model.inverse_transform(scores),
        manifold.expmap(base, mean + torch.tensordot(scores, components, 1)),
        1e-9,
    )
    close(model.hotelling(X[:9], X[9:]), tr.hotelling(scores[:9], scores[9:]), 1e-8)
    assert (model.n_iter_, model.converged_) == (0, True)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("n_components", [3, 0.9])
def test_against_pca_of_whitened_logarithms(n_components, solver):
    _, base, X = cloud("affine-invariant", 30)
    base, X = 1e-27 * base.numpy(), 1e-27 * X.numpy()
    logs = whitened_logarithms(X, base)
    model = tr.PGA(n_components, tr.SPD(), base_point=base, **SOLVERS[solver]).fit(X[:20])
    pca = PCA(n_components).fit(logs[:20])
    close(model.explained_variance_ * 20 / 19, pca.explained_variance_)
    close(model.explained_variance_ratio_, pca.explained_variance_ratio_)
    close(np.abs(model.transform(X[20:])), np.abs(pca.transform(logs[20:])), 1e-8)


def test_real_recordings_at_the_identity(data):
    X = np.load(data / "erp_cov.npz")["X"][:60]
    expected = PCA(0.8).fit_transform(whitened_logarithms(X, np.eye(32)))
    close(np.abs(tr.PGA(0.8, tr.SPD(), base_point=np.eye(32)).fit_transform(X)), np.abs(expected), 1e-8)


@pytest.mark.parametrize("name", slow_for(["euclidean", "sphere", *METRICS], "sphere", *METRICS[::2]))
def test_at_the_mean_it_changes_nothing(name):
    manifold, _, X = cloud(name, 8)
    free = tr.PGA(2, manifold).fit(X)
    assert torch.equal(free.base_point_, free.mean_) and not free.tangent_mean_.any()
    given = tr.PGA(2, manifold, base_point=free.mean_).fit(X)
    close(given.transform(X), free.transform(X), 1e-8)
    close(given.mean_, free.mean_, 1e-9)
    close(given.set_params(base_point=None).fit(X).transform(X), free.transform(X), 0)


def test_containers_and_dtypes():
    base = np.array([2.0, 1, 2]) / 3
    X = tr.Sphere().projx(torch.tensor(base) + randn(20, 3) / 9)
    expected, tensor = tr.PGA(2, tr.Sphere(), base_point=base).fit_transform(X), torch.tensor(base)
    exact = [base.tolist(), base.astype(">f8"), base[::-1], pd.Series(base), tensor.to_sparse()]
    exact.append(tr.ManifoldParameter(tensor, tr.Sphere()))
    rounded = [tensor.float(), tensor.bfloat16(), base.astype("f2"), base.round(6)]
    for points, tol in ((exact, 1e-12), (rounded, 1e-2)):
        for point in points:
            model = clone(tr.PGA(2, tr.Sphere(), base_point=point)).fit(X)
            close(model.transform(X), expected, tol)
            assert model.base_point_.dtype == torch.float64 and not model.base_point_.requires_grad
            assert (model.components_ @ model.base_point_).abs().max() < 1e-14
    model = tr.PGA(2, tr.Sphere(), base_point=torch.tensor([0, 0, 1])).fit(X.float().numpy())
    assert model.base_point_.dtype == model.tangent_mean_.dtype == np.float32


@pytest.mark.parametrize("container", [torch.clone, lambda x: x.numpy().copy()], ids=["tensor", "array"])
@pytest.mark.parametrize("name", ["euclidean", "sphere", "affine-invariant"])
def test_the_point_is_neither_changed_nor_shared(name, container):
    manifold, base, X = cloud(name)
    given, before = container(base), X.clone()
    model = tr.PGA(2, manifold, base_point=given)
    scores = model.fit_transform(X)
    close(given, base, 0)
    close(X, before, 0)
    given[...] = 7
    close(model.base_point_, base, 1e-14)
    close(pickle.loads(pickle.dumps(model)).transform(X), scores)


def test_floor_mends_the_points_and_leaves_the_base_point():
    units = np.array([1e-13, 1e-5, 1e-13])
    X = cloud("affine-invariant")[2].numpy() * np.outer(units, units)
    X[3] = np.outer(units, units)
    close(tr.PGA(2, tr.SPD(), floor=1e-6, base_point=X[0]).fit(X).base_point_, X[0], 1e-15)
    with pytest.raises(ValueError, match="floor does not apply to it"):
        tr.PGA(2, tr.SPD(), floor=1e-6, base_point=0 * X[3]).fit(X)


@pytest.mark.parametrize("name", ["euclidean", "sphere", *METRICS])
def test_equal_points_away_from_the_base_point(name):
    manifold, base, X = cloud(name)
    model = tr.PGA(0.9, manifold, base_point=base)
    assert not model.fit_transform(X[[0] * 5]).any() and model.explained_variance_.tolist() == [0]
    close(model.mean_, X[0])


def test_a_point_so_distant_that_logarithms_lose_the_data_is_reported():
    with pytest.warns(UserWarning, match="lost precision.*base_point nearer"):
        tr.PGA(2, FLAT, base_point=np.ones(3)).fit(1e-14 * randn(20, 3))


def test_a_nearly_singular_point_is_reported():
    with pytest.warns(UserWarning, match="base_point is so near singular"):
        tr.PGA(2, tr.SPD(), base_point=(1 + 1e-13) * np.eye(3) - 1 / 3).fit(cloud("affine-invariant")[2])


@pytest.mark.parametrize("option", [{"tol": 1e-3}, {"max_iter": 5}], ids=str)
def test_the_options_of_the_mean_are_reported(option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))}=.* is not used: with a base_point"):
        tr.PGA(2, FLAT, base_point=np.zeros(3), **option).fit(randn(9, 3))


@pytest.mark.parametrize(
    ("name", "point", "error", "message"),
    [
        ("sphere", np.ones(5), ValueError, r"is not on the Sphere.*projx\(base_point\)"),
        ("sphere", np.eye(5)[:1], ValueError, r"must be one point, in the shape \(5,\)"),
        ("euclidean", [0, 0, np.nan, 0], ValueError, "contains NaN"),
        ("euclidean", np.ma.masked_equal([0, 1, 2, 3], 1), ValueError, "has masked entries"),
        ("euclidean", list("abcd"), ValueError, "must hold numbers"),
        ("euclidean", torch.ones(4) * 1j, ValueError, "has dtype"),
        ("log-euclidean", "identity", TypeError, "must be a tensor or an array"),
        ("log-euclidean", [[1, 0], [1]], ValueError, "must be one point"),
        ("affine-invariant", np.tri(3), ValueError, "must be symmetric"),
        ("bures-wasserstein", np.ones((3, 3)), ValueError, "must be positive definite"),
    ],
)
def test_a_bad_point_is_named_and_leaves_the_earlier_fit_whole(name, point, error, message):
    manifold, base, X = cloud(name)
    model = tr.PGA(2, manifold, base_point=base)
    scores = model.fit(X).transform(X)
    with pytest.raises(error, match=f"base_point {message}"):
        model.set_params(base_point=point).fit(X)
    close(model.transform(X), scores, 0)


def test_the_labels_of_a_series_must_be_those_of_the_columns():
    frame = pd.DataFrame(randn(9, 3).numpy(), columns=list("abc"))
    close(tr.PGA(2, FLAT, base_point=frame.median()).fit(frame).mean_, frame.mean())
    with pytest.raises(ValueError, match="base_point are in another order"):
        tr.PGA(2, FLAT, base_point=frame.median()[::-1]).fit(frame)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_fit_stored_without_these_options_opens_whole(version):
    X, _, fitted = pickle.loads((store_fixtures.FOLDER / f"{version}.pickle").read_bytes())
    model, scores = next(pair for pair in fitted if isinstance(pair[0], tr.PGA))
    assert model.get_params()["base_point"] is None and repr(clone(model)) == repr(model)
    assert model.n_components_ == 2 and not model.tangent_mean_.any()
    close(model.base_point_, model.mean_, 0)
    close(model.transform(X), scores)
    close(model.set_params(base_point=X[0]).fit_transform(X), scores, 1e-8)
