"""Complex geometry, against SciPy and against the real matrices that complex ones stand for."""

import io

import geoopt
import pytest
import scipy.linalg
import torch
from support import close, randn, spd
from zoo import COMPLEX, METRICS, draw

import torchriemann as tr

DOUBLE = torch.complex128
PAULI = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], dtype=DOUBLE)


def blocks(z):
    """The real matrix of the same linear map."""
    return torch.cat([torch.cat([z.real, -z.imag], -1), torch.cat([z.imag, z.real], -1)], -2)


@pytest.mark.parametrize("name", [name for name, (_, shape) in COMPLEX.items() if len(shape) == 2])
def test_matrices_behave_as_their_real_blocks(name):
    manifold, x = draw(name, torch.float64)
    u, v = manifold.random_tangent(x) / 5, manifold.random_tangent(x)
    y, a, b = manifold.expmap(x, u), torch.randn_like(x), torch.randn_like(x)
    for method, *rest in [("proju", a), ("egrad2rgrad", a), ("expmap", u), ("logmap", y), ("transp", y, v)]:
        function = getattr(manifold, method)
        close(blocks(function(x, *rest)), function(*map(blocks, (x, *rest))), 1e-9)
    close(blocks(manifold.ehess2rhess(x, a, b, u)), manifold.ehess2rhess(*map(blocks, (x, a, b, u))))
    close(blocks(manifold.projx(x + a / 20)), manifold.projx(blocks(x + a / 20)))
    close(2 * manifold.inner(x, u, v), manifold.inner(*map(blocks, (x, u, v))))


@pytest.mark.parametrize("name", ["logm", "expm", "sqrtm"])
def test_matrix_functions(name):
    function, (_, A) = getattr(tr.linalg, name), draw("complex-affine-invariant", torch.float64)
    close(function(A), getattr(scipy.linalg, name)(A.numpy()))
    for point in (A.as_subclass(torch.Tensor), torch.eye(3, dtype=DOUBLE)):
        point.requires_grad_()
        assert torch.autograd.gradcheck(function, point, check_forward_ad=True, fast_mode=True)
        assert torch.autograd.gradgradcheck(function, point, fast_mode=True)


def test_powers_and_polar_factors():
    (_, A), wide = draw("complex-affine-invariant", torch.float64), randn(3, 7, dtype=DOUBLE)
    close(tr.linalg.powm(A, -0.3), scipy.linalg.fractional_matrix_power(A.numpy(), -0.3))
    close(tr.linalg.msign(wide), scipy.linalg.polar(wide.numpy())[0])


def test_half_turns():
    identity, stiefel = torch.eye(2, dtype=DOUBLE), tr.Stiefel()
    ends = torch.cat([PAULI, -identity[None]])
    close(stiefel.expmap(identity, stiefel.logmap(identity, ends)), ends)
    close(stiefel.dist(identity, ends), [torch.pi] * 3 + [2**0.5 * torch.pi])
    for x in (torch.ones(1, dtype=DOUBLE), tr.Sphere().random(4, dtype=DOUBLE).detach()):
        close(tr.Sphere().expmap(x, tr.Sphere().logmap(x, -x)), -x)


@pytest.mark.parametrize("shape", [(1, 1), (4, 1), (4, 3), (9, 2)])
def test_logarithms_between_any_frames(shape):
    x, y = tr.Stiefel().random(2, 20, *shape, dtype=DOUBLE).detach()
    close(tr.Stiefel().expmap(x, tr.Stiefel().logmap(x, y)), y, 1e-9)
    if shape[1] == 1:
        close(tr.Stiefel().dist(x, y), tr.Sphere().dist(x[..., 0], y[..., 0]), 1e-9)


def test_a_phase_moves_no_subspace():
    manifold, x = draw("complex-grassmann", torch.float64)
    turn = tr.Stiefel().random(3, 3, dtype=DOUBLE)
    assert manifold.dist(x, x @ turn) < 1e-12


def test_the_mean_of_phases_wraps_round():
    angles = torch.tensor([3.0, -3.1, 2.9], dtype=torch.float64)
    mean = tr.Sphere().frechet_mean((1j * angles).exp()[:, None])
    close(mean.angle() % (2 * torch.pi), [(3.0 + 2 * torch.pi - 3.1 + 2.9) / 3])


@pytest.mark.parametrize("metric", METRICS)
def test_a_complex_symmetric_matrix_is_not_hermitian(metric):
    symmetric = spd(3) + 0.3j * torch.ones(3, 3).double()
    with pytest.raises(ValueError, match="not Hermitian"):
        tr.ManifoldParameter(symmetric, tr.SPD(metric))


def test_random_tangents_have_the_dimension_as_their_mean_square():
    manifold, x = draw("complex-stiefel", torch.float64)
    squares = manifold.inner(x, manifold.random_tangent(x.expand(4000, *x.shape)))
    close(squares.mean(), 27, 0.02)  # 36 real numbers, less 9 constraints; 0.02 is 4.6 standard errors


@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (tr.SpecialOrthogonal(), (3, 3)),
        (tr.FixedRank(3, 2), (5, 2)),
        (tr.Simplex(), (3,)),
        (tr.Ellipsoid(spd(3)), (3,)),
        (geoopt.Sphere(), (3,)),
    ],
)
def test_the_other_manifolds_refuse(manifold, shape):
    real = manifold.random(*shape, dtype=torch.float64).detach().as_subclass(torch.Tensor)
    x, module = real.to(DOUBLE), torch.nn.ParameterDict({"x": real.to(DOUBLE)})
    attempts = [
        lambda: tr.ManifoldParameter(x, manifold),
        lambda: tr.minimize(lambda x: x.real.sum(), tr.ManifoldParameter(real, manifold).to(DOUBLE)),
        lambda: tr.constrain(module, "x", manifold, dim=None),
        lambda: tr.check_manifold(manifold, x),
        lambda: tr.manifolds.frechet_mean(manifold, x[None]),
    ]
    if isinstance(manifold, tr.Manifold):
        stray = tr.ManifoldParameter(real, manifold)
        stray.data = x  # as a module's conversion does
        stray.grad = x.clone()
        attempts += [lambda: manifold.projx(x)] * (manifold.name != "Ellipsoid")  # whose operator refuses
        attempts += [lambda: manifold.random(*shape, dtype=DOUBLE), tr.optim.RiemannianSGD([stray]).step]
    for attempt in attempts:
        with pytest.raises(
            TypeError, match=f"is complex, but points of the {manifold.name} manifold are real"
        ):
            attempt()


def test_layers_of_spd_networks_refuse():
    x = tr.SPD().random(4, 3, 3, dtype=DOUBLE)
    for layer in (tr.nn.BiMap(3, 2), tr.nn.SPDBatchNorm(3), tr.nn.ReEig(), tr.nn.LogEig()):
        with pytest.raises(TypeError, match=r"x must .*real"):
            layer(x)
    with pytest.raises(TypeError, match="weight must be real"):
        tr.nn.BiMap(3, 2, dtype=DOUBLE)(x.real)


def test_conversions_keep_the_manifold():
    x = tr.Stiefel().random(4, 2)
    for point in (x.cfloat(), x.to(DOUBLE), x.cfloat().cdouble()[None][0]):
        assert isinstance(point.manifold, tr.Stiefel)
    file = io.BytesIO()
    torch.save(tr.ManifoldParameter(x.cfloat()), file)
    file.seek(0)
    close(torch.load(file), x)


@pytest.mark.parametrize("columns", [2, 3])
def test_a_determinant_with_a_negative_real_part_is_no_reflection(columns):
    x = torch.eye(3, columns, dtype=torch.complex128)
    angles = torch.tensor([2.0, 0.5, 0.0]).double()[:columns]
    close(tr.Stiefel().logmap(x, x * (1j * angles).exp()), 1j * angles * x)
