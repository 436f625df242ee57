"""An SPD network that tells four stimuli apart from covariances of brain recordings.

Data: the MNE sample recordings, as erp_cov.npz in the folder given by --data. Their eigenvalues are near
1e-26, which no layer minds. Without --data, generated covariances of that scale stand in.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import torchriemann as tr


def load(folder):
    if folder is None:
        y = torch.arange(216) % 4
        signals = (torch.eye(32) + 0.05 * torch.randn(4, 32, 32))[y].double() @ torch.randn(
            216, 32, 100
        ).double()
        return 1e-28 * signals @ signals.mT, y
    recordings = np.load(folder / "erp_cov.npz")
    return torch.tensor(recordings["X"]), torch.tensor(np.unique(recordings["y"], return_inverse=True)[1])


def main(data=None, epochs=100):
    torch.manual_seed(0)
    X, y = load(data)
    test, train = torch.randperm(len(y)).tensor_split([54])
    features = tr.nn.BiMap(32, 20), tr.nn.ReEig(), tr.nn.BiMap(20, 12), tr.nn.LogEig(flatten=True)
    model = torch.nn.Sequential(
        *features, torch.nn.BatchNorm1d(78, momentum=0.5), torch.nn.Linear(78, 4)
    ).double()
    optimizer = tr.optim.RiemannianAdam(model.parameters(), lr=0.02, weight_decay=0.02)
    for _ in range(epochs):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(X[train]), y[train]).backward()
        optimizer.step()
    accuracy = float((model.eval()(X[test]).argmax(1) == y[test]).double().mean())
    print(f"held-out accuracy {accuracy:.3f}; chance is 0.25")
    return accuracy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    main(parser.parse_args().data)
