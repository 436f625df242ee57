"""Default CCA and LDA against scikit-learn and cca-zoo: on Fashion-MNIST, and on a few rows."""

import numpy as np
import real_data
from cca_zoo import linear as zoo
from sklearn import cross_decomposition
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import torchriemann as tr

from .dense_solves import exact_values
from .harness import best_times, relative_error, row, speedup, table


def cca(work, X, Y, is_small):
    exact = exact_values(X, Y, 1)
    peers = {
        "cca-zoo CCA": lambda: zoo.CCA(1).fit([X, Y]).weights_,
        "cca-zoo MCCA": lambda: zoo.MCCA(1, pca=False).fit([X, Y]).weights_,
    }
    times, results = best_times(
        {"ours": lambda: tr.CCA().fit(X, Y).correlations_} | peers, 5 if is_small else 3
    )
    for name in peers:
        u, v = (view @ w[:, 0] for view, w in zip((X, Y), results[name], strict=True))
        assert relative_error(abs(np.corrcoef(u, v)[0, 1]), exact) < 1e-3  # MCCA adds a ridge
    speedup(work, times, peers, note=f", error {relative_error(results['ours'], exact):.0e}")
    # scikit-learn's CCA iterates to a loose tolerance. On large data it is far behind even so, and runs once.
    times |= best_times({"scikit-learn": lambda: cross_decomposition.CCA(1).fit(X, Y)}, rounds=1)[0]
    speedup(work, times, ["scikit-learn"])


def lda(Z, y):
    peers = {
        f"scikit-learn `{solver}`": lambda solver=solver: LinearDiscriminantAnalysis(solver=solver).fit(Z, y)
        for solver in ("eigen", "lsqr")
    }
    times, fits = best_times({"ours": lambda: tr.LDA().fit(Z, y)} | peers)
    times |= best_times({"scikit-learn `svd`": lambda: LinearDiscriminantAnalysis().fit(Z, y)}, rounds=1)[0]
    note = f", error {relative_error(fits['ours'].eigenvalues_, exact_values(Z, y, 9)):.0e}"
    speedup("LDA, 9 directions", times, ["scikit-learn `eigen`", "scikit-learn `svd`"], note=note)
    speedup("LDA, against a solver that finds no directions", times, ["scikit-learn `lsqr`"])

    models = {"ours": fits["ours"], "scikit-learn": fits["scikit-learn `eigen`"]}
    for work, rows in (("`predict`, one row", Z[:1]), ("`predict`, 60,000 rows", Z)):
        contenders = {
            name: lambda model=model, rows=rows: model.predict(rows) for name, model in models.items()
        }
        times, labels = best_times(contenders, rounds=5)
        assert (labels["ours"] == labels["scikit-learn"]).all()
        speedup(work, times, ["scikit-learn"])


def run(arguments):
    table("CCA and LDA against other libraries, Fashion-MNIST")
    Z, y = real_data.fashion_mnist(arguments.fashion)
    X, Y = real_data.halves(Z)
    cca("CCA, top pair", X, Y, is_small=False)
    few = np.random.default_rng(0).standard_normal((2, 250, 8))
    cca("CCA, generated 250 x (8 + 8)", few[0], few[0] + few[1], is_small=True)
    lda(Z, y)

    passes, exact = [], exact_values(X, Y, 1)
    for seed in range(5):
        model = tr.CCA(solver="lobpcg", sketch_size=4000, random_state=seed).fit(X, Y)
        passes.append(next(h["passes"] for h in model.history_ if relative_error(h["value"], exact) <= 1e-10))
    work = "passes to 1e-10, top pair, sketch of 4,000, set-up included"
    row(work, f"{min(passes):.0f} to {max(passes):.0f}", "5 seeds", f"{max(passes):.0f}")
