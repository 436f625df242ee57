"""The rival in every dense race: what a careful NumPy user writes.

The data is multiplied as it is stored, without a copy, and centred afterwards. Cholesky factors reduce the
problem, and ``eigh`` is asked for the top pairs only. Both functions return values and directions.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

SUMMED_ROWS = 2048


def numpy_cca(X, Y, k):
    n, x_mean, y_mean = len(X), column_means(X), column_means(Y)
    left = cholesky(centred(X.T @ X, n * np.outer(x_mean, x_mean)))
    right = cholesky(centred(Y.T @ Y, n * np.outer(y_mean, y_mean)))
    cross = solved(left, solved(right, centred(X.T @ Y, n * np.outer(x_mean, y_mean)).T).T)
    order = len(cross)
    squares, u = scipy.linalg.eigh(
        cross @ cross.T, subset_by_index=[order - k, order - 1], check_finite=False
    )
    values, u = np.sqrt(squares[::-1]), u[:, ::-1]
    return values, solved(left, u, "T"), solved(right, cross.T @ u / values, "T")


def numpy_lda(X, y, k):
    """The between-class scatter has the rank of the classes, so the eigenproblem is that small."""
    counts, means = class_means(X, y)
    roots = np.sqrt(counts)[:, None]
    factor = cholesky(centred(X.T @ X, (roots * means).T @ (roots * means)))
    between = solved(factor, (roots * (means - counts @ means / len(y))).T.astype(X.dtype))
    values, mixtures = scipy.linalg.eigh(
        between.T @ between, subset_by_index=[len(means) - k, len(means) - 1]
    )
    return values[::-1], solved(factor, between @ mixtures[:, ::-1] / np.sqrt(values[::-1]), "T")


def centred(gram, of_means):
    return np.subtract(gram, of_means, out=gram, casting="same_kind")


def cholesky(matrix):
    return scipy.linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def solved(lower, B, trans="N"):
    return scipy.linalg.solve_triangular(lower, B, trans, lower=True, check_finite=False)


def group_sums(members, X):
    """By BLAS, which is faster than ``sum``; in pieces, since a long float32 sum spoils the centring."""
    pieces = [slice(start, start + SUMMED_ROWS) for start in range(0, len(X), SUMMED_ROWS)]
    return sum((members[:, rows] @ X[rows]).astype(np.float64) for rows in pieces)


def column_means(X):
    return group_sums(np.ones((1, len(X)), X.dtype), X)[0] / len(X)


def class_means(X, y):
    counts = np.bincount(y)
    members = scipy.sparse.csr_array((np.ones(len(y), X.dtype), (y, np.arange(len(y)))))
    sums = (members @ X).toarray() if scipy.sparse.issparse(X) else group_sums(members.toarray(), X)
    return counts, sums / counts[:, None]


def numpy_values(X, second, k):
    """The rival for a pair of views, or for labelled rows."""
    return (numpy_cca if second.ndim == 2 else numpy_lda)(X, second, k)[0]


def exact_values(X, second, k):
    """What errors are measured against: the same solve, on a centred copy in float64."""
    X, second = (part - part.mean(0, np.float64) if part.ndim == 2 else part for part in (X, second))
    return numpy_values(X, second, k)
