"""Sketched CCA and LDA on scikit-learn's digits, beside the exact answers."""

from sklearn.datasets import load_digits

import torchriemann as tr


def compare(title, attribute, sketched, exact):
    print(f"\n{title}, after {sketched.n_iter_} iterations")
    print(f"  {'sketched':>16}{'exact':>16}")
    for ours, theirs in zip(getattr(sketched, attribute), getattr(exact, attribute), strict=True):
        print(f"  {ours:16.10f}{theirs:16.10f}")


tr.show_config()
digits = load_digits()
sketch = {"solver": "lobpcg", "preconditioner": "sketch", "sketch_size": 400, "random_state": 0}

left, right = digits.images[:, :, :4].reshape(-1, 32), digits.images[:, :, 4:].reshape(-1, 32)
cca = tr.CCA(3, **sketch).fit(left, right)
compare("CCA of the left and right halves", "correlations_", cca, tr.CCA(3, solver="direct").fit(left, right))

train, test = slice(0, 1400), slice(1400, None)
X, y = digits.data, digits.target
lda = tr.LDA(**sketch).fit(X[train], y[train])
compare("LDA of the ten digits", "eigenvalues_", lda, tr.LDA(solver="direct").fit(X[train], y[train]))
print(f"\nHeld-out accuracy: {lda.score(X[test], y[test]):.3f}")
