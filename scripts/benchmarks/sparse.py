"""LDA on Reuters word counts, against SciPy's LOBPCG and PRIMME, each with a diagonal preconditioner."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import real_data
from scipy.sparse.linalg import LinearOperator, lobpcg

import torchriemann as tr

from .dense_solves import class_means
from .harness import best_times, peak_memory, relative_error, row, speedup, table

try:
    import primme  # it builds from source, against the system's BLAS and LAPACK
except ImportError:
    primme = None

REG = 1e-2
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7)
PRIMME_SETTINGS = {
    "method": "LOBPCG_OrthoBasis",
    "block": 7,
}  # the fastest of five settings that were tried


def pencil(X, y):
    """The between-class product, the within-class one, the preconditioner, and a start."""
    n, (counts, means) = len(y), class_means(X, y)
    weights = np.sqrt(counts / n)[:, None]
    weighted, factor, transposed = weights * means, weights * (means - counts @ means / n), X.T.tocsr()
    diagonal = (X.power(2).sum(0) / n - (weighted**2).sum(0) + REG)[:, None]
    start = np.linalg.svd(factor, full_matrices=False)[2][:7].T / diagonal  # better than a random one

    def within(V):
        return transposed @ (X @ V) / n - weighted.T @ (weighted @ V) + REG * V

    return (lambda V: factor.T @ (factor @ V)), within, (lambda V: V.reshape(len(V), -1) / diagonal), start


def scipy_lda(X, y, tol):
    between, within, precondition, start = pencil(X, y)
    return lobpcg(between, start, within, precondition, tol=tol, maxiter=500)[0]


def primme_lda(X, y, tol, method, block):
    *products, start = pencil(X, y)
    A, B, M = (LinearOperator((len(start),) * 2, f, matmat=f, dtype=float) for f in products)
    options = {"method": f"PRIMME_{method}", "maxBlockSize": block}
    return np.sort(primme.eigsh(A, 7, B, OPinv=M, v0=start, which="LA", tol=tol, **options)[0])[::-1]


def at_loosest_tol(solve, known):
    """A rival gets the loosest tolerance that reaches 1e-8; ours runs at its stricter default."""
    tol = next(tol for tol in TOLERANCES if relative_error(solve(tol), known) <= 1e-8)
    return lambda: solve(tol)


def run(arguments):
    table("LDA, Reuters")
    X, y = real_data.reuters(arguments.data)
    y, known = np.unique(y, return_inverse=True)[1], real_data.KNOWN["reuters"]
    rivals = {"SciPy `lobpcg`": partial(scipy_lda, X, y)}
    if primme is not None:
        rivals["PRIMME"] = partial(primme_lda, X, y, **PRIMME_SETTINGS)
    contenders = {name: at_loosest_tol(solve, known) for name, solve in rivals.items()}
    times, results = best_times({"ours": lambda: tr.LDA(7, reg=REG).fit(X, y).eigenvalues_} | contenders)
    assert relative_error(results["ours"], known) <= 1e-8
    for name in rivals:
        speedup("7 directions, `reg=1e-2`", times, [name])
    alone = [sys.executable, "-m", __name__, str(arguments.data.resolve())]
    peak = int(subprocess.check_output(alone, cwd=Path(__file__).parents[1]))
    row("peak memory of a process that does only this", f"{peak / 1e9:.2f} GB", "", "")


if __name__ == "__main__":
    print(peak_memory(lambda: tr.LDA(7, reg=REG).fit(*real_data.reuters(Path(sys.argv[1]))))[1])
