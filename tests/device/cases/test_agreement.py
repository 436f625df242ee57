"""Every public name gives on the device what it gives on the CPU. These run on a real GPU too."""

import copy
import re
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.sparse
import sklearn
import torch
from support import close, labelled, randn, spd, two_views
from zoo import ALL_WITH_LOGARITHM, REAL_AND_COMPLEX, draw

import torchriemann as tr
from torchriemann.optim.minimize import METHODS
from torchriemann.preconditioning.kinds import KINDS

# These hold no arithmetic of their own, or are reached only through others.
WITHOUT_CASES = {
    *("Manifold", "Sketch", "Operator", "TangentOperator", "TangentSketch", "Nystrom", "Solver"),
    *(
        "Result",
        "Projection",
        "Status",
        "Check",
        "ConvergenceWarning",
        "show_config",
        "backends",
        "compile_cuda",
    ),
}


@pytest.fixture(autouse=True)
def deterministic(monkeypatch):
    """That mode refuses some operations on a GPU, and allows no others."""
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def agrees(device):
    def check(function, *arguments, tol=1e-9):
        """``function`` gets copies of the tensors and modules, and returns one tensor or several."""
        results = []
        for place in (torch.device("cpu"), device):
            torch.manual_seed(1)
            found = function(*(copy.deepcopy(argument).to(place) for argument in arguments))
            results.append([found] if isinstance(found, torch.Tensor) else list(found))
            assert {part.device for part in results[-1]} == {place}
        for expected, found in zip(*results, strict=True):
            close(found, expected, tol)

    return check


def test_every_public_name_has_a_case():
    here = Path(__file__)
    text = here.read_text() + (here.parents[2] / "zoo.py").read_text()
    used = set(re.findall(r"\w+", text)) | {solver.__name__ for solver in METHODS.values()}
    modules = tr, tr.kernels, tr.linalg, tr.manifolds, tr.nn, tr.optim, tr.sketch, tr.tangent
    names = {name for module in modules for name in module.__all__ if callable(getattr(module, name))}
    assert names - used - WITHOUT_CASES == set()


@pytest.mark.parametrize(
    ("solver", "kind"),
    [*((s, "auto") for s in ("auto", "direct", "cg", "trust-region")), *(("lobpcg", k) for k in KINDS)],
)
@pytest.mark.parametrize("form", ["tall", "wide", "sparse"])
def test_estimators(device, agrees, solver, kind, form):
    n, d, reg = (40, 90, 1.0) if form == "wide" else (300, 8, 0.0)
    options = {"solver": solver, "preconditioner": kind, "reg": reg}
    for model, (X, second) in [
        (tr.CCA(2, **options), two_views(n, d, 5)),
        (tr.LDA(**options), labelled(n, d, 3)),
    ]:
        X = X[:, [0, *range(d)]]
        if form == "sparse":
            X = scipy.sparse.csr_array(X * (X > 0))
            expected = model.fit(X, second).transform(X)
            close(model.set_params(device=device).fit(X, second).transform(X), expected, 1e-4)
        else:
            agrees(
                lambda X, y, m=model: m.fit(X, y).transform(X),
                torch.tensor(X),
                torch.tensor(second),
                tol=1e-4,
            )


def test_what_fitted_estimators_offer(agrees):
    def of_cca(X, Y, w):
        model = tr.CCA(2, shrinkage="auto").fit(X, Y, w)
        plain = tr.CCA(None).partial_fit(X[:200], Y[:200]).partial_fit(X[200:], Y[200:])
        assert (
            plain.wilks_test().pvalue[0] < 0.01
            and plain.permutation_test(X, Y, n_permutations=9).pvalue[0] < 0.2
        )
        streamed = tr.CCA(2, solver="lobpcg").fit_batches(list(zip(X.split(150), Y.split(150), strict=True)))
        searched = tr.CCACV(2, regs=3, cv=3).fit(X, Y)
        results = model.predict(X), model.x_loadings_, model.component_correlations(X, Y)
        return (
            *results,
            model.inverse_transform(model.transform(X)),
            streamed.correlations_,
            searched.x_weights_,
        )

    def of_lda(X, y, w):
        model, searched = tr.LDA(1, shrinkage=0.1).fit(X, y, w), tr.LDACV(regs=3, cv=3).fit(X, y)
        return (
            model.predict_proba(X),
            model.predict(X),
            model.coef_,
            model.explained_variance_ratio_,
            searched.scalings_,
        )

    agrees(of_cca, *map(torch.tensor, two_views(400, 8, 5)), randn(400).abs(), tol=1e-6)
    agrees(of_lda, *map(torch.tensor, labelled(400, 8, 3)), randn(400).abs(), tol=1e-6)


def test_scores_go_into_data_frames(device):
    X, y = (torch.tensor(part, device=device) for part in labelled(100, 5, 3))
    points = tr.Sphere().projx(X + 5)
    for model, data in [
        (tr.LDA(), (X, y)),
        (tr.LDACV(regs=2), (X, y)),
        (tr.CCA(2), (X[:, :3], X[:, 3:])),
        (tr.PGA(2, tr.Sphere()), (points,)),
    ]:
        expected = model.fit(*data).transform(data[0])
        with sklearn.config_context(transform_output="pandas"):
            assert isinstance(model.transform(data[0]), pandas.DataFrame)
        close(model.set_output(transform="pandas").transform(data[0]).to_numpy(), expected)
        together = model.fit_transform(*data)
        close((together[0] if isinstance(together, tuple) else together).to_numpy(), expected)


@pytest.mark.parametrize(
    "kind", ["CountSketch", "SparseSign", "SRHT", "Gaussian", "KhatriRao", "TensorSketch"]
)
def test_sketches(agrees, kind):
    def run(X):
        S = getattr(tr.sketch, kind)(9, 36)
        return (
            S @ X.requires_grad_(),
            *torch.autograd.grad((S @ X).square().sum(), X),
            S.to_dense(device=X.device),
        )

    agrees(run, randn(36, 3))


def test_kernels(agrees):
    def run(A, index):
        kernels, K = tr.kernels, tr.kernels.khatri_rao(A.requires_grad_(), A)
        results = [
            kernels.gram_matmul(K, A[0]),
            *kernels.cross_gram_matmul(K, K, A[0], A[1]),
            kernels.sampled_entries(K, A, index, index),
            kernels.count_sketch_transpose(kernels.count_sketch(A, index, A[:, 0], 3), index, A[:, 1]),
            kernels.khatri_rao_rmatmul([A, A], kernels.khatri_rao_matmul([A, A], A[0])),
            kernels.mttkrp(K[:, 0].reshape(6, 6), [A, A], 0),
        ]
        return *results, *torch.autograd.grad(sum(part.square().sum() for part in results), A)

    agrees(run, randn(6, 3), torch.arange(6) % 3)


def test_operators_and_matrix_functions(agrees):
    def run(A, Z, v):
        linalg, basis = tr.linalg, torch.linalg.qr(Z[:5, :2]).Q
        operators = [
            linalg.MatrixOperator(A),
            linalg.DiagonalOperator(A.diagonal()),
            linalg.LowRankOperator(basis, A.diagonal()[:2], 1.0),
            linalg.FunctionOperator(5, lambda V: A @ V),
            linalg.GramOperator(Z),
            tr.sketch.preconditioner(Z),
        ]
        functions = linalg.logm(A), linalg.expm(A), linalg.sqrtm(A), linalg.powm(A, 0.3), linalg.msign(Z)
        return *functions, *(operator.solve(v) + operator @ v for operator in operators)

    agrees(run, spd(5), randn(400, 5), randn(5), tol=1e-6)


def test_more_matrices_than_one_eigh_takes(agrees):
    factors = randn(2, 20_000, 2, 2)
    agrees(lambda A: [tr.linalg.logm(A), torch.vmap(tr.linalg.sqrtm)(A)], factors @ factors.mT + torch.eye(2))
    rotations = tr.SpecialOrthogonal()
    agrees(rotations.projx, factors + 1e-3, tol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_solvers(agrees, method):
    def run(A, Z):
        start = tr.GeneralizedStiefel.from_data(Z).random(6, 2, dtype=A.dtype, device=A.device)
        x, free = tr.ManifoldParameter(start), torch.nn.Parameter(A[0].clone())
        METHODS[method]([x, free]).step(lambda: (x * (A @ x)).sum() + free.square().sum())
        return free, tr.minimize(
            lambda x: (x * (A @ x)).sum(), x, method, callback=lambda r: r.iterations == 4
        ).x

    agrees(run, spd(6), randn(400, 6), tol=1e-7)


@pytest.mark.parametrize("method", ["trust-region", "cg", "lbfgs"])
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_solvers_converge_in_float32_at_any_scale(agrees, method, scale):
    def run(A):
        result = tr.minimize(
            lambda x: scale * (x @ A @ x), tr.ManifoldParameter(A[0] / A[0].norm(), tr.Sphere()), method
        )
        assert result.converged
        return result.x

    agrees(run, spd(8, dtype=torch.float32), tol=1e-2)


@pytest.mark.parametrize("shape", [(6, 5, 4), (3, 4, 2, 5)])
def test_a_cp_decomposition(agrees, shape):
    manifold = tr.CP(shape)

    def run(data, x):
        start = tr.ManifoldParameter(x, manifold)
        return tr.minimize(manifold.least_squares(data), start, callback=lambda r: r.iterations == 4).x

    agrees(run, randn(*shape), randn(sum(shape), 2), tol=1e-7)


@pytest.mark.parametrize("method", ["trust-region", "cg", "lbfgs"])
def test_a_batch_of_problems(agrees, method):
    def run(A):
        start = tr.ManifoldParameter(tr.Sphere().projx(A[:, 0]), tr.Sphere())
        result = tr.minimize(lambda x: (x[:, None] @ A @ x[..., None]).flatten(), start, method, batched=True)
        assert isinstance(result, tr.BatchResult) and result.converged.all()
        return result.x, result.value

    agrees(run, torch.stack([spd(4) for _ in range(3)]), tol=1e-6)


@pytest.mark.parametrize("name", REAL_AND_COMPLEX)
def test_manifolds_and_minibatch_optimizers(agrees, name):
    def run(manifold, start):
        assert tr.check_manifold(manifold, start).passed
        x, plain = tr.ManifoldParameter(start.clone(), manifold), torch.nn.Parameter(start.clone())
        for optimizer in (tr.optim.RiemannianAdam([x, plain]), tr.optim.RiemannianSGD([x, plain], 0.01, 0.5)):
            (x * plain).real.sum().backward()
            optimizer.step()
        return manifold.frechet_mean(torch.stack([x, start])) if name in ALL_WITH_LOGARITHM else x

    agrees(run, *draw(name, torch.float64), tol=1e-7)


@pytest.mark.parametrize("name", REAL_AND_COMPLEX)
def test_constraints_under_torchs_optimizers(agrees, name):
    def run(manifold, start):
        module = torch.nn.ParameterDict({"x": start.as_subclass(torch.Tensor)})
        tr.constrain(module, "x", manifold, dim=0 if start.ndim == 2 else None)
        optimizer = tr.optim.constrained(torch.optim.AdamW(module.parameters(), 0.02), module)
        for _ in range(2):
            module.x.sin().real.sum().backward()
            optimizer.step()
        assert tr.check_model(module)
        return tr.project_(module).x

    agrees(run, *draw(name, torch.float64), tol=1e-7)


def test_large_and_many_constrained_weights(agrees):
    def run(model, grad):
        tr.constrain(model[0], "weight", tr.Sphere(), dim=1)
        tr.constrain(model[1], "weight", tr.Stiefel(), dim=None)
        weights = [layer.weight for layer in model]
        for make in (tr.optim.RiemannianMuon, tr.optim.RiemannianAdam, torch.optim.Adam):
            for p in weights:
                p.grad = grad[: p.numel()].view_as(p)
            tr.optim.constrained(make(weights, 0.01)).step()
        return weights

    model = torch.nn.ModuleList([torch.nn.Linear(300, 250), torch.nn.Bilinear(3, 3, 40)]).double()
    agrees(run, model, randn(75_000), tol=1e-7)


def test_a_network_from_signals(agrees):
    def run(layers, x):
        out = layers(x)
        return out, *torch.autograd.grad(out.sin().sum(), layers.parameters()), layers[1].running_mean

    agrees(run, torch.nn.Sequential(tr.nn.Covariance(), tr.nn.SPDBatchNorm(3)).double(), randn(6, 3, 20))


def test_nystrom_sgd_through_two_windows(agrees):
    def run(A):
        x = tr.ManifoldParameter(A[0] / A[0].norm(), tr.Sphere())
        optimizer = tr.optim.NystromSGD([x], sketch_size=3)
        for step in range(45):
            optimizer.step(lambda step=step: x @ A @ x + A[step % 8] @ x * (-1) ** step)
        assert optimizer.state["solver"]["damping"] < 1
        return x

    agrees(run, spd(8), tol=1e-7)


def test_layers_and_losses(agrees):
    layers = torch.nn.Sequential(
        tr.nn.BiMap(4, 3),
        tr.nn.ReEig(),
        tr.nn.LogEig(True),
        tr.nn.LowRankLinear(6, 4, 2),
        tr.nn.OrthogonalLinear(4, 2),
    )

    def run(layers, x, labels):
        features = layers(x)
        loss = tr.nn.cca_loss(features, x[:, 0]) + tr.nn.lda_loss(features, labels)
        loss = loss + tr.nn.CCALoss()(features, x[:, 1]) + tr.nn.LDALoss()(features, 1 - labels)
        return loss, *torch.autograd.grad(loss, [next(layers.parameters())])

    agrees(run, layers.double(), torch.stack([spd(4) for _ in range(12)]), torch.arange(12) % 2, tol=1e-7)


@pytest.mark.parametrize("kind", ["haar", "coordinate"])
def test_tangent_operators(agrees, kind):
    def run(manifold, points):
        x, tangent = tr.ManifoldParameter(points[0].clone(), manifold), tr.tangent

        def cost(x):
            return manifold.dist2(x, points).square().sum()

        assert tr.check_gradient(cost, x).passed and tr.check_hessian(cost, x).passed
        N = tangent.nystrom(tangent.covariance(x, points), sketch=tangent.sketch(x, 6, kind))
        doubled = tangent.operator(lambda u: 2 * u, x)
        for _ in range(2):
            tr.optim.TrustRegion([x], "nystrom", 2).step(lambda: cost(x))
        return N.pinv(x), doubled(x), tangent.hessian(cost, x)(x)

    agrees(run, *draw("log-euclidean", torch.float64, (9,)), tol=1e-6)


@pytest.mark.parametrize("solver", ["exact", "nystrom"])
@pytest.mark.parametrize("name", ["affine-invariant", "log-euclidean", "sphere", "euclidean"])
def test_pga(agrees, name, solver):
    def run(manifold, points):
        scores = tr.PGA(0.8, manifold, solver=solver).fit_transform(points)
        assert np.isfinite(float(tr.hotelling(scores[:20], scores[20:]).statistic))
        return scores

    manifold, points = draw(name, torch.float64, (40,))
    agrees(run, manifold, points.abs() if name == "sphere" else points, tol=1e-5)


@pytest.mark.parametrize(("width", "noise"), [(3, 0), (20, 0), (3, 0.01)])
def test_sampled_manifolds(agrees, width, noise):
    def run(points):
        manifold = tr.SampledManifold(points, values=points[:, 0])
        return tr.minimize(manifold.cost, tr.ManifoldParameter(manifold.random(width)), tol=1e-2).x

    points = tr.Sphere().projx(randn(1500, 3)) + noise * randn(1500, 3)
    agrees(run, points @ torch.linalg.qr(randn(width, 3)).Q.T, tol=1e-5)
