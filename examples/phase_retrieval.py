"""
Phase retrieval
===============

Recovers a complex image from the brightness of its diffraction patterns. A detector records no phases, so
they are the unknowns: one point of the complex circle for each pixel of each pattern. That is a complex
tensor on :class:`~torchriemann.Sphere`, whose last dimension has size 1.

Data: generated, so the true image is known. The cost is PhaseCut's (Waldspurger, d'Aspremont and Mallat).
"""

import matplotlib.pyplot as plt
import torch

import torchriemann as tr

SIDE, MASKS, POWER_STEPS = 48, 6, 100

torch.manual_seed(0)
circle = tr.Sphere()
axis = torch.linspace(-1, 1, SIDE, dtype=torch.float64)
radius = torch.hypot(axis[:, None], axis)
truth = torch.polar(1 + (radius < 0.6) - 0.7 * (radius < 0.3).double(), 2.5 * axis[:, None] * axis)
masks = circle.random(MASKS, SIDE, SIDE, 1, dtype=truth.dtype)[..., 0]


def patterns_of(image):
    return torch.fft.fft2(masks * image, norm="ortho")


def best_image(patterns):
    """The least-squares inverse of ``patterns_of``."""
    return (masks.conj() * torch.fft.ifft2(patterns, norm="ortho")).mean(0)


measured = patterns_of(truth).abs()

# %%
# The start is the image that puts most of its light where the patterns are bright, found by power iteration.

guess = torch.randn_like(truth)
for _ in range(POWER_STEPS):
    guess = best_image((measured > measured.mean()) * patterns_of(guess))
    guess = guess / guess.norm()
start = tr.ManifoldParameter(patterns_of(guess).sgn()[..., None], circle)

# %%
# With the right phases, the measurements are the patterns of some image. The cost is how far they are from
# that.


def cost(phases):
    patterns = measured * phases[..., 0]
    return torch.view_as_real(patterns_of(best_image(patterns)) - patterns).square().sum()


result = tr.minimize(cost, start)
print(f"{result.status.name} after {result.iterations} iterations, at {result.value:.1e}")

# %%
# No brightness tells an image from itself times a phase, so each estimate is turned to match the truth.

images, errors = {"truth": truth}, {}
for name, phases in {"spectral start": start, "trust region": result.x}.items():
    image = best_image(measured * phases.detach()[..., 0])
    images[name] = image * (image.conj() * truth).sum().sgn()
    errors[name] = float((images[name] - truth).norm() / truth.norm())
    print(f"{name}: relative error {errors[name]:.1e}")

figure, axes = plt.subplots(
    2, 3, figsize=(6.5, 4.2), layout="constrained", subplot_kw={"xticks": [], "yticks": []}
)
for (name, image), (above, below) in zip(images.items(), axes.T, strict=True):
    above.imshow(image.abs().numpy(), vmin=0, vmax=2.2)
    below.imshow(image.angle().numpy(), cmap="twilight", vmin=-torch.pi, vmax=torch.pi)
    above.set_title(name)
axes[0, 0].set_ylabel("amplitude")
axes[1, 0].set_ylabel("phase")
plt.show()
