"""Solvers, checks and operators under ``torch.inference_mode()``, and on tensors that were made there."""

import geoopt
import pytest
import torch
from support import close, randn, spd
from zoo import WITH_LOGARITHM, ZOO, draw

import torchriemann as tr
from torchriemann.optim.minimize import METHODS
from torchriemann.tangent.functions import FunctionObjective

# Whether the data is made in inference mode, and whether the solver is called there.
everywhere = pytest.mark.parametrize(("made", "called"), [(False, True), (True, True), (True, False)])


def problem(made):
    torch.manual_seed(0)
    with torch.inference_mode(made):
        return spd(5), tr.ManifoldParameter(tr.Ellipsoid(spd(5), spd(5)).random(5))


@everywhere
@pytest.mark.parametrize("method", METHODS)
def test_minimize_takes_the_same_steps(method, made, called):
    def solve(made, called):
        A, x0 = problem(made)
        with torch.inference_mode(called):
            return tr.minimize(lambda x: x @ A @ x, x0, method, callback=lambda r: r.iterations == 3)

    found, expected = solve(made, called), solve(False, False)
    assert torch.equal(found.x, expected.x) and not found.x.is_inference()
    assert (found.n_evaluations, found.n_hvp) == (expected.n_evaluations, expected.n_hvp)


@everywhere
@pytest.mark.parametrize("kind", [tr.optim.LBFGS, tr.optim.NystromCubicNewton, tr.optim.NystromSGD])
@pytest.mark.parametrize("backward", [False, True])
def test_closure_optimizers_take_the_same_steps(kind, backward, made, called):
    def train(made, called):
        (A, _), (_, x) = problem(made), problem(False)
        optimizer = kind([x])

        def closure():
            loss = x @ A @ x
            if backward:
                loss.backward()
            return loss

        with torch.inference_mode(called):
            optimizer.step(closure)
        optimizer.step(closure)  # the state serves outside too
        return x

    assert torch.equal(train(made, called), train(False, False))


@pytest.mark.parametrize("kind", [tr.optim.RiemannianAdam, lambda p: tr.optim.RiemannianSGD(p, momentum=0.5)])
def test_minibatch_optimizers_go_on_outside(kind):
    def train(called):
        (A, x), plain = problem(False), randn(5).requires_grad_()
        optimizer = kind([x, plain])
        with torch.inference_mode(called):
            optimizer.step(lambda: (x @ A @ plain).backward())
        optimizer.step()
        return torch.cat([x, plain])

    assert torch.equal(train(True), train(False))


def test_gradients_that_backward_has_left():
    def train(called):
        A, x = problem(False)
        (x.grad,) = torch.autograd.grad(x @ A @ x, x, create_graph=True)
        with torch.inference_mode(called):
            tr.optim.NystromSGD([x]).step()
        return x

    assert torch.equal(train(True), train(False))


@everywhere
def test_checks_and_operators(made, called):
    A, x = problem(made)

    def cost(x):
        return x @ A @ x

    def grad(x):  # by an autograd of its own
        return torch.autograd.grad(cost(x.requires_grad_()), x)[0]

    with torch.inference_mode(called):
        assert tr.check_gradient(cost, x).passed and tr.check_gradient(cost, x, grad=grad).passed
        assert (
            tr.check_hessian(cost, x).passed and tr.check_hessian(cost, x, hess=lambda x, u: grad(u)).passed
        )
        H = tr.tangent.hessian(cost, randn(5))
        close(tr.tangent.nystrom(H, 5).eigenvalues, torch.linalg.eigvalsh(2 * A).flip(0))
    with torch.inference_mode(not called):
        close(H(torch.eye(5).double()), 2 * A)


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
@torch.inference_mode()
def test_costs_made_of_each_manifolds_methods(name):
    manifold, x = draw(name, torch.float64)
    other = manifold.retr(x, 0.1 * manifold.random_tangent(x))
    assert tr.check_manifold(manifold, x).passed
    if name in WITH_LOGARITHM:
        for cost in (lambda x: manifold.dist2(x, other), lambda x: manifold.dist2(other, x)):
            close(manifold.invariant(tr.minimize(cost, x).x), manifold.invariant(other), 1e-6)


def test_geoopts_metrics():
    ball, target = geoopt.PoincareBall().double(), randn(3) / 9
    with torch.inference_mode():
        x0 = tr.ManifoldParameter(randn(3) / 9, ball)
        close(tr.minimize(lambda x: ball.dist2(x, target), x0).x, target, 1e-6)
        assert tr.check_manifold(ball, x0).passed


@torch.inference_mode()
def test_modules_sparse_data_indices_and_writes():
    net, rows, calls = torch.nn.Linear(4, 4).double(), torch.arange(4), torch.zeros(())
    sparse, expected, seen = spd(4).to_sparse(), randn(4), torch.zeros(())
    target = sparse @ net(expected)

    def cost(x):
        calls.add_(1)
        return torch.nn.functional.mse_loss(
            torch.sparse.mm(sparse, net(x[rows])[:, None])[:, 0], target=target
        )

    def callback(result):
        seen.add_(1)

    result = tr.minimize(cost, randn(4), callback=callback)
    close(result.x, expected, 1e-6)
    assert calls >= result.n_evaluations and seen == result.iterations


@torch.inference_mode()
def test_differences_of_a_random_cost_repeat_the_draws_of_the_call_that_worked():
    weights, noises = randn(6), []

    def cost(x):
        noises.append(torch.rand(6))
        return (noises[-1] * x.square() * weights).sum()

    x = randn(6)
    at = FunctionObjective(cost, x).start(second_order=True)
    close(at.egrad, 2 * noises[-1] * weights * x)
    close(at.by_differences().hessian(x), at.egrad, 1e-6)


@pytest.mark.slow
@torch.inference_mode()
def test_a_compiled_cost():
    A = spd(5)
    cost = torch.compile(lambda x: (A @ x).square().sum(), backend="aot_eager")
    close(tr.minimize(cost, tr.Sphere().random(5, dtype=A.dtype)).value, 1.0)


class Scale(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, factor):
        ctx.save_for_backward(factor)
        return x * factor

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0], None


@torch.inference_mode()
def test_what_autograd_cannot_do_names_the_remedy():
    A, x = problem(True)
    with pytest.raises(ValueError, match=r"The cost passes .*inference_mode.*no_grad"):
        tr.minimize(lambda x: Scale.apply(x, A).sum(), x)
    with pytest.raises(ValueError, match=r"params holds .*inference_mode.*minimize"):
        tr.optim.LBFGS([x]).step(lambda: x @ A @ x)
