"""
Choosing the ridge for 40 mice
==============================

Relates the expression of 120 genes in the livers of 40 mice to 21 fatty acids. With more genes than mice, CCA
can match any combination of the acids perfectly, so it needs a ridge. :class:`~torchriemann.CCACV` chooses
the one at which held-out mice correlate best.

Data: nutrimouse, by Martin et al. (2007). It does not ship here. Take ``gene.csv`` and ``lipid.csv`` from
``mvlearn/datasets/nutrimouse`` in the GitHub repository ``mvlearn/mvlearn``, and save them as
``data/nutrimouse_gene.csv`` and ``data/nutrimouse_lipid.csv``. ``TORCHRIEMANN_DATA`` can name another folder.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import KFold, RepeatedKFold, cross_val_score

import torchriemann as tr

folder = Path(os.environ.get("TORCHRIEMANN_DATA") or "data")
files = [folder / f"nutrimouse_{view}.csv" for view in ("gene", "lipid")]
if not all(file.exists() for file in files):
    raise SystemExit(f"This needs {files[0]} and {files[1]}. The top of the script says where to get them.")
genes, acids = (np.loadtxt(file, delimiter=",", skiprows=1) for file in files)

# %%
# By default the search follows one path, on which each view's ridge is in proportion to its own variances.
# Eight held-out mice give a noisy correlation, so the five folds are drawn four times.

PAIRS = 3
folds = RepeatedKFold(n_splits=5, n_repeats=4, random_state=0)
path = tr.CCACV(PAIRS, cv=folds).fit(genes, acids)
on_fitted = [tr.CCA(PAIRS, reg=reg).fit(genes, acids).score(genes, acids) for reg in path.regs_]

# %%
# The views need not want their ridges in step. A list of pairs tries every combination, and still costs one
# factorisation for each view and fold.

gene_ridges, acid_ridges = np.logspace(-4, 0, 9), np.logspace(-4, 2, 7)
pairs = [(for_genes, for_acids) for for_acids in acid_ridges for for_genes in gene_ridges]
grid = tr.CCACV(PAIRS, regs=pairs, cv=folds).fit(genes, acids)
for name, search in {"path": path, "grid": grid}.items():
    print(f"{name}: ridges {search.reg_[0]:.3g} and {search.reg_[1]:.3g} score {search.cv_scores_.max():.3f}")

# %%
# The best of many scores is a little too good. A fair figure repeats the whole search without the mice that
# it is scored on. The baseline is a ridge so heavy that CCA becomes partial least squares, which has nothing
# to choose.

shuffled = KFold(5, shuffle=True, random_state=1)
chosen = cross_val_score(tr.CCACV(PAIRS, cv=shuffled), genes, acids, cv=shuffled).mean()
baseline = cross_val_score(tr.CCA(PAIRS, reg=1e6), genes, acids, cv=shuffled).mean()
print(f"on unseen mice: {chosen:.3f} with the chosen ridge, and {baseline:.3f} by partial least squares")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.9), layout="constrained")
ridges = path.regs_[:, 0]
left.semilogx(ridges, on_fitted, ".-", color="C1", label="on the mice that were fitted")
left.semilogx(ridges, path.cv_scores_, ".-", color="C0", label="on held-out mice")
quartiles = np.quantile(path.fold_scores_, [0.25, 0.75], axis=1)
left.fill_between(ridges, *quartiles, color="C0", alpha=0.2, linewidth=0, label="middle half of the folds")
left.axvline(path.reg_[0], color="k", linestyle=":", label="chosen")
left.set(xlabel="ridge of the genes", ylabel=f"mean correlation of {PAIRS} pairs", title="The default path")
left.set_ylim(0.45, 1.02)
left.legend(loc="lower left", framealpha=1)

table = grid.cv_scores_.reshape(len(acid_ridges), len(gene_ridges))
figure.colorbar(right.contourf(gene_ridges, acid_ridges, table, 12), label="on held-out mice")
right.set(xscale="log", yscale="log", xlim=gene_ridges[[0, -1]], ylim=acid_ridges[[0, -1]])
right.plot(*path.regs_.T, "k--", linewidth=1, label="default path")
right.plot(*grid.reg_, "k*", markersize=11, label="chosen")
right.set(xlabel="ridge of the genes", ylabel="ridge of the fatty acids", title="A ridge for each view")
right.legend(loc="upper left")
plt.show()
