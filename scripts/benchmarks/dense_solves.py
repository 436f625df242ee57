"""The NumPy baselines: the Gram matrix of centred data by SYRK, then ``eigh`` for the top pairs only."""

import numpy as np
import scipy.linalg
import scipy.sparse


def numpy_cca(X, Y, k):
    dx = X.shape[1]
    Z = np.empty((len(X), dx + Y.shape[1]))
    np.subtract(X, X.mean(0), out=Z[:, :dx])
    np.subtract(Y, Y.mean(0), out=Z[:, dx:])
    gram = Z.T @ Z
    cross = gram[:dx, dx:]
    explained = cross @ scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram[dx:, dx:]), cross.T)
    return np.sqrt(scipy.linalg.eigh(explained, gram[:dx, :dx], subset_by_index=[dx - k, dx - 1])[0][::-1])


def class_means(X, y):
    counts = np.bincount(y)
    means = scipy.sparse.csr_array((1 / counts[y], (y, np.arange(len(y))))) @ X
    return counts, means.toarray() if scipy.sparse.issparse(means) else means


def numpy_lda(X, y, k):
    (counts, means), d = class_means(X, y), X.shape[1]
    mean = counts @ means / len(y)
    Z, factor = X - mean, np.sqrt(counts)[:, None] * (means - mean)
    between = factor.T @ factor
    return scipy.linalg.eigh(between, Z.T @ Z - between, subset_by_index=[d - k, d - 1])[0][::-1]
