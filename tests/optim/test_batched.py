"""Many problems at once: known answers, the single solvers' paths, and failures that stay in their row."""

import pickle
import warnings

import geoopt
import pytest
import torch
from support import close, randn, slow_for, spd
from zoo import ZOO, draw

import torchriemann as tr
from torchriemann import Status

METHODS = ["trust-region", "cg", "lbfgs"]
every_method = pytest.mark.parametrize("method", METHODS)


def solve(cost, x0, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        return tr.minimize(cost, x0, *arguments, batched=True, **options)


def eigenproblems(count=6, n=7, dtype=torch.float64):
    A = torch.stack([spd(n, 10 + 30 * i, dtype) for i in range(count)])
    return A, lambda x: torch.einsum("bi,bij,bj->b", x, A, x), tr.Sphere().random(count, n, dtype=dtype)


@every_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("maximize", [False, True])
def test_eigenvalues(method, dtype, maximize):
    A, cost, x0 = eigenproblems(dtype=dtype)
    before = x0.clone()
    result = tr.minimize(cost, x0, method, batched=True, maximize=maximize)
    assert result.converged.tolist() == [True] * 6 and torch.equal(x0, before)
    assert result.value.dtype == dtype and isinstance(result.x.manifold, tr.Sphere)
    values, vectors = torch.linalg.eigh(A.double())
    close(result.value, values[:, -maximize], 1e-12 if dtype == torch.float64 else 1e-4)
    close((result.x * vectors[..., -maximize]).sum(1).abs(), torch.ones(6), 1e-6)
    assert result.grad_norm.shape == result.iterations.shape == result.history[0]["value"].shape == (6,)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("trust-region", {}),
        ("trust-region", {"radius": 0.01, "max_radius": 0.05, "kappa": 0.01, "theta": 0.5, "max_inner": 3}),
        ("trust-region", {"preconditioner": lambda x, u: u * torch.arange(1, 8), "weight_decay": 0.5}),
        *(("cg", {"beta": beta, "flatness": 0.3}) for beta in tr.optim.solvers.conjugate_gradient.RULES),
        ("lbfgs", {}),
        ("lbfgs", {"history_size": 2, "lr": 0.5}),
    ],
)
def test_each_problem_takes_the_single_solvers_steps(method, options):
    A, cost, x0 = eigenproblems(4)
    result = solve(cost, x0, method, 1e-4, 6, **options)
    for i in range(4):
        with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
            single = tr.minimize(lambda x, i=i: x @ A[i] @ x, x0[i], method, 1e-4, 6, **options)
        assert (result.status[i], result.iterations[i]) == (single.status, single.iterations)
        close(result.x[i], single.x, 1e-6)
        close(result.value[i], single.value, 1e-8)


@pytest.mark.parametrize("method", slow_for(METHODS, "cg", "lbfgs"))
@pytest.mark.parametrize("name", [*ZOO, "poincare"])
def test_on_every_manifold(method, name):
    manifold, goal = (
        (geoopt.PoincareBall().double(), randn(3, 4) / 9)
        if name == "poincare"
        else draw(name, torch.float64, (3,))
    )
    invariant = getattr(manifold, "invariant", lambda x: x)
    start = manifold.retr(goal, manifold.proju(goal, randn(*goal.shape)) / 20)

    def cost(x):
        return (invariant(x) - invariant(goal)).flatten(1).square().sum(1) + 1

    result = tr.minimize(cost, tr.ManifoldParameter(start, manifold), method, batched=True)
    assert result.converged.all() and manifold.check_point_on_manifold(result.x)
    close(invariant(result.x), invariant(goal), 1e-6)


@every_method
def test_several_parameters_with_their_own_derivatives(method):
    P, shift = randn(5, 9, 3), randn(5, 1, 3)
    turn = tr.SpecialOrthogonal().random(5, 3, 3, dtype=P.dtype).detach()
    Q, x0 = P @ turn + shift, [tr.SpecialOrthogonal().random(5, 3, 3, dtype=P.dtype), 0 * shift]

    def pulled(residual):
        return [2 * P.mT @ residual, 2 * residual.sum(1, keepdim=True)]

    derivatives = {
        "grad": lambda x: pulled(P @ x[0] + x[1] - Q),
        "hess": lambda x, u: pulled(P @ u[0] + u[1]),
    }
    for names in ((), ("grad",), ("hess",), ("grad", "hess")):
        given = {name: derivatives[name] for name in names}
        result = tr.minimize(
            lambda R, t: (P @ R + t - Q).square().sum((1, 2)), x0, method, batched=True, **given
        )
        close(result.x[0], turn, 1e-7)
        close(result.x[1], shift, 1e-7)


@every_method
@pytest.mark.parametrize(("dtype", "orders"), [(torch.float64, 250), (torch.float32, 28)])
def test_problems_of_any_weight_and_variables_in_any_units(method, dtype, orders):
    weights = torch.logspace(-orders, orders, 5, dtype=dtype)
    units, goal, A = torch.tensor([1e-4, 1, 1e4], dtype=dtype), randn(5, 3, dtype=dtype), spd(3, dtype=dtype)

    def cost(x):
        error = x / units - goal
        return weights * ((error @ A * error).sum(1) + 1)

    result = tr.minimize(cost, torch.zeros_like(goal), method, batched=True)
    close(result.x / units, goal, 1e-6 if dtype == torch.float64 else 1e-3)


@every_method
def test_failures_stay_in_their_own_problems(method):
    def cost(x):
        fine = (x - 2).square().sum(1) + 1
        kinds = [fine[0], x[1].sum(), (x[2] - 0.3).abs().sum() + 1, x[3].sum() * torch.nan, (x[4] ** 3).sum()]
        return torch.stack([*kinds, fine[5] + (torch.rand(2) * x[5]).sum(), (x[6] - x[6].log()).sum()])

    x0 = torch.tensor([[5.0, 9.0]], dtype=torch.float64).repeat(7, 1)
    with pytest.warns(tr.ConvergenceWarning, match="for 5 of 7 problems.* at index 1"):
        result = tr.minimize(cost, x0, method, max_iter=150, batched=True)
    assert result.converged.tolist() == [True, False, False, False, False, False, True]
    assert "NaN or infinite at the start" in result.message[3] and torch.equal(result.x[3], x0[3])
    assert result.iterations[0] < 10 and result.x.isfinite().all()
    close(result.x[[0, 6]], [[2, 2], [1, 1]], 1e-8)


@every_method
def test_a_factorisation_that_refuses_some_trials(method):
    goal = torch.tensor([1e-3, 1, 1e-2, 5, 1e-4], dtype=torch.float64)

    def cost(x):
        return x / goal - 2 * torch.linalg.cholesky(x[:, None, None])[:, 0, 0].log()

    result = tr.minimize(cost, torch.full_like(goal, 3), method, batched=True)
    close(result.x / goal, torch.ones(5), 1e-7)


@every_method
def test_starts_at_saddles_and_at_the_answer(method):
    A = torch.arange(1.0, 6.0).double()
    x0 = tr.ManifoldParameter(torch.eye(5).double(), tr.Sphere())
    result = tr.minimize(lambda x: x.square() @ A, x0, method, batched=True)
    close(result.value, torch.ones(5))
    assert result.iterations[0] == 0 and result.iterations[1:].all()
    with_tol = tr.minimize(lambda x: x.square() @ A, x0, method, 1e-8, batched=True)
    close(with_tol.value, torch.ones(5) if method == "trust-region" else A)


@pytest.mark.parametrize("method", ["trust-region", "lbfgs"])
def test_a_matrix_that_collapses_has_not_converged(method):
    manifold, goal = tr.SPD(), spd(2, dtype=torch.float32)

    def cost(x):
        return torch.stack([x[0].trace(), manifold.dist2(x[1], goal)])

    result = solve(cost, manifold.random(2, 2, 2), method, max_iter=200)
    assert result.converged.tolist() == [False, True]


def test_a_hessian_that_is_far_too_large_does_not_pass_for_convergence():
    result = solve(
        lambda x: (x - 1).square() + 1, torch.zeros(3).double() + 3, max_iter=30, hess=lambda x, u: 1e13 * u
    )
    assert (result.converged <= ((result.x - 1).abs() < 1e-5)).all()


def test_a_hand_written_backward_and_inference_mode():
    class Cosh(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = x.sinh()
            return x.cosh()

        @staticmethod
        def backward(ctx, grad):
            return grad * ctx.slope

    goal = randn(4, 3)
    close(tr.minimize(lambda x: Cosh.apply(x - goal).sum(1), 0 * goal, batched=True).x, goal, 1e-8)
    with torch.inference_mode():
        A, cost, x0 = eigenproblems()
        close(tr.minimize(cost, x0, batched=True).value, torch.linalg.eigvalsh(A)[:, 0])


def test_limits_callbacks_and_plots():
    _, cost, x0 = eigenproblems()
    assert solve(cost, x0, max_iter=1).status == [Status.MAX_ITER] * 6
    assert solve(cost, x0, max_iter=0).iterations.tolist() == [0] * 6
    assert solve(cost, x0, max_time=1e-9).status == [Status.MAX_TIME] * 6
    assert solve(cost, x0, "cg", 0.0).status == [Status.STALLED] * 6
    seen = []
    result = tr.minimize(cost, x0, callback=lambda r: seen.append(r) or len(seen) == 2, batched=True)
    assert result.status == [Status.STOPPED] * 6 and seen[0].status == [Status.RUNNING] * 6
    close(pickle.loads(pickle.dumps(result)).value, cost(result.x))
    ax = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    assert len(result.plot(ax).lines) == 6


def test_refusals():
    _, cost, x0 = eigenproblems()
    circle = tr.SampledManifold(tr.Sphere().random(200, 2).detach(), 1)
    for message, call in {
        r"shape \(6,\), with one value": lambda: solve(lambda x: cost(x).sum(), x0),
        "counts the problems": lambda: solve(cost, x0[0]),
        r"shapes \[\(6, 7\), \(5,\)\]": lambda: solve(cost, [x0, torch.ones(5)]),
        "batched=True, method must be one of": lambda: solve(cost, x0, "gd"),
        "is for one large problem": lambda: solve(cost, x0, preconditioner="nystrom"),
        "give each rank": lambda: solve(cost, x0, distributed=True),
        "needs an exact manifold": lambda: solve(lambda x: x[:, 0], circle.random(3, 2)),
        "For every problem": lambda: solve(lambda x: cost(x) * torch.nan, x0),
        "positive definite": lambda: solve(cost, x0, preconditioner=lambda u: -u),
        "True or False": lambda: tr.minimize(cost, x0, batched="yes"),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_slow_solves_pause_and_lose_nothing(monkeypatch):
    _, cost, x0 = eigenproblems(100)
    paused = tr.minimize(cost, x0, tol=1e-7, batched=True)
    monkeypatch.setattr(tr.optim.batched.truncated_cg, "PAUSING_SHARE", 0.0)
    in_step = tr.minimize(cost, x0, tol=1e-7, batched=True)
    assert torch.equal(paused.iterations, in_step.iterations) and paused.n_hvp < in_step.n_hvp
    close(paused.x, in_step.x)
