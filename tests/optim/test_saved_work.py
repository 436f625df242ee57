"""Solvers spend no work on what cannot help, and end where they would have."""

import platform
import subprocess
import sys
from itertools import pairwise

import problems
import pytest
import torch
from support import close, randn

import torchriemann as tr
from torchriemann.optim.inner import nystrom_preconditioner
from torchriemann.optim.solvers import lbfgs
from torchriemann.tangent import lanczos
from torchriemann.tangent.functions import FunctionObjective


def quadratic(curvatures):
    return lambda x: (curvatures * (x - 1).square()).sum(), torch.zeros_like(curvatures)


@pytest.mark.filterwarnings("ignore:minimize did not converge")
def test_the_step_after_a_refused_one_takes_no_products():
    """``step`` begins anew each time, and so solves again."""
    cost, x0, *_ = problems.completion()
    history = tr.minimize(cost, x0, tol=0, max_iter=6).history
    after_refusals = [i + 1 for i in range(1, 6) if history[i]["value"] == history[i - 1]["value"]]
    assert after_refusals and history[after_refusals[0]]["n_hvp"] == history[after_refusals[0] - 1]["n_hvp"]
    optimizer = tr.optim.TrustRegion([x0])
    close([optimizer.step(lambda: cost(x0)).item() for _ in history], [row["value"] for row in history])


def test_the_trust_region_still_converges_quadratically():
    cost, x0, *_ = problems.procrustes()
    norms = [row["grad_norm"] for row in tr.minimize(cost, x0, tol=1e-9).history]
    late = [norm / norms[0] for norm in norms if norm < 1e-3 * norms[0]]
    assert len(late) >= 3 and all(b <= max(200 * a * a, 1e-9 / norms[0]) for a, b in pairwise(late))


@pytest.mark.parametrize(
    ("outliers", "builds"),
    [([], 0), ([1e6], 1)],
    ids=["flat", "one outlier"],
)
def test_nystrom_steps_aside_where_it_cannot_help(outliers, builds):
    curvatures = torch.cat([torch.linspace(1, 1000, 3000), torch.tensor(outliers)]).double()
    plain, sketched = (
        tr.minimize(*quadratic(curvatures), tol=1e-6, preconditioner=choice) for choice in (None, "nystrom")
    )
    assert torch.equal(plain.x, sketched.x)
    assert 2 <= sketched.n_hvp - plain.n_hvp - 100 * builds <= 2 + plain.n_hvp / 25


@pytest.mark.parametrize(
    "stiff", [torch.linspace(1e3, 1e5, 60), torch.logspace(1, 6, 90)], ids=["cluster", "decay"]
)
def test_nystrom_is_used_where_it_helps(stiff):
    x = torch.zeros(3000, dtype=torch.float64, requires_grad=True)
    cost, _ = quadratic(torch.cat([stiff, torch.linspace(1, 2, 3000 - len(stiff))]).double())
    optimizer = tr.optim.TrustRegion([x], "nystrom")
    for _ in range(14):
        optimizer.step(lambda: cost(x))
    assert "eigenvectors" in optimizer.state["solver"]
    close(x, torch.ones(3000), 1e-6)


@pytest.mark.parametrize(("growth", "builds"), [(1.0, 2), (1.5, 5)], ids=["same Hessian", "changing Hessian"])
def test_a_sketch_that_finds_nothing_new_puts_off_the_next(growth, builds):
    curvatures = torch.cat([torch.logspace(6, 1, 20), torch.ones(80)]).double()
    state, generator, products = {"wasted": 0.0}, torch.Generator().manual_seed(0), 0
    for step in range(5):
        at = FunctionObjective(*quadratic(growth**step * curvatures)).start(second_order=True)
        state["wasted"] += 10
        nystrom_preconditioner.prepare(at, state, 20, generator)
        products += at.objective.n_hvp
    assert products == 2 + 20 * builds


def test_a_loose_krylov_basis_solves_equations(monkeypatch):
    monkeypatch.setattr(lanczos, "MOST_SWEPT", 500)
    curvatures = torch.logspace(0, 3, 100).double()
    at = FunctionObjective(*quadratic(curvatures)).start(second_order=True)
    process = lanczos.Lanczos(at, at.hessian, at.grad, is_loose=True).grow_to(300)
    coordinates = torch.linalg.inv(torch.from_numpy(process.core))[0].numpy() * at.grad_norm
    assert len(process._later) > 100
    close(process.combined(coordinates), -torch.ones(100), 1e-8)
    close(tr.minimize(*quadratic(curvatures), "cubic").x, torch.ones(100), 1e-7)


def test_an_idle_sketch_rests_and_returns():
    cost, x0, best = problems.eigenspace(1500, 2)
    result = tr.minimize(cost, x0, "nystrom-cubic", tol=1e-6, sketch_size=10)
    close(result.value, best, 1e-9)
    counts = [row["n_hvp"] for row in result.history]
    sketched = [step for step in range(len(counts) - 2) if counts[step + 1] - counts[step] > 2]
    assert sketched[:2] == [0, 50] and len(sketched) < 6


def test_a_sketch_of_many_of_the_dimensions_never_rests():
    result = tr.minimize(*quadratic(1 + randn(250).square()), "nystrom-cubic", tol=1e-6, sketch_size=3)
    assert all(later["n_hvp"] - row["n_hvp"] > 3 for row, later in pairwise(result.history))


def test_a_paused_solve_of_a_batch_goes_on_where_it_was():
    """The first problem has long solves. The others have many iterations, of one product each."""
    curvatures = torch.ones(5, 60).double()
    curvatures[0] = torch.logspace(0, 3, 60)
    goals = torch.tensor([[1.0]] + [[200.0]] * 4).double()

    def products(count):
        def cost(x):
            return (curvatures[:count] * (x - goals[:count]).square()).sum(-1)

        result = tr.minimize(cost, torch.zeros(count, 60).double(), tol=1e-6, batched=True, max_radius=20.0)
        assert result.converged.all()
        return result.n_hvp

    assert products(5) <= 1.1 * products(1)


@pytest.mark.parametrize("manifold", [tr.Grassmann(), tr.Stiefel(), tr.Sphere()], ids=str)
def test_a_history_that_is_carried_row_by_row_gives_the_same_run(manifold, monkeypatch):
    cost, start, _ = problems.eigenspace(40, 3)
    x0 = tr.ManifoldParameter(manifold.projx(start.detach()), manifold)
    linear, runs = randn(40, 3), []
    for length in (10**9, 1):
        monkeypatch.setattr(lbfgs, "LONG_ROW", length)
        result = tr.minimize(
            lambda x: cost(x) + (linear * x).sum(),
            x0,
            "lbfgs",
            callback=lambda result: result.iterations == 8,
            history_size=3,
        )
        runs.append([row["value"] for row in result.history])
    close(*runs)


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have other rules")
def test_large_temporaries_do_not_fault_their_pages_anew():
    """Each of the six that a product makes has 782 pages."""
    program = (
        "import resource, torch, torchriemann as tr\n"
        "d, faults = 1 + torch.rand(20000, 1).double(), []\n"
        "def hess(x, u):\n"
        "    faults.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt)\n"
        "    return 2 * d * u\n"
        "tr.minimize(lambda x: (d * x * x).sum(), tr.Grassmann().random(20000, 20, dtype=d.dtype),\n"
        "    grad=lambda x: 2 * d * x, hess=hess, callback=lambda result: result.n_hvp > 150)\n"
        "assert faults[-1] - faults[-101] < 100 * 200, faults[-1] - faults[-101]"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_a_first_call_imports_no_compiler():
    program = (
        "import sys, torch, torchriemann as tr\n"
        "tr.minimize(lambda x: x.cumsum(0).square().sum(), tr.Sphere().random(5))\n"
        "assert not {'torch._dynamo', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
