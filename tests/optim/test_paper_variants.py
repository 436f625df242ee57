"""The papers' own forms of the methods, against their formulas written out."""

import pickle

import pytest
import scipy.optimize
import torch
from support import close, randn, spd

import torchriemann as tr
from torchriemann.optim import (
    ConjugateGradient,
    CubicNewton,
    GradientDescent,
    NystromCubicNewton,
    SubspaceDescent,
)


def quadratic(n=6, scale=1.0):
    A, x = scale * spd(n, 30), randn(n).requires_grad_()
    return A, x, lambda: x @ A @ x / 2


@pytest.mark.parametrize("ridge", [0.0, 2.5])
@pytest.mark.parametrize("scale", [1.0, 1e200])
def test_newtons_step_in_cyclic_blocks(ridge, scale):
    A, x, cost = quadratic(scale=scale)
    optimizer, expected = (
        NystromCubicNewton([x], 4, "cyclic", augment=False, ridge=scale * ridge),
        x.detach().clone(),
    )
    for block in ([0, 1, 2, 3], [4, 5, 0, 1], [2, 3, 4, 5]):
        core = A[block][:, block] / scale + ridge * torch.eye(4)
        expected[block] -= torch.linalg.solve(core, (A @ expected)[block] / scale)
        optimizer.step(cost)
        close(x, expected)


@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_newtons_steps_converge_from_negative_curvature_and_from_none(ridge):
    A, near_the_top = torch.arange(1.0, 9.0).double(), tr.Sphere().projx(torch.logspace(-3, 0, 8).double())
    start = tr.ManifoldParameter(near_the_top, tr.Sphere())
    close(
        tr.minimize(lambda x: A @ x**2, start, "nystrom-cubic", 1e-8, sketch_size=3, ridge=ridge).value, 1.0
    )
    huber = tr.minimize(
        lambda x: torch.nn.functional.huber_loss(x, A), 9 * A, "nystrom-cubic", 1e-8, ridge=ridge
    )
    close(huber.x, A, 1e-6)


@pytest.mark.parametrize("kind", [CubicNewton, NystromCubicNewton])
def test_a_fixed_weight_stays_fixed(kind):
    x = torch.tensor([3.0], dtype=torch.float64, requires_grad=True)
    optimizer, expected = kind([x], sigma=7.0, adaptive=False), 3.0
    for _ in range(4):
        expected -= scipy.optimize.brentq(
            lambda v, at=expected: 2 * v + 7 * v * v / 2 - 2 * at, 0, 3, xtol=1e-15
        )
        optimizer.step(lambda: x @ x)
        close(x, [expected])
    with pytest.raises(ValueError, match="Raise sigma"):
        kind([x], sigma=1e-9, adaptive=False).step(lambda: x.sqrt().sum())
    close(x, [expected])


def test_cyclic_coordinates_go_round_and_resume():
    _, x, cost = quadratic(5)
    optimizer = SubspaceDescent([x], 2, "cyclic")
    for block in ([0, 1], [2, 3], [0, 4], [1, 2]):
        before, resumed = x.detach().clone(), SubspaceDescent([x])
        resumed.load_state_dict(optimizer.state_dict())
        (optimizer := resumed).step(cost)
        assert (x != before).nonzero().flatten().tolist() == block
    A, start = spd(5), tr.ManifoldParameter(torch.eye(5).double()[0], tr.Sphere())  # its first axis is normal
    result = tr.minimize(lambda x: x @ A @ x, start, "subspace", 1e-5, sketch_size=1, sketch="cyclic")
    close(result.value, 1.0, 1e-8)


@pytest.mark.parametrize("scale", [1.0, 1e200])
def test_backtracking_takes_the_first_step_that_gains_enough(scale):
    A, x, cost = quadratic(scale=scale)
    optimizer = GradientDescent([x], backtrack=0.7, first_step=2 / scale, armijo=0.2)
    A, expected = A / scale, x.detach().clone()
    for _ in range(6):
        grad = A @ expected
        trials = ((2 * 0.7**k, expected - 2 * 0.7**k * grad) for k in range(99))
        expected = next(y for t, y in trials if (expected @ grad - y @ A @ y) / 2 >= 0.2 * t * grad @ grad)
        optimizer.step(cost)
        close(x, expected)


@pytest.mark.parametrize("method", ["gd", "cg"])
def test_backtracking_converges(method):
    A, x0 = spd(8), tr.Sphere().random(8, dtype=torch.float64)
    result = tr.minimize(lambda x: x @ A @ x, x0, method, 1e-7, backtrack=0.5, armijo=0.1)
    assert result.converged
    close(result.value, 1.0)


def test_a_start_at_a_noisy_sample_is_projected():
    angles = torch.linspace(0, 2 * torch.pi, 401).double()[:-1]
    points = torch.stack([angles.cos(), angles.sin()], 1) + 0.01 * randn(400, 2)
    manifold, lowest = tr.SampledManifold(points, 1), points[points[:, 1].argmin()]
    x, on_surface = tr.ManifoldParameter(lowest.clone(), manifold), manifold.projx(lowest)
    assert on_surface[1] - lowest[1] > 0.005
    result = tr.minimize(lambda x: x[1], x, "gd", backtrack=0.5)
    close(result.history[0]["value"], on_surface[1])
    close(GradientDescent([x]).step(lambda: x[1]), on_surface[1])
    for end in (result.x, x):
        close(manifold.projx(end.detach()), end, 1e-6)

    layer = torch.nn.ParameterDict({"columns": torch.stack([lowest, lowest], 1)})
    tr.constrain(layer, "columns", manifold, dim=1)
    layer.columns.data[:, 0] = lowest
    result = tr.minimize(lambda columns: columns[1, 0], layer.columns, "gd", backtrack=0.5)
    close(result.history[0]["value"], on_surface[1])


def test_options_that_would_be_ignored_are_refused():
    x = [torch.ones(2, requires_grad=True)]
    for message, call in {
        "Pass backtrack": lambda: GradientDescent(x, armijo=0.1),
        "Give first_step": lambda: GradientDescent(x, 0.1, backtrack=0.5),
        "backtrack must be": lambda: ConjugateGradient(x, backtrack=1.0),
        "flatness belongs": lambda: ConjugateGradient(x, flatness=0.5, backtrack=0.5),
        "Give sigma": lambda: CubicNewton(x, adaptive=False),
        "ridge replaces": lambda: NystromCubicNewton(x, sigma=1.0, ridge=0.0),
        "ridge must be": lambda: NystromCubicNewton(x, ridge=-1.0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kind", [GradientDescent, ConjugateGradient, CubicNewton, NystromCubicNewton])
def test_a_pickled_optimizer_from_before_these_options_still_steps(kind):
    optimizer = kind([torch.ones(3, requires_grad=True)])
    for options in (optimizer.defaults, optimizer.options):
        for name in ("backtrack", "first_step", "armijo", "adaptive", "ridge"):
            options.pop(name, None)
    optimizer = pickle.loads(pickle.dumps(optimizer))
    (x,) = optimizer.options["params"]
    assert optimizer.step(lambda: x @ x) > x @ x
