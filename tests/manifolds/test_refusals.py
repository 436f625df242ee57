"""Unknown arguments and points off the manifold are refused; finite differences are not."""

import geoopt
import pytest
import torch
from support import close, randn, spd
from zoo import ALL_WITH_LOGARITHM, draw

import torchriemann as tr
from torchriemann.manifolds import frechet_mean

CURVED = [
    name for name in ALL_WITH_LOGARITHM if name not in ("euclidean", "complex-euclidean", "fixed-rank-psd")
]


def refused(match="is not on the"):
    return pytest.raises(torch.linalg.LinAlgError, match=match)


def spoiled(manifold, x):
    return x + x.triu(1).sgn() * x.norm() / 4 if isinstance(manifold, tr.SPD) else 1.2 * x


def test_unknown_arguments():
    kinds = tr.Sphere, tr.Grassmann, tr.Stiefel, tr.SpecialOrthogonal, tr.SPD, tr.Euclidean
    for make in (*kinds, lambda **options: tr.Ellipsoid(spd(3), **options)):
        with pytest.raises(TypeError, match="intersection"):
            make(intersection=torch.eye(3, 2))
    with pytest.raises(TypeError, match="tolerance"):
        tr.Sphere().frechet_mean(torch.eye(3), tolerance=1)


def test_a_reflection_is_no_rotation():
    with pytest.raises(ValueError, match=r"y is not on the SpecialOrthogonal manifold: .* determinant \+1"):
        tr.SpecialOrthogonal().dist(torch.eye(3), torch.diag(torch.tensor([-1.0, 1, 1])))


@pytest.mark.parametrize("name", CURVED)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_points_off_the_manifold(name, dtype):
    manifold, points = draw(name, dtype, (3,))
    bad = torch.stack([points[0], spoiled(manifold, points[1]), points[2]])
    for method in (
        manifold.dist,
        manifold.dist2,
        manifold.logmap,
        lambda *ends: manifold.geodesic(0.5, *ends),
    ):
        with refused("x at index 1 is not on the"):
            method(bad, points[0])
        with refused("y at index 1 is not on the"):
            method(points[0], bad)
    with refused("points at index 1"):
        manifold.frechet_mean(bad)
    with refused():
        manifold.expmap(bad, torch.zeros_like(bad))
    with refused(None):
        manifold.dist(points[0], points[1] * torch.nan)


@pytest.mark.parametrize("name", ["generalized"])
def test_exponentials_of_frames(name):
    manifold, x = draw(name, torch.float64)
    with refused():
        manifold.expmap(1.2 * x, torch.zeros_like(x))


def test_means_on_geoopts_manifolds():
    for manifold in (geoopt.Sphere(), geoopt.PoincareBall(), geoopt.Lorentz()):
        with refused("points at index 0"):
            frechet_mean(manifold, 2 * torch.eye(3))


@pytest.mark.parametrize("name", [*CURVED, "thin ellipsoid", "wide frames"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_finite_differences_pass(name, dtype):
    if name in CURVED:
        manifold, (x, y) = draw(name, dtype, (2,))
    elif name == "wide frames":
        manifold = tr.Grassmann()
        x, y = manifold.random(2, 60, 50, dtype=dtype)
    else:
        manifold = tr.Ellipsoid(torch.diag(torch.tensor([1, 1e2, 1e6], dtype=dtype)))
        x, y = manifold.projx(torch.tensor([[1, 0.1, 0], [1, 0, 1e-3]], dtype=dtype))
    one_entry = torch.eye(1, x.numel(), dtype=dtype).flip(1).reshape(x.shape)
    directions = torch.stack([x, one_entry, randn(*x.shape, dtype=dtype)])
    lengths = directions.flatten(1).norm(dim=1).reshape(-1, *[1] * x.ndim)
    steps = torch.finfo(dtype).eps ** (1 / 3) * x.norm() * directions / lengths
    assert manifold.dist(torch.cat([x + steps, x - steps]), y).isfinite().all()


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_under_transforms_and_on_other_devices(compiled):
    sphere, points = tr.Sphere(), torch.eye(3)

    def distances(x):
        return sphere.dist2(x, points[0])

    whole = (
        torch.compile(distances, backend="aot_eager", fullgraph=True) if compiled else torch.vmap(distances)
    )
    close(whole(points), [0, torch.pi**2 / 4, torch.pi**2 / 4], 1e-6)
    for function in (whole, torch.vmap(torch.func.grad(distances))):
        with refused("x at index 2"):
            function(points * torch.tensor([1, 1, 2]))
    # A meta tensor has no values to wait for.
    assert sphere.logmap(points.to("meta"), points.to("meta")).is_meta


@pytest.mark.slow
def test_an_exported_graph_gives_nan():
    class Distances(torch.nn.Module):
        def forward(self, x):
            return sphere.dist(x, x[0])

    sphere = tr.Sphere()
    exported = torch.export.export(Distances(), (torch.eye(3),))
    assert "torchriemann" not in exported.graph_module.code
    assert exported.module()(torch.eye(3) * torch.tensor([1, 1, 2])).isnan().tolist() == [False, False, True]
