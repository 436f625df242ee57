"""Values against pymanopt and Geoopt, where the geometry is the same."""

import re
from pathlib import Path

import geoopt
import pytest
import torch
from support import close, randn
from zoo import draw

import torchriemann as tr


@pytest.mark.parametrize(
    ("name", "peer", "arguments"),
    [
        ("sphere", "Sphere", (5,)),
        ("stiefel", "Stiefel", (6, 3)),
        ("grassmann", "Grassmann", (7, 3)),
        ("affine-invariant", "SymmetricPositiveDefinite", (3,)),
        ("complex-grassmann", "ComplexGrassmann", (7, 3)),
        ("complex-affine-invariant", "HermitianPositiveDefinite", (3,)),
    ],
)
def test_pymanopt(name, peer, arguments):
    theirs = getattr(pytest.importorskip("pymanopt.manifolds"), peer)(*arguments)
    ours, x = draw(name, torch.float64)
    u, v, a, b = ours.random_tangent(x) / 5, ours.random_tangent(x), torch.randn_like(x), torch.randn_like(x)
    if "grassmann" in name:  # the gradient of an invariant cost
        a = x @ (a.mH @ x + x.mH @ a) + ours.proju(x, a)
    y = ours.retr(x, u)
    methods = {"inner": ("inner_product", u, v), "proju": ("projection", a), "retr": ("retraction", u)}
    methods["egrad2rgrad"] = "euclidean_to_riemannian_gradient", a
    methods["ehess2rhess"] = "euclidean_to_riemannian_hessian", a, b, u
    if name != "stiefel":
        methods |= {"dist": ("dist", y), "logmap": ("log", y)}
    for method, (their_name, *rest) in methods.items():
        close(
            getattr(ours, method)(x, *rest),
            getattr(theirs, their_name)(x.numpy(), *(t.numpy() for t in rest)),
        )
    close(
        *(ours.invariant(end) for end in (ours.expmap(x, u), torch.tensor(theirs.exp(x.numpy(), u.numpy()))))
    )


def test_pymanopts_complex_circle():
    theirs, ours = pytest.importorskip("pymanopt.manifolds").ComplexCircle(6), tr.Sphere()
    x, y = ours.random(2, 6, 1, dtype=torch.complex128).detach()
    u, a, b = ours.random_tangent(x), torch.randn_like(x), torch.randn_like(x)
    for method, their_method, *rest in [
        (ours.proju, theirs.projection, a),
        (ours.retr, theirs.retraction, u),
        (ours.logmap, theirs.log, y),
        (ours.ehess2rhess, theirs.euclidean_to_riemannian_hessian, a, b, u),
    ]:
        close(method(x, *rest)[:, 0], their_method(*(t[:, 0].numpy() for t in (x, *rest))))
    close(ours.expmap(x, u), x * (u / x).exp())


def test_pymanopts_unitary_group():
    """Its tangent vectors are the skew-Hermitian factors."""
    theirs = pytest.importorskip("pymanopt.manifolds").UnitaryGroup(3)
    ours, (x, y) = draw("complex-stiefel-square", torch.float64, (2,))
    u = ours.random_tangent(x)
    close(x.mH @ ours.logmap(x, y), theirs.log(x.numpy(), y.numpy()))
    close(ours.dist(x, y), theirs.dist(x.numpy(), y.numpy()))
    close(ours.expmap(x, u), theirs.exp(x.numpy(), (x.mH @ u).numpy()))
    assert ours.tangent_dim(x) == theirs.dim


def test_the_manual_names_each_of_pymanopts_manifolds():
    page = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text().partition("### Its manifolds")[2]
    listed = {
        name
        for line in page.splitlines()
        if "|" in line
        for name in re.findall(r"`(\w+)", line.split("|")[1])
    }
    assert set(pytest.importorskip("pymanopt.manifolds").__all__) - listed == set()


def test_pymanopts_rotations():
    theirs = pytest.importorskip("pymanopt.manifolds").SpecialOrthogonalGroup(4)
    ours, (x, y) = draw("rotations", torch.float64, (2,))
    close(x.T @ ours.logmap(x, y), theirs.log(x.numpy(), y.numpy()))
    close(ours.dist(x, y), theirs.dist(x.numpy(), y.numpy()))


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("sphere", geoopt.Sphere()),
        ("stiefel", geoopt.EuclideanStiefel()),
        ("affine-invariant", geoopt.SymmetricPositiveDefinite()),
    ],
)
def test_geoopt(name, theirs):
    ours, x = draw(name, torch.float64, (2,))
    u, v, a = ours.random_tangent(x) / 5, ours.random_tangent(x), randn(*x.shape)
    y = ours.retr(x, u)
    for method, rest in {
        "inner": (u, v),
        "egrad2rgrad": (a,),
        "retr": (u,),
        "expmap": (u,),
        "transp": (y, v),
    }.items():
        close(getattr(ours, method)(x, *rest), getattr(theirs, method)(x, *rest))
