"""The kernel for a solver's geometry on small points, against the manifolds' own methods."""

import geoopt
import pytest
import torch
from support import close, randn

import torchriemann as tr
from torchriemann.kernels import compiled, geometry
from torchriemann.manifolds.product import Product

pytestmark = pytest.mark.skipif(compiled.native is None, reason="the extension is not built")
CASES = {
    "sphere": [(tr.Sphere(), (37,))],
    "rows": [(tr.Sphere(2.5), (1500, 19))],
    "frame": [(tr.Stiefel(), (31, 15))],
    "column": [(tr.Stiefel(), (4, 1))],
    "polar": [(tr.Stiefel("polar"), (2, 9, 4))],
    "products": [(tr.Stiefel("msign"), (6, 6))],
    "rotations": [(tr.SpecialOrthogonal(), (3, 3, 3))],
    "subspace": [(tr.Grassmann(), (20, 7))],
    "factors": [(tr.FixedRank(9, 14), (2, 23, 3))],
    "definite": [(tr.SPD(), (2, 7, 7))],
    "terms": [(tr.CP((5, 3, 4)), (2, 12, 5))],
    "one term": [(tr.CP((2, 3, 2, 2, 3, 2, 2, 2)), (18, 1))],
    "four modes": [(tr.CP((9, 3, 4, 6)), (22, 9))],
    "several": [
        (tr.Euclidean(), ()),
        (tr.Sphere(), (2, 3)),
        (tr.FixedRank(4, 3), (7, 2)),
        (tr.Euclidean(1), (3,)),
    ],
}


def products(parts, dtype):
    """With the kernel and without, and a point."""
    parameters = [manifold.random(*shape, dtype=dtype) for manifold, shape in parts]
    fused, plain = Product(parameters), Product(parameters)
    plain._kernel = None
    return fused, plain, fused.point(parameters)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", CASES)
def test_every_operation(name, dtype, backend):
    fused, plain, x = products(CASES[name], dtype)
    if backend == "plain":
        assert fused._kernel is None
        return
    tol, egrad = 2000 * torch.finfo(dtype).eps, randn(fused.size, dtype=dtype)
    for batch in [(), (3,)]:
        v, noise = randn(2, *batch, fused.size, dtype=dtype)
        u = plain.proju(x, noise)
        close(fused._kernel(geometry.PROJECT, x, v), plain.proju(x, v), tol)
        close(fused._kernel(geometry.GRADIENT, x, v), plain.egrad2rgrad(x, v), tol)
        close(fused._kernel(geometry.LOWER, x, u), plain.lowering(x)(u), tol)
        close(
            fused._kernel.map(geometry.HESSIAN, x, None, egrad)(v, u), plain.hessian_map(x, egrad)(v, u), tol
        )
    for length in (0.0, 1e-9, 0.1, 3.0):
        close(
            fused._kernel(geometry.RETRACT, x, length * u[0]), plain.join(plain.retr(x, length * u[0])), tol
        )
    y = plain.retr(x, u[0] / 9)
    close(fused.transp(x, y, u), plain.transp(x, y, u), tol)
    assert fused._kernel.are_clearly_usable(x)


@pytest.mark.parametrize("name", ["frame", "polar", "subspace"])
@pytest.mark.parametrize("length", [30.0, 1e3, 1e7, 1e200])
def test_long_steps_of_rank_one(name, length):
    fused, plain, x = products(CASES[name], torch.float64)
    u = torch.zeros_like(x[0])
    u[..., 0] = randn(*u.shape[:-1])
    u = length * fused.join([u - x[0] @ (x[0].mT @ u)])
    (y,), (expected,) = fused.retr(x, u), plain.retr(x, u)
    close(y.mT @ y, torch.eye(y.shape[-1]).expand_as(y.mT @ y), 1e-13)
    close(y, expected, 1e-13 * min(length, 1e7))


def test_what_it_declines_goes_to_the_manifolds():
    fused, plain, (x,) = products([(tr.FixedRank(4, 3), (7, 2))], torch.float64)
    v = randn(28)[::2]
    close(fused.proju([x.mT.contiguous().mT], v), plain.proju([x], v))
    close(fused.proju([x], torch._neg_view(v)), plain.proju([x], -v))
    assert fused.proju([x], v.clone().requires_grad_()).requires_grad
    assert fused.proju([x], v.new_empty(0, 14)).shape == (0, 14)
    for second in (x[:, 0], 0 * x[:, 0], x[:, 1] * torch.nan):
        assert not fused.is_usable([torch.stack([x[:, 0], second], dim=1)])
    with pytest.raises(torch.linalg.LinAlgError, match="Gram matrix"):
        fused.egrad2rgrad([0 * x], v)


def test_a_map_keeps_its_point_and_declines_each_vector_anew():
    """Strided arguments are copied for the kernel, and later copies must not take their memory."""
    fused, plain, (x,) = products([(tr.Stiefel(), (6, 3))], torch.float64)
    egrad, v = randn(2, 36)[:, ::2]
    u = plain.proju([x], randn(18))
    expected = plain.hessian_map([x], egrad)(v, u)
    hessian = fused.hessian_map([x.mT.contiguous().mT], egrad)
    litter = [torch.full((18,), torch.nan, dtype=torch.float64) for _ in range(50)]
    close(hessian(v, u), expected)
    close(hessian(v, torch._neg_view(-u)), expected)
    close(hessian(v.expand(2, 18), u.expand(2, 18)), expected.expand(2, 18))
    assert hessian(v, u.clone().requires_grad_()).requires_grad
    close(hessian(v, u), expected)
    assert all(own.isnan().all() for own in litter)


@pytest.mark.parametrize(
    ("manifold", "shape"), [(tr.Sphere(), (5,)), (tr.Grassmann(), (2100, 16)), (tr.Stiefel(), (2000, 3, 3))]
)
def test_derivatives_that_autograd_gives_no_memory(manifold, shape):
    """The larger points go to the kernels for tall frames and for many."""
    x = manifold.random(*shape, dtype=torch.float64)
    u = manifold.random_tangent(x)
    close(tr.tangent.hessian(lambda x: x.abs().sum(), x)(u), manifold.ehess2rhess(x, x.sign(), 0 * u, u))
    assert tr.minimize(lambda x: x.sgn().sum(), x, tol=1e-9).grad_norm == 0


def test_subclasses_and_other_libraries_keep_their_formulas():
    class Own(tr.Sphere):
        pass

    for manifold in (Own(), geoopt.Sphere()):
        assert Product([tr.ManifoldParameter(torch.eye(3), manifold)])._kernel is None


@pytest.mark.parametrize("length", [1, 7, 100, 4099])
def test_dot_products_keep_their_range(length):
    u, v = (1e30 * randn(2, length)).float()
    close(geometry.short_dot(u, v), u.double() @ v.double(), 1e-12)
    close(geometry.short_dot(u.double()[::2], v.double()[::2]), u.double()[::2] @ v.double()[::2], 1e-12)
    assert geometry.short_dot(u, v.double()) is None
