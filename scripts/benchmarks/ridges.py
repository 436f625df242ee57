"""CCACV and LDACV, against scikit-learn's grid search over our own CCA and LDA."""

import numpy as np
import real_data
from sklearn.model_selection import GridSearchCV

import torchriemann as tr

from .harness import best_times, speedup, table

FOLDS = 5
# The plain fits' scores are good to about the square root of their default ``tol``.
SAME_SCORE = 1e-6


def wide_views(height=500, width=5000, signals=10):
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((height, signals)) * np.linspace(0.3, 0.1, signals)
    return [
        shared @ rng.standard_normal((signals, width)) + rng.standard_normal((height, width)) for _ in "XY"
    ]


def race(work, ours, plain, data):
    """The grid search runs once: it makes a fit for each ridge and fold."""
    search = GridSearchCV(plain, {"reg": list(ours.regs)}, cv=FOLDS, error_score="raise")
    times = best_times({"ours": lambda: ours.fit(*data)}, rounds=2)[0]
    times |= best_times({"`GridSearchCV`": lambda: search.fit(*data)}, rounds=1)[0]
    expected = np.array([search.cv_results_[f"split{fold}_test_score"] for fold in range(FOLDS)]).T
    difference = np.abs(ours.fold_scores_ - expected).max()
    assert difference <= SAME_SCORE and ours.reg_ == search.best_params_["reg"]
    speedup(work, times, ["`GridSearchCV`"], note=f", scores within {difference:.0e}")


def run(arguments):
    table("Choosing among 20 ridges by five folds")
    Z, y = real_data.fashion_mnist(arguments.fashion)
    regs = np.logspace(-6, 1, 20)
    race("CCA, Fashion-MNIST, 10 pairs", tr.CCACV(10, regs=regs, cv=FOLDS), tr.CCA(10), real_data.halves(Z))
    race("LDA, Fashion-MNIST", tr.LDACV(regs=regs, cv=FOLDS), tr.LDA(), (Z, y))
    regs = np.logspace(-1, 4, 20)
    race("CCA, 500 x (5,000 + 5,000), 10 pairs", tr.CCACV(10, regs=regs, cv=FOLDS), tr.CCA(10), wide_views())
    regs = np.logspace(-2.5, 1, 20)
    race("LDA, Reuters", tr.LDACV(regs=regs, cv=FOLDS), tr.LDA(), real_data.reuters(arguments.data))
