"""
Unmixing spectra by a CP decomposition
======================================

Three dyes are mixed in 20 samples, and each sample's glow is measured for every pair of an exciting and an
emitted wavelength. That tensor is a sum of three outer products, and its decomposition on
:class:`~torchriemann.CP` gives each dye's spectra and amounts, although no sample is pure.

Data: generated, so the true spectra are known.
"""

import matplotlib.pyplot as plt
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import normalize

import torchriemann as tr

torch.manual_seed(0)
exciting, emitted = torch.linspace(240, 340, 50).double(), torch.linspace(280, 460, 90).double()


def peaks(wavelengths, centres, width):
    return (-(((wavelengths[:, None] - torch.tensor(centres)) / width) ** 2) / 2).exp()


truth = torch.rand(20, 3).double(), peaks(exciting, [272, 284, 296], 14), peaks(emitted, [335, 355, 380], 22)
clean = torch.einsum("ir,jr,kr->ijk", *truth)
glow = clean + 0.01 * torch.randn_like(clean)

# %%
# A point holds the three factors, one over the other. The manifold has the usual cost, and a start for it.

manifold = tr.CP(glow.shape)
start = tr.ManifoldParameter(manifold.from_tensor(glow, 3), manifold)
result = tr.minimize(manifold.least_squares(glow), start)
found = manifold.factors(result.x.detach())
print(f"{result.status.name} after {result.iterations} iterations")

# %%
# A decomposition is unique only up to the order and the scale of its terms, so columns are matched by their
# cosines. The baseline is the SVD of the emission spectra, which finds their span, but not the dyes in it.


def matched(columns, true_columns):
    """Unit columns in the true ones' order and sign, and their cosines with those."""
    cosines = normalize(true_columns, dim=0).T @ normalize(columns, dim=0)
    order = torch.from_numpy(linear_sum_assignment(cosines.abs(), maximize=True)[1])
    own = cosines[torch.arange(3), order]
    return normalize(columns, dim=0)[:, order] * own.sign(), own.abs()


singular_vectors = torch.linalg.svd(glow.flatten(0, 1), full_matrices=False).Vh[:3].T
guesses = {"CP": matched(found[2], truth[2]), "SVD": matched(singular_vectors, truth[2])}

figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
for ax, (name, (spectra, cosines)) in zip(axes, guesses.items(), strict=True):
    print(f"{name}: the worst spectrum has a cosine of {cosines.min():.5f} with the true one")
    ax.plot(emitted.numpy(), spectra.numpy())
    ax.plot(emitted.numpy(), normalize(truth[2], dim=0).numpy(), "k:")
    ax.set(title=f"{name}, and the truth in dots", xlabel="emitted wavelength, nm")
plt.show()
