"""Every manifold, with the shape of a point on it."""

from support import spd

import torchriemann as tr

METRICS = ["affine-invariant", "log-euclidean", "bures-wasserstein"]
ZOO = {
    "euclidean": (lambda: tr.Euclidean(1), (4,)),
    "sphere": (tr.Sphere, (5,)),
    "sphere-radius": (lambda: tr.Sphere(2.5), (5,)),
    "stiefel": (tr.Stiefel, (6, 3)),
    "stiefel-polar": (lambda: tr.Stiefel("polar"), (6, 3)),
    "stiefel-msign": (lambda: tr.Stiefel("msign"), (6, 3)),
    "grassmann": (tr.Grassmann, (7, 3)),
    "rotations": (tr.SpecialOrthogonal, (4, 4)),
    **{metric: (lambda metric=metric: tr.SPD(metric), (3, 3)) for metric in METRICS},
    "fixed-rank": (lambda: tr.FixedRank(6, 5), (11, 2)),
    "fixed-rank-psd": (tr.FixedRankPSD, (7, 2)),
    "cp": (lambda: tr.CP((4, 3, 5)), (12, 2)),
    "simplex": (tr.Simplex, (4,)),
    "doubly-stochastic": (tr.DoublyStochastic, (4, 4)),
    "ellipsoid": (lambda: tr.Ellipsoid(spd(5, 4)), (5,)),
    "ellipsoid-metric": (lambda: tr.Ellipsoid(spd(5, 4), spd(5, 4)), (5,)),
    "generalized": (lambda: tr.GeneralizedStiefel(spd(5, 4)), (5, 2)),
    "generalized-metric": (lambda: tr.GeneralizedStiefel(spd(5, 4), spd(5, 4)), (5, 2)),
}
WITH_LOGARITHM = ["euclidean", "sphere", "sphere-radius", "grassmann", "rotations", *METRICS, "ellipsoid"]
WITH_LOGARITHM += ["stiefel", "fixed-rank-psd", "simplex"]
# Those that also have complex points, and the two that are known by other names then.
COMPLEX = {
    f"complex-{name}": ZOO[name]
    for name in ("euclidean", "sphere", "stiefel", "stiefel-polar", "stiefel-msign", "grassmann", *METRICS)
} | {"complex-circle": (lambda: tr.Sphere(1.5), (1,)), "complex-stiefel-square": (tr.Stiefel, (3, 3))}
REAL_AND_COMPLEX = ZOO | COMPLEX
ALL_WITH_LOGARITHM = WITH_LOGARITHM + [name for name in COMPLEX if not name.endswith(("polar", "msign"))]


def draw(name, dtype, batch=()):
    make, shape = REAL_AND_COMPLEX[name]
    manifold, dtype = make(), dtype.to_complex() if name in COMPLEX else dtype
    return manifold, manifold.random(*batch, *shape, dtype=dtype).detach()
