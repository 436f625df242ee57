"""Completes movie ratings on the manifold of fixed rank, beside a baseline of biases alone.

Data: GroupLens's small MovieLens set (Harper and Konstan, 2015), as movielens_small.npz in the folder
given by --data. Without --data, generated ratings stand in.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import torchriemann as tr


def load(folder):
    if folder is None:
        users, items = torch.randint(300, (30000,)), torch.randint(400, (30000,))
        tastes = (torch.randn(300, 5) @ torch.randn(5, 400))[users, items]
        return users, items, (3.5 + 0.4 * tastes + 0.5 * torch.randn(30000)).double()
    table = np.load(folder / "movielens_small.npz")
    users, items = (torch.tensor(np.unique(table[name], return_inverse=True)[1]) for name in ("user", "item"))
    return users, items, torch.tensor(table["rating"]).double()


def main(data=None, rank=5, tol=0.1):
    torch.manual_seed(0)
    users, items, ratings = load(data)
    m, n = int(users.max()) + 1, int(items.max()) + 1
    test, train = torch.randperm(len(ratings)).tensor_split([len(ratings) // 10])
    mean, manifold = ratings[train].mean(), tr.FixedRank(m, n)

    def errors(part, biases, x=None):
        found = mean + biases[users[part]] + biases[m + items[part]] - ratings[part]
        return found if x is None else found + manifold.entries(x, users[part], items[part])

    def cost(x):
        # The penalty is the nuclear norm of L R': a function of the matrix, not of its factors.
        # It must be weak enough to keep all `rank` singular values, or the optimum is off the manifold.
        left, right = (torch.linalg.cholesky(factor.T @ factor) for factor in manifold.factors(x))
        return errors(train, biases, x).square().sum() + 24 * torch.linalg.svdvals(left.T @ right).sum()

    biases = tr.minimize(lambda b: errors(train, b).square().sum() + 5 * b @ b, torch.zeros(m + n).double()).x
    start = tr.ManifoldParameter(0.1 * manifold.random(m + n, rank, dtype=torch.float64), manifold)
    x = tr.minimize(cost, start, "cg", tol=tol).x.detach()
    baseline, completed = (float(errors(test, biases, point).square().mean().sqrt()) for point in (None, x))
    print(f"held-out RMSE: biases alone {baseline:.4f}, with rank {rank} {completed:.4f}")
    return baseline, completed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    main(parser.parse_args().data)
