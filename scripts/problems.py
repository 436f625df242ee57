"""Optimization problems that benchmarks, reproductions and tests share."""

import warnings

import torch

import torchriemann as tr


def spd_estimation(n):
    """The covariance estimation problem of section 5.2 of "Nyström Approximation on Manifolds"."""
    manifold, axes = tr.SPD(), torch.linalg.qr(torch.randn(2, n, n, dtype=torch.float64)).Q
    A, B = axes * (0.2 + 1.8 * torch.rand(2, 1, n, dtype=torch.float64)) @ axes.mT

    def cost(x):
        fidelity = torch.linalg.solve(x, B).trace()
        return manifold.dist2(A, x) + fidelity + fidelity**2

    return cost, tr.ManifoldParameter(torch.eye(n, dtype=torch.float64), manifold)


def eigenspace(n, p):
    """The top eigenspace of a diagonal that is uniform in [1, 20]: the cost, a start and the optimum."""
    a = 1 + 19 * torch.rand(n, 1, dtype=torch.float64)

    def cost(x):
        return -torch.dot(x.flatten(), (a * x).flatten())

    cost.diagonal = a
    return (
        cost,
        tr.ManifoldParameter(tr.Grassmann().random(n, p, dtype=a.dtype)),
        -float(a[:, 0].topk(p).values.sum()),
    )


def torch_csr(matrix):
    """The same matrix as one of SciPy's in CSR form."""
    parts = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings(action="ignore"):  # that the layout is in beta
        return torch.sparse_csr_tensor(*parts, matrix.shape, check_invariants=True)


def spd_mean():
    """The mean of twenty 10 x 10 matrices: the cost, a start and the matrices."""
    manifold = tr.SPD()
    points = manifold.random(20, 10, 10, dtype=torch.float64).detach()
    start = tr.ManifoldParameter(torch.eye(10).double(), manifold)
    return lambda x: manifold.dist2(x, points).sum(), start, points


def procrustes():
    """``|A X - B|^2`` on St(30, 10): the cost, a start, ``A`` and ``B``."""
    A, B = torch.randn(200, 30).double() * torch.linspace(1, 5, 30), torch.randn(200, 10).double()
    start = tr.ManifoldParameter(tr.Stiefel().random(30, 10, dtype=A.dtype))
    B += A @ tr.Stiefel().random(30, 10, dtype=A.dtype).detach()
    return lambda x: (A @ x - B).square().sum(), start, A, B


def completion():
    """40% of a 100 x 80 matrix of rank 4: the cost, a start, the known entries and their mask."""
    (m, n, r), manifold = (100, 80, 4), tr.FixedRank(100, 80)
    truth = torch.randn(m, r).double() * torch.tensor([1, 2, 3, 4]) @ torch.randn(r, n).double()
    mask = (torch.rand(m, n) < 0.4).double()
    observed = truth * mask

    def cost(x):
        L, R = manifold.factors(x)
        return (mask * (L @ R.T) - observed).square().sum()

    return cost, tr.ManifoldParameter(manifold.from_matrix(observed / 0.4, r), manifold), observed, mask


class Logistic:
    """Ridge logistic regression with labels of +1 and -1, whose weights lie on a sphere of ``radius``."""

    def __init__(self, X, y, radius, ridge):
        self.signed, self.radius, self.ridge = X * y[:, None], radius, ridge

    def start(self):
        return tr.ManifoldParameter(tr.Sphere().projx(self.signed.mean(0)), tr.Sphere())

    def cost(self, w, batch=slice(None)):
        w = self.radius * w
        return (
            torch.nn.functional.softplus(-(self.signed[batch] @ w), threshold=40).mean()
            + self.ridge / 2 * w @ w
        )


def motion_covariances(count=2086, n=93, classes=117):
    """Generated SPD matrices of the shape of HDM05, and their classes.

    Their logarithms vary along 300 directions of slowly decaying variance, plus white noise.
    """
    y, scales = torch.arange(count) % classes, torch.arange(1, 301, dtype=torch.float64) ** -0.7
    latent = (torch.randn(classes, 300)[y] + 0.8 * torch.randn(count, 300)) * scales
    logs = (8 * latent @ torch.randn(300, n * n).double() / n + 0.03 * torch.randn(count, n * n)).reshape(
        count, n, n
    )
    matrices = tr.linalg.expm(logs)
    return (matrices + matrices.mT) / 2, y
