"""Loads the real data sets that benchmarks, reproductions and tests use.

None of them ships here: docs/data.md says where each comes from.
"""

import gzip
import os
from pathlib import Path

import numpy as np
import scipy.sparse

DATA = Path(os.environ.get("TORCHRIEMANN_DATA") or Path(__file__).resolve().parents[1] / "data")
FASHION = Path(os.environ.get("TORCHRIEMANN_FASHION") or DATA / "fashion-mnist")


def add_arguments(parser):
    parser.add_argument("--data", type=Path, default=DATA, help="folder of the .npz data sets")
    parser.add_argument("--fashion", type=Path, default=FASHION, help="folder of Fashion-MNIST's .gz files")


def fashion_mnist(folder=FASHION):
    """The 60,000 training images as float64 in [0, 1], and their labels."""
    images = gzip.decompress((folder / "train-images-idx3-ubyte.gz").read_bytes())
    labels = gzip.decompress((folder / "train-labels-idx1-ubyte.gz").read_bytes())
    pixels = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 784)
    return pixels / 255, np.frombuffer(labels, np.uint8, offset=8)


def halves(images):
    """The left and the right half of each image."""
    square = images.reshape(-1, 28, 28)
    return square[:, :, :14].reshape(-1, 392), square[:, :, 14:].reshape(-1, 392)


def covtype(folder=DATA):
    data = np.load(folder / "covtype_100k.npz")
    return data["X"], data["y"]


def reuters(folder=DATA):
    data = np.load(folder / "reuters_r8_counts.npz")
    parts = data["data"].astype(np.float64), data["indices"], data["indptr"]
    return scipy.sparse.csr_array(parts, shape=tuple(data["shape"])), data["y"]


def life_cycle_savings(folder=DATA):
    table = np.genfromtxt(folder / "lifecyclesavings.csv", delimiter=",", names=True)
    return [
        np.column_stack([table[name] for name in view])
        for view in (("pop15", "pop75"), ("sr", "dpi", "ddpi"))
    ]


def nutrimouse(folder=DATA):
    """The genes' expression and the fatty acids."""
    return [
        np.loadtxt(folder / f"nutrimouse_{view}.csv", delimiter=",", skiprows=1) for view in ("gene", "lipid")
    ]


KNOWN = {
    "savings": [0.8247966, 0.3652762],  # R's cancor
    "mfeat": [0.92276413, 0.89065514, 0.84067079],  # fou against kar
    "covtype": [3.26368729, 0.756004199, 0.227685486, 0.128091329, 0.0712661221, 0.0443896941],
    "reuters": [
        6.12907685,
        4.70832644,
        4.47968939,
        3.74829819,
        2.95402824,
        2.40160207,
        1.68550388,
    ],  # reg=1e-2
}
