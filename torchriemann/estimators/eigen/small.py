"""The dense solve of a narrow problem that holds no surprise, in NumPy.

On a few columns, a fit's time goes to the overhead of its calls, and NumPy's are several times cheaper than
torch's. At the first sign of a constant column, a near dependence or a huge eigenvalue this gives way to the
general solve, which takes over its Gram matrix.
"""

import numpy as np
import torch
from scipy.linalg import lapack

from ...data.covariance import ROUNDINGS, Covariances
from ...linalg.signs import fixed_signs
from .answer import Answer
from .options import Options
from .pencils import LDAPencil, Pencil

# Up to this many columns, the dense solve is the fastest for any number of rows, and BLAS uses one thread.
NARROW_ENOUGH = 64
# A dense solve needs no refinement if its error is under eps to this power, however small ``tol`` is: the
# products that would refine it round by as much.
DENSE_ENOUGH_POWER = 0.7
# Beyond this eigenvalue, the general solve checks that rounding has not blurred the others.
LARGEST_VALUE = 1e6


def dense_enough(cov: Covariances, tol: float) -> float:
    """The error up to which a dense solve stands as it is."""
    return max(tol, torch.finfo(cov.like.dtype).eps ** DENSE_ENOUGH_POWER)


def small_answer(pencil: Pencil, k: int, flexible: bool, options: Options) -> Answer | None:
    """What the general dense solve would give; None if this problem needs that one."""
    cov = pencil.cov
    k = min(k, *cov.widths) if flexible else k
    if k > min(cov.widths) or not _is_plain(cov, options) or (variances := _clear_variances(cov)) is None:
        return None
    diagonal = variances + np.repeat(cov.regs, cov.widths)
    scale = diagonal**-0.5
    cov.kept_gram = cov.source.gram_matrix(
        cov.views, torch.from_numpy(scale * cov.divisor**-0.5), torch.float64
    )
    gram = cov.kept_gram.numpy()
    parts = [slice(cov.widths[0]), slice(cov.widths[0], None)][: len(cov.widths)]
    own = [gram[part, part] * (1 - share) for part, share in zip(parts, cov.shrinkage, strict=True)]
    bases = []
    for matrix in own:
        np.fill_diagonal(matrix, 1)
        factor, failed = lapack.dpotrf(matrix)
        if failed:
            return None
        bases.append(lapack.dtrtri(factor)[0])
    # This bounds the error along every direction, and not just those of the answer.
    error = np.finfo(float).eps * max(
        np.linalg.norm(m) * np.vdot(b, b) for m, b in zip(own, bases, strict=True)
    )
    if not error <= dense_enough(cov, options.tolerance(cov)):
        return None

    if isinstance(pencil, LDAPencil):
        between = pencil.factor.numpy() * scale
        _, roots, right = np.linalg.svd(between @ bases[0], full_matrices=False)
        values, vectors = roots**2, [bases[0] @ right[:k].T]
    else:
        cross = gram[parts[0], parts[1]]
        left, values, right = np.linalg.svd(bases[0].T @ cross @ bases[1], full_matrices=False)
        vectors = [bases[0] @ left[:, :k], bases[1] @ right[:k].T]
    if values[0] > LARGEST_VALUE:
        return None

    signs = fixed_signs(torch.from_numpy(vectors[0])).numpy()
    vectors, units = [x * signs for x in vectors], [scale[part, None] for part in parts]
    images = [matrix @ x / unit for matrix, x, unit in zip(own, vectors, units, strict=True)]
    if isinstance(pencil, LDAPencil):
        couplings = [between @ vectors[0]]
    else:
        couplings = [cross.T @ vectors[0] / units[1], cross @ vectors[1] / units[0]]
    cov.ranks, cov.are_ranks_exact = list(cov.widths), True
    passes, value = round(cov.source.passes, 6), float(values[:k].sum())
    return Answer(
        values=torch.from_numpy(values[:k].copy()),
        vectors=[torch.from_numpy(x * unit) for x, unit in zip(vectors, units, strict=True)],
        solver="direct",
        iterations=1,
        history=[{"iteration": 1, "passes": passes, "value": value, "error": float(error)}],
        doubts=[],
        products=(list(map(torch.from_numpy, images)), list(map(torch.from_numpy, couplings))),
        remainder=float(values[k:].sum()),
    )


def _is_plain(cov: Covariances, options: Options) -> bool:
    source = cov.source
    return (
        sum(cov.widths) <= NARROW_ENOUGH
        and (options.leave_the_choice or options.solver == "direct")
        and not options.verbose
        and cov.like.is_cpu
        and cov.kept_gram is None
        and max(cov.widths) < source.counted
        and not any(view.sparse for view in source.views)
    )


def _clear_variances(cov: Covariances) -> np.ndarray | None:
    """The columns' variances, if each is far above what rounding gives it."""
    variances = np.concatenate([moments.scatter.numpy() for moments in cov.moments]) / cov.divisor
    anchors = np.concatenate([np.abs(moments.anchor.numpy()).max(0) for moments in cov.moments])
    eps = max(torch.finfo(view.dtype).eps for view in cov.source.views)
    return variances if (np.sqrt(variances) > ROUNDINGS**2 * eps * anchors).all() else None
