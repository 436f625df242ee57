"""
A tiny transformer with orthonormal weights
===========================================

Trains a character-level language model in which every weight of the attention and feed-forward layers is kept
on the Stiefel manifold, beside the same model without constraints. The model itself is plain torch: one call
of :func:`~torchriemann.constrain` for each weight is all that differs.

Each method trains for the same time, with its own rate and schedule. ``--tune`` searches for those again.

Data: 1.1 MB of Shakespeare's plays. It does not ship here. Save ``data/tinyshakespeare/input.txt`` of the
GitHub repository ``karpathy/char-rnn`` (MIT licence) as ``data/tinyshakespeare.txt``. ``TORCHRIEMANN_DATA``
can name another folder.
"""

import math
import os
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchriemann as tr

WIDTH, CONTEXT, BATCH, SECONDS = 64, 32, 32, 8.0
# Under Muon, AdamW trains the embeddings, the norms, the biases and the head, at this rate.
OTHERS_RATE = 0.01

file = Path(os.environ.get("TORCHRIEMANN_DATA") or "data") / "tinyshakespeare.txt"
if not file.exists():
    raise SystemExit(f"This needs {file}. The top of the script says where to get it.")
alphabet, text = torch.tensor(list(file.read_bytes())).unique(return_inverse=True)
training, *tests = text.split([len(text) - 100_000, 50_000, 50_000])
validation, held_out = (part.unfold(0, CONTEXT + 1, 100) for part in tests)


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.characters, self.places = nn.Embedding(len(alphabet), WIDTH), nn.Embedding(CONTEXT, WIDTH)
        options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, **options) for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, len(alphabet)))
        self.mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)

    def forward(self, windows):
        """The cross-entropy of each next character, in nats."""
        hidden = self.characters(windows[:, :-1]) + self.places.weight
        for block in self.blocks:
            hidden = block(hidden, self.mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(hidden).flatten(0, 1), windows[:, 1:].flatten())

    def matrices(self):
        return {name: p for name, p in self.named_parameters() if name.startswith("blocks") and p.ndim == 2}


# %%
# A method is whether the matrices are constrained, and the optimizer for them. On plain weights
# :class:`~torchriemann.optim.RiemannianMuon` is ordinary Muon. It stands in for torch's, which multiplies in
# bfloat16, and so is slow on a processor that lacks it.


def optimizers_for(model, is_constrained, kind, rate):
    matrices = model.matrices()
    for name in matrices if is_constrained else ():
        tr.constrain(model, name, tr.Stiefel())
    if kind == "AdamW":
        optimizer = torch.optim.AdamW(model.parameters(), rate, fused=True)
        return [tr.optim.constrained(optimizer, model) if is_constrained else optimizer]
    others = [p for name, p in model.named_parameters() if name not in matrices]
    return [
        tr.optim.RiemannianMuon(matrices.values(), rate),
        torch.optim.AdamW(others, OTHERS_RATE, fused=True),
    ]


SCHEDULES = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}
METHODS = {
    "AdamW": ((False, "AdamW"), 0.016, "cosine"),
    "Muon": ((False, "Muon"), 0.02, "linear"),
    "Stiefel, constrained(AdamW)": ((True, "AdamW"), 0.016, "linear"),
    "Stiefel, RiemannianMuon": ((True, "Muon"), 0.04, "linear"),
}


def train(method, rate, schedule, windows, reports=8):
    """The model, and rows of the seconds of training so far and the loss on ``windows``."""
    torch.manual_seed(0)
    optimizers = optimizers_for(model := Transformer(), *method, rate)
    groups = [(group, group["lr"]) for optimizer in optimizers for group in optimizer.param_groups]
    all_windows, spent, curve = training.unfold(0, CONTEXT + 1, 1), 0.0, []
    while spent < SECONDS:
        start = time.perf_counter()
        for group, peak in groups:
            group["lr"] = peak * SCHEDULES[schedule](spent / SECONDS)
        model.zero_grad()
        model(all_windows[torch.randint(len(all_windows), (BATCH,))]).backward()
        for optimizer in optimizers:
            optimizer.step()
        spent += time.perf_counter() - start
        if spent >= SECONDS * (len(curve) + 1) / reports:
            with torch.no_grad():
                curve.append((spent, model(windows).item()))
    return model, torch.tensor(curve)


def tuned(method, rate):
    """Under each schedule, doubles or halves the rate while that helps on the validation text."""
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
# The constraint bounds how far each layer can stretch its input, whatever the rate. At this size it costs a
# little loss.

curves, checks = {}, {}
for name, (method, rate, schedule) in METHODS.items():
    model, curves[name] = train(method, rate, schedule, held_out)
    checks[name] = tr.check_model(model)
    stretch = max(torch.linalg.matrix_norm(p.detach(), 2) for p in model.matrices().values())
    print(
        f"{name}: rate {rate:g}, {schedule}; held-out loss {curves[name][-1, 1]:.3f}, stretch {stretch:.2f}"
    )

figure, axes = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
for name, curve in curves.items():
    axes.plot(*curve.T, label=name)
axes.set(xlabel="seconds of training", ylabel="held-out loss, nats a character")
axes.legend()
plt.show()
