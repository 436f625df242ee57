"""The derivatives of ``CP.least_squares`` by hand, against autograd on the tensor that is formed."""

import pytest
import torch
from support import close, randn

import torchriemann as tr
from torchriemann.manifolds.cp_least_squares import Expansion, Tables

SHAPES = [
    (4, 3, 5),
    (40, 13, 37),
    (1, 6, 5),
    (6, 1, 5),
    (6, 5, 1),
    (2, 9, 3, 2),
    (3, 1, 2, 4, 2),
    (2, 3, 2, 3, 2, 3),
    (2,) * 8,
    (2,) * 9,
]


def problem(shape=(7, 6, 5), rank=2, dtype=torch.float64):
    """A manifold, a start, noisy data, and their squared error by way of the whole tensor."""
    manifold = tr.CP(shape)
    clean = manifold.to_tensor(manifold.random(sum(shape), rank, dtype=dtype)).detach()
    data = clean + randn(*shape, dtype=dtype) / 100
    start = tr.ManifoldParameter(manifold.from_tensor(data, rank), manifold)
    return manifold, start, data, lambda x: (manifold.to_tensor(x) - data).square().sum()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("rank", [1, 7])
def test_value_gradient_and_hessian(rank, dtype, backend):
    for shape in SHAPES:
        manifold, data = tr.CP(shape), randn(*shape[::-1], dtype=dtype).permute(*range(len(shape))[::-1])
        x, u = (part.T for part in randn(2, rank, sum(shape), dtype=dtype))

        def formed(x, manifold=manifold, data=data):
            return (manifold.to_tensor(x[None]) - data).square().sum()

        found, tol = Expansion(manifold.least_squares(data), x), 200 * torch.finfo(dtype).eps
        value, image = torch.autograd.functional.vhp(formed, x.double(), u.double())
        close(found.value, value, tol)
        close(found.gradient, torch.func.grad(formed)(x.double()), tol)
        close(found.hessian(u), image, tol)
        assert found.value.dtype == found.gradient.dtype == found.hessian(u).dtype == dtype


@pytest.mark.parametrize("method", ["trust-region", "cg", "cubic", "nystrom-cubic"])
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1}, {"maximize": True}])
def test_minimize_takes_the_steps_that_autograd_would(method, options):
    manifold, start, data, formed = problem()
    ends = []
    for cost in (manifold.least_squares(data), formed):
        torch.manual_seed(0)
        result = tr.minimize(cost, start, method, 0, callback=lambda r: r.iterations >= 2, **options)
        ends.append(result.x)
    close(*ends, 1e-7)


def test_a_point_takes_three_products_with_the_data_at_most(monkeypatch):
    (manifold, _, data, _), runs, from_data = problem((9, 8, 7, 3), 3), [], Tables._from_data
    monkeypatch.setattr(Tables, "_from_data", lambda self, run: runs.append(run) or from_data(self, run))
    result = tr.minimize(manifold.least_squares(data), manifold.random(27, 3, dtype=data.dtype), tol=1e-6)
    assert 2 * result.n_evaluations < len(runs) <= 3 * result.n_evaluations < 2 * result.n_hvp


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(torch.float64, 1e-120), (torch.float64, 1e120), (torch.float32, 1e-14), (torch.float32, 1e14)],
)
def test_the_datas_scale_does_not_matter(dtype, scale):
    manifold, start, data, formed = problem(dtype=dtype)
    expected = manifold.to_tensor(tr.minimize(formed, start).x)
    scaled = tr.ManifoldParameter(start.detach() * scale ** (1 / 3), manifold)
    result = tr.minimize(manifold.least_squares(scale * data), scaled)
    close(manifold.to_tensor(result.x) / scale, expected, 1e-3 if dtype == torch.float32 else 1e-7)


@pytest.mark.parametrize("kind", ["with a gradient", "of inference mode", "negated lazily"])
def test_data_of_any_kind(kind):
    manifold, start, data, formed = problem()
    with torch.inference_mode(kind == "of inference mode"):
        own = torch._neg_view(-data) if kind == "negated lazily" else data.clone()
    if kind == "with a gradient":
        own.requires_grad_()
    close(tr.minimize(manifold.least_squares(own), start).value, tr.minimize(formed, start).value, 1e-7)
    assert own.grad is None


def test_tables_far_larger_than_the_data_are_not_made(monkeypatch):
    manifold, start, data, formed = problem((300, 200, 2), 12)
    monkeypatch.delattr(Tables, "_from_data")
    result = tr.minimize(manifold.least_squares(data), start, callback=lambda _: True)
    close(result.value, formed(result.x), 1e-7)


def test_a_gradient_that_the_user_gives_is_used():
    (manifold, start, data, formed), calls = problem(), []
    tr.minimize(
        manifold.least_squares(data), start, grad=lambda x: calls.append(x) or torch.func.grad(formed)(x)
    )
    assert calls


def test_a_start_that_does_not_suit_the_data():
    manifold, start, data, _ = problem()
    with pytest.raises(TypeError, match="dtype"):
        tr.minimize(manifold.least_squares(data.float()), start)
    with pytest.raises(ValueError, match=r"must have shape \(\.\.\., 18, r\)"):
        tr.minimize(manifold.least_squares(data), randn(17, 2))
