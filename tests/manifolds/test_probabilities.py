"""The simplex and the doubly stochastic matrices, above all near their boundaries."""

import warnings

import geoopt
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from support import close, randn, slow_for

import torchriemann as tr
from torchriemann.optim.stopping.vertices import at_the_vertex
from torchriemann.tangent.functions import FunctionObjective

SIMPLEX, MATCHINGS = tr.Simplex(), tr.DoublyStochastic()
KINDS = pytest.mark.parametrize(("manifold", "shape"), [(SIMPLEX, (3, 6)), (MATCHINGS, (2, 5, 5))], ids=repr)
METHODS = pytest.mark.parametrize("method", slow_for(["trust-region", "lbfgs", "cg"], "cg"))


def nearest_on_simplex(v):
    """By sorting (Held, Wolfe and Crowder)."""
    thresholds = (v.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, len(v) + 1)
    return (v - thresholds.max()).clamp_min(0)


def sinkhorn(y, sweeps):
    for _ in range(sweeps):
        y = y / y.sum(-2, keepdim=True)
        y = y / y.sum(-1, keepdim=True)
    return y


def test_the_distance_is_fishers_also_with_zeros():
    x, y = torch.tensor([[0.2, 0.5, 0.3, 0.0], [0.0, 0.1, 0.6, 0.3]], dtype=torch.float64)
    close(SIMPLEX.dist(x, y), 2 * (x * y).sqrt().sum().acos())
    middle = (x.sqrt() + y.sqrt()).square()
    close(SIMPLEX.geodesic(0.5, x, y), middle / middle.sum())
    close(SIMPLEX.frechet_mean(torch.stack([x, y])), middle / middle.sum())
    close(SIMPLEX.dist(*torch.eye(2).double()), torch.pi)


def test_a_long_point_passes_the_check_of_geodesics():
    assert tr.check_manifold(SIMPLEX, SIMPLEX.random(3000, dtype=torch.float64)).passed


def test_against_geoopts_birkhoff_polytope():
    theirs = geoopt.BirkhoffPolytope(max_iter=1000, tol=1e-14, eps=0.0)
    x, a = MATCHINGS.random(2, 5, 5, dtype=torch.float64).detach(), randn(2, 5, 5)
    u = MATCHINGS.egrad2rgrad(x, a)
    close(u, theirs.egrad2rgrad(x, a), 1e-8)
    close(MATCHINGS.inner(x, u), 5 * theirs.inner(x, u))
    close(MATCHINGS.projx(a.exp()), theirs.projx(a.exp()), 1e-8)


@METHODS
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_sparse_minimum_on_the_simplex(method, dtype):
    v = randn(30, dtype=dtype) / 2
    result = tr.minimize(lambda x: (x - v).square().sum(), SIMPLEX.random(30, dtype=dtype), method)
    assert result.converged and (nearest_on_simplex(v) == 0).sum() > 15
    close(result.x, nearest_on_simplex(v), 1e-7 if dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize("seed", [10, 15, 17, 29])
def test_a_run_on_a_face_goes_on_while_its_gradient_falls(seed):
    """In each problem, an error of 1e-3 in one entry changes the cost by only a few roundings of float32."""
    torch.manual_seed(seed)
    v = randn(30, dtype=torch.float32) / 2
    result = tr.minimize(lambda x: (x - v).square().sum(), SIMPLEX.random(30))
    close(result.x, nearest_on_simplex(v), 1e-5)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("method", ["trust-region", "cg", "lbfgs"])
def test_an_entry_returns_from_the_boundary_for_a_gain_below_the_costs_rounding(method, batched):
    best, start = torch.tensor([[0.6, 0.396, 0.004]]), torch.tensor([[0.602, 0.398, 1e-20]])
    result = tr.minimize(
        lambda x: 100 + (x - best).square().sum(-1),
        tr.ManifoldParameter(start, SIMPLEX),
        method,
        batched=batched,
    )
    assert result.converged
    close(result.x, best, 1e-4)


@METHODS
@pytest.mark.parametrize("n", [2, 8])
def test_an_assignment(method, n):
    prices = torch.rand(n, n, dtype=torch.float64)
    result = tr.minimize(lambda x: (prices * x).sum(), MATCHINGS.random(n, n, dtype=prices.dtype), method)
    assert result.converged
    close(result.x, torch.eye(n)[linear_sum_assignment(prices)[1]], 1e-6)


@pytest.mark.parametrize("tol", [None, 0.0])
def test_a_run_ends_once_the_small_entries_are_lost_in_rounding(tol):
    prices = torch.rand(30, 30, dtype=torch.float64)
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        result = tr.minimize(
            lambda x: (prices * x).sum(), MATCHINGS.random(30, 30, dtype=prices.dtype), tol=tol
        )
    assert result.iterations < 100 and result.n_hvp < 2000 and result.converged == (tol is None)
    close(result.value, prices[linear_sum_assignment(prices)].sum(), 1e-9)


@pytest.mark.parametrize("tol", [None, 1e-7])
def test_a_near_tie_between_two_assignments_takes_no_crawl(tol):
    torch.manual_seed(3)
    prices = torch.rand(30, 30, dtype=torch.float64)
    result = tr.minimize(lambda x: (prices * x).sum(), MATCHINGS.random(30, 30, dtype=prices.dtype), tol=tol)
    assert result.converged and result.iterations < 100
    close(result.x, torch.eye(30)[linear_sum_assignment(prices)[1]], 1e-12)


@pytest.mark.parametrize(
    ("cost", "is_taken"),
    [
        (lambda x: x[1:].sum(), True),
        (lambda x: -x.square().sum(), False),  # every vertex is a minimum, and descent must choose among them
        (lambda x: x[1:].sum() - x[1].sqrt() / 1000, False),  # the minimum is just inside
    ],
)
def test_a_run_goes_straight_to_a_vertex_only_where_descent_would_end(cost, is_taken):
    start = tr.ManifoldParameter(torch.tensor([0.4, 0.3, 0.3], dtype=torch.float64), tr.Simplex())
    assert (at_the_vertex(FunctionObjective(cost, start).start(second_order=False)) is not None) == is_taken


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_wrong_vertex_is_no_minimum(dtype):
    start = tr.ManifoldParameter(MATCHINGS.projx(torch.eye(5, dtype=dtype)), MATCHINGS)
    for seed in (0, 1):
        prices = torch.rand(5, 5, dtype=dtype, generator=torch.Generator().manual_seed(seed))
        result = tr.minimize(lambda x, prices=prices: (prices * x).sum(), start, "lbfgs")
        close(result.value, prices[linear_sum_assignment(prices)].sum(), 1e-5)


def test_every_assignment_that_is_found_counts_as_converged():
    start = tr.ManifoldParameter(MATCHINGS.projx(torch.eye(5)), MATCHINGS)
    for prices in torch.rand(12, 5, 5):
        result = tr.minimize(lambda x, prices=prices: (prices * x).sum(), start, "cg")
        assert result.converged
        close(result.value, prices[linear_sum_assignment(prices)].sum(), 1e-5)


def test_every_assignment_of_a_batch_counts_as_converged():
    prices = torch.rand(12, 5, 5, dtype=torch.float64)
    start = tr.ManifoldParameter(MATCHINGS.projx(torch.eye(5).expand_as(prices).double()), MATCHINGS)
    result = tr.minimize(lambda x: (prices * x).sum((1, 2)), start, batched=True)
    assert result.converged.all()
    close(result.value, torch.stack([own[linear_sum_assignment(own)].sum() for own in prices]), 1e-10)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(("method", "dtype"), [("trust-region", torch.float64), ("lbfgs", torch.float32)])
@pytest.mark.parametrize("manifold", [SIMPLEX, MATCHINGS], ids=["simplex", "matchings"])
def test_a_cost_that_is_zero_at_its_best_vertex(manifold, method, dtype, batched):
    """Here it is the length of a matching between some points and themselves."""
    points = randn(5, 2, dtype=dtype)
    prices = (points - points[:, None]).norm(dim=-1)
    start = manifold.random(1, 5, 5, dtype=dtype)
    result = tr.minimize(lambda x: (prices * x).sum((1, 2)), start, method, max_iter=80, batched=batched)
    assert result.converged
    close(result.x[0], torch.eye(5), 1e-6)


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_a_run_without_a_goal_stops_before_its_entries_underflow(method):
    prices = 1 - torch.eye(6, dtype=torch.float64) + torch.rand(6, 6, dtype=torch.float64).triu(1)
    with pytest.warns(tr.ConvergenceWarning, match="no step lowers"):
        result = tr.minimize(
            lambda x: (prices * x).sum(), MATCHINGS.random(6, 6, dtype=prices.dtype), method, tol=0
        )
    assert result.iterations < 80 and 0 < result.value < 1e-10


@pytest.mark.slow
def test_a_batch_of_graphs_is_matched_with_itself():
    """Cost and gradient both vanish at the vertex, so the gradient near it points to any other."""
    weights = torch.rand(3, 6, 6, dtype=torch.float64).triu(1)
    A, start = weights + weights.mT, MATCHINGS.random(3, 6, 6, dtype=weights.dtype)
    result = tr.minimize(lambda x: (A @ x - x @ A).square().sum((1, 2)), start, "lbfgs", batched=True)
    assert result.converged.all()
    close(result.x, torch.eye(6).expand_as(A), 1e-5)


@pytest.mark.slow
def test_a_graph_is_matched_with_itself_under_a_constant():
    for weights in torch.rand(6, 6, 6, dtype=torch.float64).triu(1):
        A, start = weights + weights.mT, MATCHINGS.random(6, 6, dtype=weights.dtype)
        result = tr.minimize(lambda x, A=A: (A @ x - x @ A).square().sum() + 10, start)
        assert result.converged
        close(result.x, torch.eye(6), 1e-5)


@pytest.mark.parametrize(
    ("batched", "constant"), [(False, 0), (False, 1e3), pytest.param(True, 0, marks=pytest.mark.slow)]
)
def test_a_narrow_valley_leads_away_from_a_vertex(batched, constant):
    """Every chord to another vertex turns upwards within 1e-4 of its length. A constant hides its gain."""
    corner = torch.eye(5, dtype=torch.float64)[None]
    best = 0.7 * corner + 0.15 * (corner.roll(1, 1) + corner.roll(2, 1))
    valley = (best - corner) / (best - corner).norm()

    def cost(x):
        along = ((x - best) * valley).sum()
        return (x - best - along * valley).square().sum((1, 2)) + 1e-5 * along**2 + constant

    result = tr.minimize(cost, tr.ManifoldParameter(MATCHINGS.projx(corner), MATCHINGS), batched=batched)
    assert result.converged
    close(result.x, best, 1e-8)


def test_reaching_a_vertex_does_not_vouch_for_a_light_variable_beside_it():
    prices, start = torch.rand(4, 4, dtype=torch.float64), MATCHINGS.random(4, 4, dtype=torch.float64)
    with warnings.catch_warnings(action="ignore", category=tr.ConvergenceWarning):
        result = tr.minimize(lambda x, y: (prices * x).sum() + 1e-9 * (y - 3).cosh().sum(), [start, randn(2)])
    assert not result.converged or (result.x[1] - 3).abs().max() < 1e-4


@METHODS
def test_transport_with_entropy(method):
    prices = torch.rand(6, 6, dtype=torch.float64)
    start = MATCHINGS.random(6, 6, dtype=prices.dtype)
    result = tr.minimize(lambda x: (x * (prices + x.log() / 10)).sum(), start, method)
    assert result.converged
    close(result.x, sinkhorn((-10 * prices).exp(), 3000), 1e-6)


def test_a_scaling_that_sinkhorn_would_need_a_million_sweeps_for():
    y = torch.tensor([[1.0, 1.0], [1e-14, 1.0]], dtype=torch.float64)
    off_diagonal = 1e-7 / (1 + 1e-7)  # scaling keeps the ratio of the two diagonals' products
    close(MATCHINGS.projx(y).flip(0).diagonal(), [off_diagonal] * 2, 1e-6)


@pytest.mark.parametrize("spread", [1, 10, 60])
def test_scaling_changes_only_rows_and_columns(spread):
    logs = spread * randn(4, 12, 12)
    x = MATCHINGS.projx(logs.exp())
    close(torch.stack([x.sum(-1), x.sum(-2)]), torch.ones(2, 4, 12), 1e-13)
    change = x.log() - logs
    close(change, change[:, :1] + change[:, :, :1] - change[:, :1, :1])


def test_scaling_has_two_derivatives():
    y = randn(3, 3).exp().requires_grad_()
    assert torch.autograd.gradcheck(MATCHINGS.projx, [y])
    assert torch.autograd.gradgradcheck(MATCHINGS.projx, [y])


@KINDS
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("length", [1e-3, 1.0, 1e6])
def test_any_step_from_near_the_boundary_stays_inside(manifold, shape, dtype, length):
    x = manifold.projx((12 * randn(*shape, dtype=dtype)).exp())
    u = manifold.random_tangent(x)
    y, carried = manifold.retr_transp(x, length * u, u)
    assert manifold.check_point_on_manifold(y)
    assert (manifold.norm(y, carried) <= 1.001 * manifold.norm(x, u)).all()


@KINDS
@pytest.mark.parametrize("kind", ["constrained", "adam", "sgd"])
def test_training_towards_a_corner(manifold, shape, kind):
    corner = torch.eye(shape[-1])[: shape[-2]].expand(shape)
    x = tr.ManifoldParameter(manifold.random(*shape))
    optimizer = {
        "constrained": lambda: tr.optim.constrained(torch.optim.Adam([x], 0.05)),
        "adam": lambda: tr.optim.RiemannianAdam([x], 0.3),
        "sgd": lambda: tr.optim.RiemannianSGD([x], 0.3, 0.5),
    }[kind]()
    for _ in range(60):
        optimizer.zero_grad()
        (x * (randn(*shape).float() / 10 - corner)).sum().backward()
        optimizer.step()
    assert manifold.check_point_on_manifold(x)
    close(x, corner, 0.03)


@KINDS
def test_projx_lifts_what_is_not_positive_and_refusals(manifold, shape):
    assert manifold.check_point_on_manifold(manifold.projx(torch.eye(5) - 0.1))
    for message, call in {
        "not positive": lambda: tr.ManifoldParameter(torch.eye(3), manifold),
        "do not sum to 1": lambda: tr.ManifoldParameter(torch.ones(3, 3), manifold),
        "must have a positive entry": lambda: manifold.projx(-torch.ones(shape)),
        "NaN": lambda: manifold.projx(torch.full(shape, torch.nan)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_a_weight_whose_columns_are_the_points_reaches_a_face():
    """Its entries there are as good as at the boundary, as those of a plain point are."""
    layer, goal = torch.nn.ParameterDict({"weight": torch.rand(6, 2).double()}), randn(2, 6)
    tr.constrain(layer, "weight", SIMPLEX, dim=1)
    result = tr.minimize(lambda weight: (weight.T - goal).square().sum(), layer.weight)
    assert result.converged
    close(result.x.T, torch.stack([torch.as_tensor(nearest_on_simplex(row)) for row in goal]), 1e-7)
    near_face = torch.tensor([[1.0] + [1e-30] * 5] * 2).double()
    assert torch.equal(result.x.manifold._unresolved(near_face.T).T, SIMPLEX._unresolved(near_face))
