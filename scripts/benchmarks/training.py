"""One RiemannianAdam step in float32, against Geoopt's on its own manifolds."""

import geoopt
import torch

import torchriemann as tr

from .harness import best_times, speedup, table, without_trimming

STIEFELS = {"Euclidean Stiefel": geoopt.EuclideanStiefel(), "canonical Stiefel": geoopt.CanonicalStiefel()}


def stepper(optimizer, parameter, parts):
    params = [parameter(x.detach().clone(), manifold) for manifold, x in parts]
    for p in params:
        p.grad = 0.01 * torch.randn_like(p)
    return optimizer(params, lr=1e-3).step


def compare(work, parts, peers):
    """``peers`` maps a name to Geoopt's manifold for each of ours."""
    contenders = {"ours": stepper(tr.optim.RiemannianAdam, tr.ManifoldParameter, parts)}
    for name, theirs in peers.items():
        their_parts = [(theirs[type(manifold)], x) for manifold, x in parts]
        contenders[f"Geoopt{name}"] = stepper(
            geoopt.optim.RiemannianAdam, geoopt.ManifoldParameter, their_parts
        )
    speedup(work, best_times(contenders)[0], list(contenders)[1:])


@without_trimming()
def run(arguments):
    table("A RiemannianAdam step, float32")
    stiefel, sphere = tr.Stiefel(), tr.Sphere()
    stiefels = {
        f", {name}": {tr.Stiefel: theirs, tr.Sphere: geoopt.Sphere()} for name, theirs in STIEFELS.items()
    }
    many = [(stiefel, stiefel.random(64, 16)) for _ in range(48)] + [
        (sphere, sphere.random(64)) for _ in range(48)
    ]
    compare("48 Stiefel 64 x 16 and 48 spheres", many, stiefels)
    compare("Stiefel 2,048 x 128", [(stiefel, stiefel.random(2048, 128))], stiefels)
    for work, ours, theirs, shape in [
        ("one sphere of 2,000,000", sphere, geoopt.Sphere(), (2_000_000,)),
        ("20,000 spheres of 100", sphere, geoopt.Sphere(), (20_000, 100)),
        ("SPD 300 x 300", tr.SPD(), geoopt.SymmetricPositiveDefinite(), (300, 300)),
        ("Euclidean 2,000 x 1,000", tr.Euclidean(), geoopt.Euclidean(), (2000, 1000)),
    ]:
        compare(work, [(ours, ours.random(*shape))], {"": {type(ours): theirs}})
