"""Every optimizer on complex points, against closed forms and against the same run on real pairs."""

import copy
from functools import partial

import pytest
import torch
from support import close, randn, slow_for
from zoo import COMPLEX, draw

import torchriemann as tr
from torchriemann import optim, tangent
from torchriemann.optim.minimize import METHODS

DOUBLE = torch.complex128
TRAINERS = {
    "sgd": partial(optim.RiemannianSGD, lr=0.05, momentum=0.5),
    "adam": partial(optim.RiemannianAdam, lr=0.03, amsgrad=True),
    "muon": partial(optim.RiemannianMuon, lr=0.02, momentum=0.5),
    "nystrom": optim.NystromSGD,
    "constrained": lambda params: optim.constrained(torch.optim.Adam(params, 0.02)),
    "constrained-lbfgs": lambda params: optim.constrained(torch.optim.LBFGS(params, 0.5, max_iter=2)),
}


def hermitian(*shape, dtype=DOUBLE):
    A = randn(*shape, shape[-1], dtype=dtype)
    return A + A.mH


def distance_problem(name, batch=()):
    """A cost for each point of the batch, a start, and a test of the answer."""
    manifold, goal = draw(name, torch.float64, batch)
    start = manifold.retr(goal, manifold.random_tangent(goal) / 8)

    def costs(x):
        difference = manifold.invariant(x) - manifold.invariant(goal)
        return torch.view_as_real(difference).square().reshape(*batch, -1).sum(-1) + 1

    def check(x, tol):
        assert manifold.check_point_on_manifold(x)
        close(manifold.invariant(x), manifold.invariant(goal), tol)

    return costs, tr.ManifoldParameter(start, manifold), check


def train(optimizer, cost, steps):
    def closure():
        optimizer.zero_grad()
        loss = cost()
        if isinstance(optimizer, optim.NystromSGD):
            return loss
        loss.backward()
        return loss.detach()

    for _ in range(steps):
        optimizer.step(closure)


@pytest.mark.parametrize("method", slow_for(METHODS, "gd", "cg", "cubic", "subspace"))
@pytest.mark.parametrize("name", COMPLEX)
def test_every_solver_on_every_manifold(name, method):
    cost, start, check = distance_problem(name)
    result = tr.minimize(cost, start, method)
    assert result.converged and result.x.dtype == DOUBLE
    check(result.x, 1e-6)


@pytest.mark.parametrize("method", slow_for(["trust-region", "cg", "lbfgs"], "cg", "lbfgs"))
@pytest.mark.parametrize("name", COMPLEX)
def test_batches(name, method):
    costs, start, check = distance_problem(name, (3,))
    result = tr.minimize(costs, start, method, batched=True)
    assert result.converged.all()
    check(result.x, 1e-6)


@pytest.mark.parametrize("kind", TRAINERS)
@pytest.mark.parametrize("name", slow_for(COMPLEX, *list(COMPLEX)[3:5], *list(COMPLEX)[7:]))
def test_every_trainer_on_every_manifold(name, kind):
    cost, x, check = distance_problem(name)
    if kind == "muon" and isinstance(x.manifold, tr.SPD):
        pytest.skip("Muon has no step there, real or complex.")
    train(TRAINERS[kind]([x]), lambda: cost(x), 80)
    check(x, 0.05)


@pytest.mark.parametrize("kind", ["sgd", "adam", "constrained"])
@pytest.mark.parametrize("rows", [3, 9000])
def test_a_complex_sphere_trains_as_the_real_one_of_twice_the_size(kind, rows):
    start, weights = tr.Sphere().random(rows, 8, dtype=DOUBLE).detach(), randn(rows, 8, 2)
    z = tr.ManifoldParameter(start.clone())
    x = tr.ManifoldParameter(torch.view_as_real(start).flatten(1).clone(), tr.Sphere())
    train(TRAINERS[kind]([z]), lambda: (weights * torch.view_as_real(z)).sin().sum(), 5)
    train(TRAINERS[kind]([x]), lambda: (weights * x.view(rows, 8, 2)).sin().sum(), 5)
    close(torch.view_as_real(z).flatten(1), x)


@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex64])
@pytest.mark.parametrize(
    "options", [{}, {"preconditioner": "nystrom"}, {"method": "lbfgs"}, "by hand", "grad"]
)
def test_the_lowest_eigenspace(dtype, options):
    A = hermitian(20, dtype=dtype)
    by_hand = {"grad": lambda x: 2 * A @ x, "hess": lambda x, u: 2 * A @ u}
    options = {"by hand": by_hand, "grad": {"grad": by_hand["grad"]}}.get(str(options), options)
    result = tr.minimize(
        lambda x: (x.mH @ A @ x).trace().real, tr.Grassmann().random(20, 3, dtype=dtype), **options
    )
    assert result.converged and result.x.dtype == dtype
    close(result.value, torch.linalg.eigvalsh(A)[:3].sum(), 100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("batched", [False, True])
def test_real_and_complex_parameters_together(batched):
    """An odd count of real numbers comes first, so the complex part starts at an odd place."""
    P, turn = randn(3, 9, 3, dtype=DOUBLE), tr.Stiefel().random(3, 3, 3, dtype=DOUBLE).detach()
    scale, shift = 1 + torch.rand(3, 1, 1).double(), randn(3, 1, 3, dtype=DOUBLE)
    Q = scale * P @ turn + shift

    def cost(s, U, t):
        each = (s.exp() * P @ U + t - Q).abs().square().sum((1, 2))
        return each if batched else each.sum()

    start = [0 * scale, tr.Stiefel().random(3, 3, 3, dtype=DOUBLE), 0 * shift]
    found = tr.minimize(cost, start, batched=batched).x
    for part, expected in zip(found, (scale.log(), turn, shift), strict=True):
        close(part, expected, 1e-6)


def test_a_real_start_at_a_saddle_is_left():
    """Among real vectors it is the minimum, and the gradient has no imaginary part."""
    A = torch.tensor([[0, 0], [0, 1]], dtype=DOUBLE)
    start = tr.ManifoldParameter(torch.tensor([1, 0], dtype=DOUBLE), tr.Sphere())
    result = tr.minimize(lambda x: (x.conj() @ A @ x).real - 3 * x[1].imag ** 2, start)
    close(result.value, -2)


def test_a_complex_cost_is_refused():
    with pytest.raises(ValueError, match=r"real scalar tensor, got dtype torch.complex128.*\.real"):
        tr.minimize(lambda x: x.conj() @ x, randn(3, dtype=DOUBLE))
    with pytest.raises(ValueError, match=r"return its \.real"):
        tr.minimize(lambda x: complex(x.conj() @ x), randn(3, dtype=DOUBLE), grad=lambda x: 2 * x)
    with pytest.raises(ValueError, match=r"return its \.real"):
        tr.minimize(
            lambda x: (x.conj() * x).sum(-1).numpy(),
            randn(2, 3, dtype=DOUBLE),
            grad=lambda x: 2 * x,
            batched=True,
        )


@pytest.mark.parametrize("kind", [*list(TRAINERS)[:5], "lbfgs"])
def test_resuming_and_refusing(kind):
    make = TRAINERS.get(kind, optim.LBFGS)
    cost, x, _ = distance_problem("complex-stiefel")
    optimizer = make([x])
    train(optimizer, lambda: cost(x), 3)
    twin = copy.deepcopy(x)
    resumed = make([twin])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    with pytest.raises(ValueError, match="NaN or infinite"):
        train(resumed, lambda: cost(twin) + (twin * complex(0, torch.nan)).imag.sum(), 1)
    train(optimizer, lambda: cost(x), 3)
    train(resumed, lambda: cost(twin), 3)
    assert torch.equal(x, twin)


def test_adam_on_a_sparse_complex_gradient():
    x, values = torch.zeros(3, 2, dtype=DOUBLE, requires_grad=True), randn(1, 2, dtype=DOUBLE)
    x.grad = torch.sparse_coo_tensor([[1]], values, x.shape, check_invariants=True)
    optim.RiemannianAdam([x], lr=0.1, eps=0).step()
    close(x[1], -0.1 * values[0].sgn())


def test_a_constrained_layer():
    layer = tr.constrain(torch.nn.Linear(6, 3, dtype=DOUBLE), "weight", tr.Stiefel())
    goal, X = tr.Stiefel().random(6, 3, dtype=DOUBLE).detach(), randn(40, 6, dtype=DOUBLE)
    train(optim.TrustRegion(layer.parameters()), lambda: (layer(X) - X @ goal).abs().square().sum(), 30)
    close(layer.weight, goal.T, 1e-6)
    assert tr.check_model(layer)


@pytest.mark.parametrize("kind", ["haar", "gaussian", "coordinate", "khatri-rao"])
def test_hessians_and_sketches(kind):
    A = hermitian(5)
    values, vectors = torch.linalg.eigh(A)
    x = tr.ManifoldParameter(vectors[:, :1].clone(), tr.Grassmann())
    H = tangent.hessian(lambda x: (x.mH @ A @ x).real.sum(), x)
    close(H(1j * vectors[:, 1:2]), 2j * (values[1] - values[0]) * vectors[:, 1:2])
    close(
        tangent.nystrom(H, 100, kind).eigenvalues, 2 * (values[1:] - values[0]).flip(0).repeat_interleave(2)
    )
    with pytest.raises(TypeError, match="u must have a real"):
        tangent.hessian(lambda x: x @ x, randn(2))(randn(2, dtype=DOUBLE))
