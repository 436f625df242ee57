"""Generated data and dense answers that share no code with the package."""

import numpy as np
import pytest
import scipy.linalg
import torch


def slow_for(values, *slow):
    """Parameters of which some belong to the slow set."""
    return [pytest.param(value, marks=pytest.mark.slow) if value in slow else value for value in values]


def randn(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


def spd(size, condition=10.0, dtype=torch.float64):
    basis = torch.linalg.qr(randn(size, size)).Q
    matrix = basis * torch.logspace(0, np.log10(condition), size, dtype=torch.float64) @ basis.T
    return ((matrix + matrix.T) / 2).to(dtype)


def _as_array(values):
    if torch.is_tensor(values):
        values = values.detach().cpu()
        return (values.cdouble() if values.is_complex() else values.double()).numpy(force=True)
    return np.asarray(values, complex if np.iscomplexobj(values) else float)


def close(actual, expected, tol=1e-10):
    """Finite, and equal up to ``tol`` times the largest expected entry.

    A NaN would pass against another NaN, and one infinity would make the tolerance infinite. A test
    that expects either says so with ``isnan`` or ``isinf``.
    """
    actual, expected = _as_array(actual), _as_array(expected)
    assert actual.shape == expected.shape
    assert np.isfinite(expected).all(), "the expected value holds NaN or infinity"
    assert np.isfinite(actual).all(), "the actual value holds NaN or infinity"
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * (np.abs(expected).max(initial=0) or 1))


def two_views(n=1500, dx=24, dy=17, seed=0):
    rng = np.random.default_rng(seed)
    shared = rng.standard_normal((n, 4)) * [3, 1.5, 0.8, 0.5]
    views = [rng.standard_normal((n, d)) + np.pad(shared, ((0, 0), (0, d - 4))) for d in (dx, dy)]
    return [Z @ (np.eye(Z.shape[1]) + rng.standard_normal((Z.shape[1],) * 2) / 8) + 1 for Z in views]


def labelled(n=1500, d=24, classes=5, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(n) % (classes + 1) % classes)
    X = rng.standard_normal((n, d)) + rng.standard_normal((classes, d))[y] / 2
    return X @ (np.eye(d) + rng.standard_normal((d, d)) / (2 * d**0.5)) + 1, y


def whitener(Z, reg, divisor, cutoff=1e-11):
    """By the SVD of the data, so that no Gram matrix squares its condition number."""
    Z = np.vstack([Z / divisor**0.5, reg**0.5 * np.eye(Z.shape[1])]) if reg else Z / divisor**0.5
    norms = np.linalg.norm(Z, axis=0)
    norms[norms == 0] = 1
    _, values, right = scipy.linalg.svd(np.linalg.qr(Z / norms, mode="r"), full_matrices=False)
    kept = values > cutoff * values[0]
    return right[kept].T / values[kept] / norms[:, None]


def _centred(Z):
    Z = np.asarray(Z, float) - np.asarray(Z[0], float)
    return Z - Z.mean(0)


def dense_cca(X, Y, reg=(0.0, 0.0), center=True):
    views = [_centred(Z) if center else Z for Z in (X, Y)]
    U, V = (Z @ whitener(Z, r, len(Z) - 1) for Z, r in zip(views, reg, strict=True))
    return scipy.linalg.svdvals(U.T @ V / (len(U) - 1))


def dense_lda(X, y, reg=0.0):
    X = _centred(X)
    _, y, counts = np.unique(y, return_inverse=True, return_counts=True)
    means = np.array([X[y == c].mean(0) for c in range(len(counts))])
    between = np.sqrt(counts / len(X))[:, None] * means @ whitener(X - means[y], reg, len(X))
    return (scipy.linalg.svdvals(between) ** 2)[: len(counts) - 1]
