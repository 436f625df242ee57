"""Training steps under constraints in float32, against what people use for them today."""

from functools import partial
from itertools import product

import geoopt
import geotorch
import torch
from torch.nn.utils.parametrizations import orthogonal

import torchriemann as tr

from .harness import best_times, peak_memory, row, seconds, speedup, table, without_trimming

BATCH = 256
UNBASED = "torch, Cayley with `use_trivialization=False`"
fused_adam = partial(torch.optim.Adam, fused=True)
OURS = {
    "`constrained(Adam)`": lambda params: tr.optim.constrained(fused_adam(params)),
    "`RiemannianAdam`": tr.optim.RiemannianAdam,
}
GEOOPT = {"Geoopt, Euclidean": geoopt.EuclideanStiefel(), "Geoopt, canonical": geoopt.CanonicalStiefel()}


def unit_vectors(shape, dim):
    def layer(is_constrained):
        module = tr.constrain(torch.nn.Linear(*shape[::-1], bias=False), "weight", tr.Sphere(), dim=dim)
        module.weight.grad = 0.01 * torch.randn(shape)
        return module if is_constrained else tr.constrain(module, "weight", None)

    buffer = torch.empty(shape)  # a temporary above 32 MiB would be paged in anew at every step
    dots = {
        "sums": lambda a, b: torch.mul(a, b, out=buffer).sum(1 - dim),
        "`einsum`": partial(torch.einsum, "ij,ij->" + "ij"[dim]),
    }

    @torch.no_grad()
    def by_hand(weight, optimizer, dot, uses_norm):
        weight.grad.addcmul_(weight, dot(weight, weight.grad).unsqueeze(1 - dim), value=-1)
        optimizer.step()
        lengths = torch.linalg.vector_norm(weight, dim=1 - dim) if uses_norm else dot(weight, weight).sqrt()
        weight.div_(lengths.unsqueeze(1 - dim))

    layers = {name: layer(name in OURS) for name in (*OURS, "fused")}
    steps = {name: OURS.get(name, fused_adam)(own.parameters()).step for name, own in layers.items()}
    for (name, dot), uses_norm in product(dots.items(), (False, True)):
        weight, label = layer(False).weight, f"by hand, {name}{' and `vector_norm`' * uses_norm}"
        steps[label] = partial(by_hand, weight, fused_adam([weight]), dot, uses_norm)
    times, _ = best_times(steps)
    work = f"{shape[dim]:,} unit {'columns' if dim else 'rows'} of {shape[1 - dim]:,}"
    for name in OURS:
        before, peak, _ = peak_memory(steps[name])
        extra = f", memory {(peak - before) / layers[name].weight.nbytes:.0%}"
        against = f"fused Adam without constraint: {seconds(times['fused'])}"
        row(
            f"{work}, {name}",
            seconds(times[name]) + extra,
            against,
            f"{times[name] / times['fused']:.2f}x the time",
        )
        speedup("the same", times, set(steps) - set(layers), name)


def small_frames(count, n, p):
    start, grad = tr.Stiefel().random(count, n, p).detach(), 0.01 * torch.randn(count, n, p)
    steps = {}
    for name in (*OURS, *GEOOPT):
        kind = tr.ManifoldParameter if name in OURS else geoopt.ManifoldParameter
        x = kind(start.clone(), GEOOPT.get(name, tr.Stiefel()))
        x.grad = grad.clone()
        steps[name] = OURS.get(name, geoopt.optim.RiemannianAdam)([x]).step
    times, _ = best_times(steps)
    for name in OURS:
        speedup(f"{count:,} frames of {n} x {p}, {name}", times, GEOOPT, name)


def whole_step(layer, make_optimizer):
    """Forward, backward and step, towards a fixed map on a few batches in turn."""
    optimizer, generator = make_optimizer(layer.parameters()), torch.Generator().manual_seed(0)
    inputs = torch.randn(8, BATCH, layer.in_features, generator=generator)
    targets = inputs @ tr.linalg.msign(
        torch.randn(layer.in_features, layer.out_features, generator=generator)
    )
    batches = list(zip(inputs, targets, strict=True))

    def step():
        batches.append(batches.pop(0))
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(layer(batches[0][0]), batches[0][1]).backward()
        optimizer.step()

    return step


def orthogonal_weight(rows, columns):
    def linear():
        return torch.nn.Linear(columns, rows, bias=False)

    steps = {
        name: whole_step(tr.constrain(linear(), "weight", tr.Stiefel()), make) for name, make in OURS.items()
    }
    for name, manifold in GEOOPT.items():
        layer = linear()
        layer.weight = geoopt.ManifoldParameter(manifold.random(rows, columns).contiguous(), manifold)
        steps[name] = whole_step(layer, geoopt.optim.RiemannianAdam)
    parametrized = {}
    if rows == columns:  # for a tall weight, each of these takes many times as long as Geoopt
        for name, has_base in (("torch, Cayley", True), (UNBASED, False)):
            parametrized[name] = orthogonal(linear(), "weight", "cayley", use_trivialization=has_base)
        geotorch.orthogonal(layer := linear(), "weight", triv="cayley")
        parametrized["geotorch, Cayley"] = layer
    steps |= {name: whole_step(layer, fused_adam) for name, layer in parametrized.items()}
    times, _ = best_times(steps)
    for name in OURS:
        speedup(f"a {rows:,} x {columns:,} weight, {name}", times, GEOOPT, name)
        if parametrized:
            speedup("the same", times, [rival for rival in parametrized if rival != UNBASED], name)
            speedup("the same", times, [UNBASED], name)


@without_trimming()
def run(arguments):
    table("Steps under constraints, float32")
    for shape, dim in (((16384, 768), 0), ((768, 16384), 1), ((1024, 128), 0)):
        unit_vectors(shape, dim)
    for shape in ((100_000, 3, 3), (1000, 16, 4)):
        small_frames(*shape)
    for shape in ((64, 64), (512, 512), (1024, 1024), (2048, 128)):
        orthogonal_weight(*shape)
