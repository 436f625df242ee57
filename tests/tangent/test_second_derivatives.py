"""Hessian products where autograd has none, and the user's own derivatives."""

import numpy as np
import pytest
import torch
from known_optima import rosenbrock
from scipy.optimize import rosen, rosen_der, rosen_hess_prod
from support import close, randn, spd

import torchriemann as tr
from torchriemann.optim.minimize import METHODS
from torchriemann.tangent.functions import FunctionObjective

START, ONES = torch.tensor([-1.2, 1.0], dtype=torch.float64), torch.ones(2).double()


def rosenbrock_with(backward):
    class Rosenbrock(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.new_tensor(rosen(x.detach().numpy()))

    Rosenbrock.backward = staticmethod(backward)
    return Rosenbrock.apply


def detached(ctx, grad):
    return grad * torch.from_numpy(rosen_der(ctx.saved_tensors[0].detach().numpy()))


def in_numpy(ctx, grad):
    return torch.from_numpy(grad.numpy() * rosen_der(ctx.saved_tensors[0].numpy()))


def by_cdist(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + torch.cdist(x[:1].expand(1, 1), x.new_ones(1, 1)).square().sum()


COSTS = {
    "detached": lambda: rosenbrock_with(detached),
    "NumPy": lambda: rosenbrock_with(in_numpy),
    "once_differentiable": lambda: rosenbrock_with(torch.autograd.function.once_differentiable(in_numpy)),
    "half of the cost": lambda: lambda x: (rosenbrock_with(detached)(x) + rosenbrock(x)) / 2,
    "no second derivative": lambda: by_cdist,
    "compiled": lambda: torch.compile(rosenbrock, backend="aot_eager"),
}


@pytest.mark.parametrize("name", COSTS)
def test_a_backward_that_is_not_differentiable(name):
    cost = COSTS[name]()
    for dtype, tol in [(torch.float64, 1e-9), (torch.float32, 1e-4)]:
        H = tr.tangent.hessian(cost, ONES.to(dtype))
        close(H(torch.eye(2, dtype=dtype)), [[802, -400], [-400, 200]], tol)
        close(H(ONES.to(dtype)), [402, -200], tol)
    assert tr.check_hessian(cost, START).passed
    for method in ("trust-region", "nystrom-cubic", "lbfgs"):
        result = tr.minimize(cost, START, method)
        close(result.x, ONES, 1e-8)
        assert result.iterations < 50
    x = torch.nn.Parameter(START.clone())
    optimizer = tr.optim.TrustRegion([x])
    for _ in range(35):
        optimizer.step(lambda: cost(x))
    close(x, ONES, 1e-8)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return 3 * grad * ctx.saved_tensors[0] ** 2


def test_a_differentiable_backward_keeps_exact_products():
    x, u = randn(4), randn(4)
    close(
        tr.tangent.hessian(lambda x: Cube.apply(x).sin().sum(), x)(u),
        (6 * x * (x**3).cos() - 9 * x**4 * (x**3).sin()) * u,
        1e-14,
    )


def test_differences_replay_the_costs_random_draws():
    """Otherwise they would compare two different functions, and spend the user's random numbers."""
    ends = []
    for cube in (Cube.apply, lambda x: x**3):
        torch.manual_seed(0)
        x = torch.nn.Parameter(1 + torch.rand(6).double())
        optimizer = tr.optim.NystromSGD([x], sketch_size=3)
        for _ in range(3):
            optimizer.step(lambda x=x, cube=cube: torch.nn.functional.dropout(cube(x), 0.3).square().sum())
        ends.append(x)
    close(*ends)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_differences_follow_each_variables_units(unit):
    units, cost = torch.tensor([unit, 1], dtype=torch.float64), rosenbrock_with(detached)
    H = tr.tangent.hessian(lambda x: cost(x / units), units)
    close(H(units.diag()) * units, [[802, -400], [-400, 200]], 1e-8)


def test_differences_near_zero_and_at_the_edge_of_the_domain():
    cost = rosenbrock_with(detached)
    close(tr.tangent.hessian(cost, 1e-30 * ONES)(ONES), [2, 200], 1e-3)
    one_sided = tr.tangent.hessian(lambda x: cost(x) + (0 if x[0] <= 1 else torch.nan), ONES)
    close(one_sided(ONES), [402, -200], 1e-4)


@pytest.mark.filterwarnings("ignore:Using backward")
def test_recorded_gradients_cannot_be_differenced():
    x = torch.nn.Parameter(START.clone())
    by_cdist(x).backward(create_graph=True)
    with pytest.raises(ValueError, match="Pass step a closure"):
        tr.optim.NystromSGD([x]).step()
    assert torch.equal(x, START)


@pytest.mark.parametrize("method", ["trust-region", "cubic", "lbfgs"])
@pytest.mark.parametrize("hess", [None, lambda x, u: rosen_hess_prod(x.numpy(), u.numpy())])
def test_a_problem_written_in_numpy(method, hess):
    result = tr.minimize(
        lambda x: rosen(x.numpy()), START, method, grad=lambda x: rosen_der(x.numpy()), hess=hess
    )
    close(result.x, ONES, 1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "given", [("grad",), pytest.param(("hess",), marks=pytest.mark.slow), ("grad", "hess")]
)
def test_given_derivatives_retrace_autograds_run(method, given):
    A, c, calls = spd(5), randn(5), set()
    start = [tr.ManifoldParameter(tr.Sphere().random(5, dtype=A.dtype)), randn(5)]

    def cost(x, t):
        return (x @ A @ x + x @ t + c @ t) * 1e100

    def grad(point):
        calls.add("grad")
        x, t = point
        return [(2 * A @ x + t) * 1e100, x.add_(c) * 1e100]  # its arguments are its own to overwrite

    def hess(point, u):
        calls.add("hess")
        return (2 * A @ u[0] + u[1]) * 1e100, u[0] * 1e100

    def solve(**derivatives):
        torch.manual_seed(1)
        return tr.minimize(cost, start, method, maximize=True, weight_decay=2e100, **derivatives)

    ours, reference = solve(**{name: {"grad": grad, "hess": hess}[name] for name in given}), solve()
    assert calls == set(given) and ours.converged
    close(torch.cat(ours.x), torch.cat(reference.x), 1e-6)
    close(ours.history[2]["value"], reference.history[2]["value"], 1e-6)


@pytest.mark.slow
def test_wrong_derivatives_do_not_pass_for_convergence():
    gradient = torch.func.grad(rosenbrock)
    with pytest.warns(tr.ConvergenceWarning, match="check_gradient"):
        tr.minimize(rosenbrock, START, grad=lambda x: -gradient(x))
    close(tr.minimize(rosenbrock, 100 * ONES, "lbfgs", hess=lambda x, u: 1e12 * u).x, ONES, 1e-6)
    assert not tr.check_gradient(rosenbrock, START, grad=lambda x: -gradient(x)).passed
    assert not tr.check_hessian(rosenbrock, START, hess=lambda x, u: 1e3 * u).passed
    assert tr.check_hessian(rosenbrock, START, grad=gradient).passed


def test_errors_name_the_function():
    for message, derivatives in {
        r"grad must return a tensor of shape \(2,\)": {"grad": lambda x: x[:1]},
        "grad must return .* got NoneType": {"grad": lambda x: None},
        r"hess must return a tensor of shape \(2,\)": {"hess": lambda x, u: torch.eye(2)},
        "grad must be a function": {"grad": True},
        "Hessian is NaN": {"hess": lambda x, u: u * torch.nan},
        "gradient is NaN": {"grad": lambda x: x * torch.nan},
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            tr.minimize(rosenbrock, START, **derivatives)


def into(buffer):
    def written(array):
        buffer[:] = array
        return buffer

    return written


@pytest.mark.parametrize("scale", [1.0, 1e150])
@pytest.mark.parametrize(
    "form",
    [np.asfortranarray, into(np.empty((5, 2))), torch.from_numpy, lambda a: [a]],
)
def test_what_hess_returns_for_one_tensor(form, scale):
    """It overwrites its arguments, too. Two products are kept, since the second may reuse a buffer."""
    A, x = scale * spd(5), tr.Stiefel().random(5, 2, dtype=torch.float64)

    def cost(x):
        return (x * (A @ x)).sum() / 2

    def hess(x, u):
        product = (A @ u).numpy()
        x.zero_(), u.zero_()
        return form(product)

    at = FunctionObjective(cost, x, hess=hess).start(second_order=True)
    vectors = at.random(2, None)
    products = torch.stack([at._euclidean_hessian(u) for u in vectors])
    close(products.view(2, 5, 2) * (at.unit / scale), A / scale @ vectors.view(2, 5, 2))
    assert torch.equal(at.x[0], x.detach()) and vectors.all()


def test_hess_of_a_scalar_and_of_another_dtype_or_shape():
    result = tr.minimize(
        lambda x: x.cosh().sum(), torch.ones(3), hess=lambda x, u: (x.cosh() * u).double().numpy()
    )
    assert result.x.dtype == torch.float32 and result.x.abs().max() < 1e-4 and result.n_hvp
    start = torch.tensor(3.0, dtype=torch.float64)
    result = tr.minimize(torch.cosh, start, hess=lambda x, u: np.asarray(x.cosh() * u))
    assert abs(result.x) < 1e-8 and result.n_hvp
    with pytest.raises(ValueError, match=r"hess must return a tensor of shape \(3, 2\)"):
        tr.minimize(lambda x: x.cosh().sum(), randn(3, 2), hess=lambda x, u: u.numpy().T)
