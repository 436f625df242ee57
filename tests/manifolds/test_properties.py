"""One suite for every manifold, in both precisions, batched and not."""

import io

import pytest
import torch
from support import close, randn, spd
from zoo import ALL_WITH_LOGARITHM, METRICS, REAL_AND_COMPLEX, draw

import torchriemann as tr

every_manifold = pytest.mark.parametrize("name", REAL_AND_COMPLEX)
with_logarithm = pytest.mark.parametrize("name", ALL_WITH_LOGARITHM)


@every_manifold
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_projections_retraction_derivatives_transport_and_geodesics(name, dtype, batch):
    manifold, x = draw(name, dtype, batch)
    check = tr.check_manifold(manifold, x)
    assert check.passed, check.failures
    assert ("logmap inverts expmap" in check.figures) == (name in ALL_WITH_LOGARITHM or "stiefel" in name)
    u = manifold.random_tangent(x)
    assert u.dtype == manifold.retr(x, u).dtype == x.dtype
    assert manifold.check_vector_on_tangent(x, u, atol=1e-4, rtol=1e-4)


@every_manifold
def test_a_batch_is_its_points_one_by_one(name):
    manifold, x = draw(name, torch.float64, (3,))
    u, v, a = manifold.random_tangent(x) / 4, manifold.random_tangent(x), torch.randn_like(x)
    for method, others in {
        "inner": (u, v),
        "proju": (a,),
        "egrad2rgrad": (a,),
        "retr": (u,),
        "ehess2rhess": (a, a, u),
    }.items():
        function = getattr(manifold, method)
        close(function(x, *others), torch.stack([function(*each) for each in zip(x, *others, strict=True)]))
    close(manifold.proju(x[0], a), manifold.proju(x[0].expand_as(a), a))


@every_manifold
def test_random_tangents_are_isotropic(name):
    """The noise map must be a partial isometry of the right rank: then its image of white noise is white."""
    manifold, x = draw(name, torch.float64)
    axes = torch.eye(x.numel(), dtype=x.dtype).reshape(-1, *x.shape)
    images = manifold.tangent_from_noise(x, torch.cat([axes, 1j * axes]) if x.is_complex() else axes)
    gram = manifold.inner(x, images[:, None], images)
    close(gram @ gram, gram)
    close(gram.trace(), manifold.tangent_dim(x))


@every_manifold
def test_norms_and_retractions_have_gradients_at_zero(name):
    manifold, x = draw(name, torch.float64)
    zero, v = torch.zeros_like(x, requires_grad=True), manifold.random_tangent(x)
    assert not torch.autograd.grad(manifold.norm(x, zero), zero)[0].any()
    close(torch.autograd.functional.jvp(lambda u: manifold.retr(x, u), zero, v)[1], v)


@with_logarithm
@pytest.mark.parametrize("apart", [0.0, 0.7])
def test_derivatives_of_the_squared_distance(name, apart):
    manifold, x = draw(name, torch.float64)
    u = manifold.random_tangent(x)
    u = u * apart / manifold.norm(x, u)
    y, point = manifold.expmap(x, u), tr.ManifoldParameter(x, manifold)
    (egrad,) = torch.autograd.grad(manifold.dist2(point, y), point)
    assert (manifold.egrad2rgrad(x, egrad) + 2 * u).abs().max() < 1e-9
    assert torch.autograd.grad(manifold.dist(point, y) ** 2, point)[0].isfinite().all()
    assert tr.check_hessian(lambda x: manifold.dist2(x, y), point).passed


@with_logarithm
def test_geodesics_and_means(name):
    manifold, x = draw(name, torch.float64)
    points = manifold.expmap(x, 0.15 * manifold.random_tangent(x.expand(20, *x.shape)))
    weights = torch.rand(20).double()
    mean = manifold.frechet_mean(points, weights)
    assert torch.tensordot(weights.to(x.dtype), manifold.logmap(mean, points), 1).abs().max() < 1e-9
    third = manifold.geodesic(1 / 3, points[0], points[1])
    close(manifold.dist(third, points[1]), manifold.dist(points[0], points[1]) * 2 / 3)
    assert manifold.dist(third, manifold.frechet_mean(points[:2], [2, 1])) < 1e-7
    single = x.cfloat() if x.is_complex() else x.float()
    assert manifold.dist(single, single) < 1e-5


@every_manifold
def test_parameters_load_by_default_and_follow_conversions(name):
    manifold, x = draw(name, torch.float32)
    model = torch.nn.ParameterDict({"x": tr.ManifoldParameter(x, manifold)})
    file = io.BytesIO()
    torch.save([model["x"], model.state_dict()], file)
    file.seek(0)
    loaded, state = torch.load(file)
    assert type(loaded.manifold) is type(manifold) and torch.equal(loaded, x) and torch.equal(state["x"], x)
    point = model.double()["x"]  # which leaves complex parameters as they are
    expected = x.dtype if x.is_complex() else torch.float64
    assert point.manifold.egrad2rgrad(point, point.cos()).dtype == expected


def test_a_manifolds_own_tensors_follow_its_model():
    model = torch.nn.ModuleDict({"manifold": tr.Ellipsoid(spd(3), spd(3))})
    assert {(b.dtype, b.device.type) for b in model.float().to("meta").buffers()} == {(torch.float32, "meta")}


@pytest.mark.parametrize("metric", METRICS)
def test_spd(metric):
    manifold, identity = tr.SPD(metric), torch.eye(3).double().requires_grad_()
    (grad,) = torch.autograd.grad(manifold.dist(identity, 2 * identity.detach()) ** 2, identity)
    close(
        grad,
        identity * (1 - 2**0.5 if metric == "bures-wasserstein" else -2 * torch.tensor(2.0).double().log()),
    )
    assert not manifold.check_point_on_manifold(torch.ones(2, 2))
    assert manifold.check_point_on_manifold(manifold.projx(torch.ones(2, 2)))
    x, y = spd(4), spd(4)
    close(manifold.logmap(1e-28 * x, 1e-28 * y) * 1e28, manifold.logmap(x, y))
    close(manifold.frechet_mean(1e-28 * torch.stack([x, y])) * 1e28, manifold.geodesic(0.5, x, y), 1e-9)
    if metric != "bures-wasserstein":
        u = manifold.logmap(x, y)
        close(manifold.transp(x, y, u), -manifold.logmap(y, x))
    with pytest.raises(ValueError, match="index 1"):
        manifold.logmap(torch.stack([x, -x]), y)


def test_opposite_points():
    x = tr.Sphere().random(4, dtype=torch.float64).detach()
    close(tr.Sphere().expmap(x, tr.Sphere().logmap(x, -x)), -x)
    assert tr.Sphere().dist(x.float(), x.float()) == 0
    rotations, frame = (
        tr.SpecialOrthogonal(),
        tr.SpecialOrthogonal().random(4, 4, dtype=torch.float64).detach(),
    )
    for signs in ([-1, -1, 1, 1], [-1, -1, -1, -1]):
        close(
            rotations.expmap(frame, rotations.logmap(frame, frame * torch.tensor(signs))),
            frame * torch.tensor(signs),
        )
    assert rotations.check_point_on_manifold(rotations.projx(randn(20, 3, 3)))
    close(tr.Grassmann().dist(frame[:, :2].requires_grad_(), frame[:, 2:]), torch.pi / 2**0.5)


def test_fixed_rank_steps_do_not_depend_on_the_factorization():
    manifold, x = draw("fixed-rank", torch.float64)
    (L, R), G, target = manifold.factors(x), spd(2, 100) @ randn(2, 2), randn(6, 5)
    ends = []
    for start in (x, torch.cat([L @ G, R @ G.inverse().T])):
        point = tr.ManifoldParameter(start.clone(), manifold)
        optimizer = tr.optim.RiemannianAdam([point], lr=0.1)
        for _ in range(10):
            optimizer.zero_grad()
            (manifold.invariant(point) - target).square().sum().backward()
            optimizer.step()
        ends.append(manifold.invariant(point))
    close(*ends, 1e-8)


@pytest.mark.parametrize(
    ("manifold", "shape"),
    [(tr.Stiefel(), (30000, 50)), (tr.Grassmann(), (30000, 5)), (tr.FixedRank(30000, 30000), (60000, 5))],
)
def test_tall_points_make_nothing_larger_than_a_few_of_themselves(manifold, shape):
    x = tr.ManifoldParameter(manifold.random(*shape))
    x.grad = torch.randn(shape)
    with torch.profiler.profile(profile_memory=True) as profile:
        tr.optim.RiemannianAdam([x]).step()
        manifold.ehess2rhess(x, x.grad, x.grad, manifold.random_tangent(x))
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) <= 2 * x.nbytes
