"""Leaves a saddle point, where the gradient gives no direction."""

import numpy as np
import torch

from .. import _random
from ..tangent.lanczos import Lanczos
from ..tangent.objective import Evaluation
from .trials import try_step

LANCZOS_STEPS = 30


def escape(current: Evaluation) -> Evaluation | None:
    """A lower point along a direction of negative curvature, or None if none is found."""
    process = Lanczos(current, current.hessian, current.random(1, _random.seeded(0))[0]).grow_to(
        LANCZOS_STEPS
    )
    if len(process) == 0:
        return None
    values, vectors = np.linalg.eigh(process.core)
    eps = current.product.eps
    if values[0] >= -(eps**0.4) * np.abs(values).max():
        return None
    direction = torch.from_numpy(vectors[:, 0].copy()).to(process.rows) @ process.rows
    direction = -direction if current.inner(current.grad, direction) > 0 else direction
    length = current.reach(direction) / 2
    for _ in range(30):
        promised = -values[0] * length * length / 2
        # Along a symmetry of the cost, curvature is an artefact of the gradient that is left.
        if promised < 10 * length * current.grad_norm or promised < 100 * eps * abs(current.value):
            break
        trial = try_step(current, length * direction, second_order=True)
        if trial is not None and current.value - trial.value > promised / 4:
            return trial
        length /= 2
    return None
