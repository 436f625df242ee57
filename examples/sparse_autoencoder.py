"""
A sparse autoencoder with a unit-norm dictionary
================================================

Learns 2,048 atoms, of which 16 explain each image. The atoms are the columns of an ordinary
``torch.nn.Linear``, and must have unit length. :func:`~torchriemann.constrain` and
:func:`~torchriemann.optim.constrained` replace the lines that people write for that by hand.

Each method trains for the same time, with its own rate and schedule. ``--tune`` searches for those again.

Data: Fashion-MNIST (Zalando SE, MIT licence). It does not ship here. Put ``train-images-idx3-ubyte.gz``, from
the GitHub repository ``zalandoresearch/fashion-mnist``, in ``data/fashion-mnist``, or name its folder in
``TORCHRIEMANN_FASHION``.
"""

import gzip
import math
import os
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchriemann as tr

ATOMS, ACTIVE, BATCH, SECONDS = 2048, 16, 128, 8.0

file = Path(os.environ.get("TORCHRIEMANN_FASHION") or "data/fashion-mnist") / "train-images-idx3-ubyte.gz"
if not file.exists():
    raise SystemExit(f"This needs {file}. The top of the script says where to get it.")
pixels = torch.frombuffer(bytearray(gzip.decompress(file.read_bytes())), dtype=torch.uint8, offset=16)
training, validation, held_out = (pixels.view(-1, 784) / 255).split([56_000, 2_000, 2_000])
centre = training.mean(0)


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = nn.Linear(784, ATOMS), nn.Linear(ATOMS, 784, bias=False)

    def forward(self, images):
        """The mean squared error of their reconstruction."""
        scores = self.encoder(images - centre)
        values, places = scores.topk(ACTIVE)
        code = torch.zeros_like(scores).scatter(1, places, values.relu())
        return nn.functional.mse_loss(self.decoder(code) + centre, images)


# %%
# Each method takes a model and a rate, and returns its optimizers and the function that takes a step.


def with_constrained_adam(model, rate):
    tr.constrain(model.decoder, "weight", tr.Sphere(), dim=1)
    optimizer = tr.optim.constrained(torch.optim.Adam(model.parameters(), rate, fused=True), model)
    return [optimizer], optimizer.step


def with_riemannian_adam(model, rate):
    """A whole atom moves by about ``lr``, so its rate is that of an entry times the root of their number."""
    tr.constrain(model.decoder, "weight", tr.Sphere(), dim=1)
    optimizers = [
        torch.optim.Adam(model.encoder.parameters(), rate, fused=True),
        tr.optim.RiemannianAdam(model.decoder.parameters(), rate * 784**0.5),
    ]
    return optimizers, lambda: [optimizer.step() for optimizer in optimizers]


def by_hand(model, rate):
    optimizer, atoms = torch.optim.Adam(model.parameters(), rate, fused=True), model.decoder.weight

    @torch.no_grad()
    def step():
        atoms.grad.addcmul_(atoms, (atoms * atoms.grad).sum(0), value=-1)
        optimizer.step()
        atoms.div_(atoms.square().sum(0).sqrt())

    return [optimizer], step


SCHEDULES = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}
METHODS = {
    "constrained(Adam)": (with_constrained_adam, 4e-3, "cosine"),
    "RiemannianAdam": (with_riemannian_adam, 4e-3, "linear"),
    "renormalising by hand": (by_hand, 2e-3, "constant"),
}


def train(method, rate, schedule, images, reports=8):
    """The model, and rows of the seconds of training so far and the loss on ``images``."""
    torch.manual_seed(0)
    model = Autoencoder()
    with torch.no_grad():
        model.decoder.weight.copy_(nn.functional.normalize(model.decoder.weight, dim=0))
        model.encoder.weight.copy_(model.decoder.weight.T)
    optimizers, step = method(model, rate)
    groups = [(group, group["lr"]) for optimizer in optimizers for group in optimizer.param_groups]
    spent, curve = 0.0, []
    while spent < SECONDS:
        start = time.perf_counter()
        for group, peak in groups:
            group["lr"] = peak * SCHEDULES[schedule](spent / SECONDS)
        model.zero_grad()
        model(training[torch.randint(len(training), (BATCH,))]).backward()
        step()
        spent += time.perf_counter() - start
        if spent >= SECONDS * (len(curve) + 1) / reports:
            with torch.no_grad():
                curve.append((spent, model(images).item()))
    return model, torch.tensor(curve)


def tuned(method, rate):
    """Under each schedule, doubles or halves the rate while that helps on the validation images."""
    losses = {}

    def loss(setting):
        if setting not in losses:
            losses[setting] = train(method, *setting, validation, reports=1)[1][-1, 1].item()
        return losses[setting]

    for schedule in SCHEDULES:
        while (best := min([(factor * rate, schedule) for factor in (1, 0.5, 2)], key=loss)[0]) != rate:
            rate = best
    return method, *min(losses, key=loss)


if "--tune" in sys.argv:
    METHODS = {name: tuned(method, rate) for name, (method, rate, _) in METHODS.items()}

# %%
# The first and the last method follow the same rule, but the first takes less time for a step.

curves, drifts = {}, {}
for name, (method, rate, schedule) in METHODS.items():
    model, curves[name] = train(method, rate, schedule, held_out)
    drifts[name] = (model.decoder.weight.norm(dim=0) - 1).abs().max().item()
    print(f"{name}: rate {rate:g}, {schedule}; held-out loss {curves[name][-1, 1]:.5f} after {SECONDS:g} s")

figure, axes = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
for name, curve in curves.items():
    axes.plot(*curve.T, label=name)
axes.set(xlabel="seconds of training", ylabel="held-out squared error")
axes.legend()
plt.show()
