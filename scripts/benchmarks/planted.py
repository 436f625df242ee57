"""Generated tables with a planted answer. Their entries fit in float32, so both dtypes pose one problem."""

import numpy as np

PIECE = 10_000


def mixed(Z, rng, condition, mean):
    """In place, give white data a covariance of a ``condition`` number that no column scaling removes."""
    d = Z.shape[1]
    left, right = (np.linalg.qr(rng.standard_normal((d, d)))[0] for _ in range(2))
    mixing = left * np.geomspace(1, condition**-0.5, d) @ right
    for start in range(0, len(Z), PIECE):
        Z[start : start + PIECE] = (Z[start : start + PIECE] @ mixing + mean).astype(np.float32)
    return Z


def two_views(rows, width, condition=1e4, mean=1.0):
    """Thirty correlations, 0.9 times the powers of 0.93."""
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((2, rows, width))
    planted = 0.9 * 0.93 ** np.arange(30)
    Y[:, :30] = planted * X[:, :30] + np.sqrt(1 - planted**2) * Y[:, :30]
    return mixed(X, rng, condition, mean), mixed(Y, rng, condition, mean)


def ten_classes(rows, width, condition=1e4, mean=1.0):
    """Nine eigenvalues, each 0.8 times the one before."""
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((rows, width)), rng.permutation(rows) % 10
    contrasts = np.linalg.qr(np.c_[np.ones(10), rng.standard_normal((10, 9))])[0][:, 1:]
    X[:, :9] += (contrasts * np.sqrt(20 * 0.8 ** np.arange(9)))[y]
    return mixed(X, rng, condition, mean), y


def in_dtype(data, dtype):
    return [part.astype(dtype, copy=False) if part.ndim == 2 else part for part in data]
