"""The ellipsoid and the generalized Stiefel manifold, under a metric that differs from B."""

import copy
import io

import geoopt
import pytest
import scipy.linalg
import torch
from support import close, randn, spd

import torchriemann as tr
from torchriemann.tangent.functions import FunctionObjective

D = 6
KINDS = [(tr.Ellipsoid, (D,)), (tr.GeneralizedStiefel, (D, 3))]


def tangent_basis(B, x):
    """The null space of the constraint's Jacobian, which owes nothing to the manifold's own code."""

    def constraint(flat):
        X = flat.reshape(len(B), -1)
        return (X.T @ B @ X).flatten()

    return torch.tensor(scipy.linalg.null_space(torch.func.jacrev(constraint)(x.flatten()), rcond=1e-10))


def hessian_condition(cost, points):
    """Of the Riemannian Hessian, in a basis that is orthonormal in the metric."""
    at = FunctionObjective(cost, points).evaluate([p.detach() for p in points], second_order=True)
    assert at.grad_norm < 1e-8
    basis = torch.block_diag(*(tangent_basis(p.manifold.B.to_dense(), p.detach()) for p in points))
    M = torch.block_diag(*(p.manifold.metric.to_dense() for p in points))
    image = torch.stack([at.hessian(u) for u in basis.T], dim=1)
    values = scipy.linalg.eigvalsh(basis.T @ M @ image, basis.T @ M @ basis)
    assert values[0] > 0
    return values[-1] / values[0]


def relative_condition(A, M):
    values = scipy.linalg.eigvalsh(A, M)
    return values[-1] / values[0]


@pytest.mark.parametrize(("kind", "shape"), KINDS)
@pytest.mark.parametrize("natural", [False, True])
def test_gradient_and_hessian_against_autograd(kind, shape, natural):
    B, A, c = spd(D), spd(D), randn(*shape)
    M = B if natural else spd(D, 30)
    manifold = kind(B, None if natural else M)
    x = manifold.random(*shape).detach()
    u = manifold.random_tangent(x)

    def cost(x):
        return (x * (A @ x)).sum() + (c * x).sin().sum()

    def field(x):
        """The M-orthogonal projection of M^-1 egrad, from the constraint's Jacobian alone."""
        return project(x, torch.linalg.solve(M, torch.func.grad(cost)(x)))

    def project(x, v):
        k = x.numel() // D
        upper = torch.triu_indices(k, k)
        J = torch.func.jacrev(lambda y: (y.reshape(D, k).T @ B @ y.reshape(D, k))[*upper])(x.flatten())
        normals = torch.kron(M.inverse().contiguous(), torch.eye(k).double()) @ J.T
        return v - (normals @ (J @ normals).inverse() @ J @ v.flatten()).reshape(shape)

    egrad, ehess = torch.func.jvp(torch.func.grad(cost), (x,), (u,))
    grad, derivative = torch.func.jvp(field, (x,), (u,))
    close(manifold.egrad2rgrad(x, egrad), grad)
    close(manifold.proju(x, c), project(x, c))
    close(manifold.ehess2rhess(x, egrad, ehess, u), project(x, derivative))
    assert manifold.tangent_dim(x) == tangent_basis(B, x).shape[1]


def test_the_ellipsoids_transport_is_the_differentiated_retraction():
    manifold = tr.Ellipsoid(spd(D), spd(D))
    x = manifold.random(D).detach()
    u, v = manifold.random_tangent(x), manifold.random_tangent(x)
    y, derivative = torch.func.jvp(lambda u: manifold.retr(x, u), (u,), (v,))
    close(manifold.transp(x, y, v), derivative)


@pytest.mark.parametrize("seed", range(5))
def test_theorem_5(seed):
    torch.manual_seed(seed)
    X, Y = randn(60, 5) @ spd(5), randn(60, 4) @ spd(4)
    Y[:, 0] += X[:, 0]
    Bs, Ms = [X.T @ X, Y.T @ Y], [100 * spd(5), 100 * spd(4)]
    Ms = Bs if seed == 0 else Ms
    roots = [torch.linalg.cholesky(B).inverse().T for B in Bs]
    left, values, right = torch.linalg.svd(roots[0].T @ X.T @ Y @ roots[1])
    best = roots[0] @ left[:, 0], roots[1] @ right[0]
    points = [tr.ManifoldParameter(x, tr.Ellipsoid(B, M)) for x, B, M in zip(best, Bs, Ms, strict=True)]
    found = hessian_condition(lambda u, v: -(X @ u) @ (Y @ v), points)
    kappa = relative_condition(torch.block_diag(*Bs), torch.block_diag(*Ms))
    assert found <= 2 * values[0] / (values[0] - values[1]) * kappa
    if seed == 0:
        close(found, (values[0] + values[1]) / (values[0] - values[1]))


@pytest.mark.parametrize("seed", range(5))
def test_theorem_7(seed):
    torch.manual_seed(seed)
    factor, B = randn(3, D), spd(D, 100)
    M = B if seed == 0 else spd(D)
    values, vectors = scipy.linalg.eigh(factor.T @ factor, B)
    point = tr.ManifoldParameter(torch.tensor(vectors[:, -1]), tr.Ellipsoid(B, M))
    found = hessian_condition(lambda w: -(factor @ w).square().sum() / 2, [point])
    bound = values[-1] / (values[-1] - values[-2]) * relative_condition(B, M)
    assert found <= bound * (1 + 1e-9)
    if seed == 0:
        close(found, bound)


@pytest.mark.parametrize(("kind", "shape"), KINDS)
@pytest.mark.parametrize("sparse", [False, True])
def test_from_data(kind, shape, sparse):
    Z, A = randn(900, D).relu() @ spd(D, 100), spd(D)
    manifold = kind.from_data(Z.to_sparse_csr() if sparse else Z, reg=0.5, sketch_size=200)
    B = Z.T @ Z + 0.5 * torch.eye(D)
    close(manifold.B.to_dense(), B)
    assert 1.001 < relative_condition(B, manifold.metric.to_dense()) < 3
    result = tr.minimize(lambda x: -(x * (A @ x)).sum(), tr.ManifoldParameter(manifold.random(*shape)))
    close(result.value, -scipy.linalg.eigvalsh(A, B)[-result.x.numel() // D :].sum())


@pytest.mark.parametrize(("kind", "shape"), KINDS)
def test_geoopt_optimizers_run_on_it(kind, shape):
    manifold, A = kind(spd(D, 3), spd(D, 3)), spd(D, 3)
    x = tr.ManifoldParameter(manifold.random(*shape))
    optimizer = geoopt.optim.RiemannianSGD([x], lr=0.1, momentum=0.7)
    for _ in range(250):
        optimizer.zero_grad()
        loss = (x * (A @ x)).sum()
        loss.backward()
        optimizer.step()
    close(loss, scipy.linalg.eigvalsh(A, manifold.B.to_dense())[: x.numel() // D].sum(), 1e-6)


def test_parameters_survive_copying_and_a_default_load():
    manifold = tr.Ellipsoid.from_data(randn(400, D), sketch_size=50)
    x = tr.ManifoldParameter(manifold.random(D))
    file = io.BytesIO()
    torch.save(x, file)
    file.seek(0)
    for other in (torch.load(file), copy.deepcopy(x)):
        assert (
            isinstance(other, tr.ManifoldParameter) and other.requires_grad and other.manifold is not manifold
        )
        close(other.manifold.egrad2rgrad(other, x.cos()), manifold.egrad2rgrad(x, x.cos()))


def test_errors():
    B = spd(D)
    for message, call in {
        r"not on the Ellipsoid.*projx": lambda: tr.ManifoldParameter(9 * randn(D), tr.Ellipsoid(B)),
        "wrong shape": lambda: tr.ManifoldParameter(randn(D + 1), tr.Ellipsoid(B)),
        "NaN": lambda: tr.ManifoldParameter(randn(D) / 0, tr.Ellipsoid(B)),
        "B must be positive definite": lambda: tr.Ellipsoid(-B),
        "metric must have the shape": lambda: tr.Ellipsoid(B, spd(2)),
        "FunctionOperator": lambda: tr.Ellipsoid(lambda v: v),
        "non-zero": lambda: tr.Ellipsoid(B).projx(0 * B[0]),
        "independent columns": lambda: tr.GeneralizedStiefel(B).projx(B[:, [0, 0]]),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
