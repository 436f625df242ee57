"""Deep CCA on two views of handwritten digits: Fourier against Karhunen-Loeve coefficients.

Data: R. Duin's Multiple Features (UCI, CC BY 4.0), as mfeat.npz in the folder given by --data.
Without --data, the left and right halves of scikit-learn's digits stand in.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits

import torchriemann as tr


def load(folder):
    if folder is None:
        images = load_digits().images
        return images[:, :, :4].reshape(-1, 32), images[:, :, 4:].reshape(-1, 32)
    views = np.load(folder / "mfeat.npz")
    return views["fou"], views["kar"]


def main(data=None, epochs=60, k=8):
    torch.manual_seed(0)
    views = [torch.tensor((view - view.mean(0)) / view.std()).float() for view in load(data)]
    test, train = torch.randperm(len(views[0])).tensor_split([400])
    networks = torch.nn.ModuleList(
        torch.nn.Sequential(
            torch.nn.Linear(view.shape[1], 128), torch.nn.ReLU(), tr.nn.OrthogonalLinear(128, k)
        )
        for view in views
    )
    optimizer, loss = tr.optim.RiemannianAdam(networks.parameters(), lr=5e-3), tr.nn.CCALoss()
    for _ in range(epochs):
        for batch in train[torch.randperm(len(train))].tensor_split(4):
            optimizer.zero_grad()
            loss(*(network(view[batch]) for network, view in zip(networks, views, strict=True))).backward()
            optimizer.step()
    learned = [network(view) for network, view in zip(networks, views, strict=True)]
    linear, deep = (
        tr.CCA(k, reg=1e-4).fit(X[train], Y[train]).score(X[test], Y[test]) for X, Y in (views, learned)
    )
    print(f"held-out mean correlation: linear {linear:.3f}, deep {deep:.3f}")
    return linear, deep


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    main(parser.parse_args().data)
