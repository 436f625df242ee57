"""The types of what optimizers are given, and of what they keep between steps.

State dicts store these keys, so none may be renamed or change its meaning. A key is absent until a step
has set it. Tangent vectors are flat and lie at the current point, unless their comment names another.
"""

from collections.abc import Iterable
from typing import Any, TypedDict

from torch import Tensor

Params = Iterable[Tensor] | Iterable[dict[str, Any]]
Group = dict[str, Any]


class SolverState(TypedDict, total=False):
    """What every closure solver keeps, for all its parameters together. No tensor is modified in place."""

    size: int  # the entries of all parameters; a state of another size is dropped
    step: int  # the iterations so far, which also number the random draws
    unit: float  # the power of two by which the cost is divided, here and in all other keys
    stalled: bool  # whether the last iteration found no step that lowers the cost
    peak: float  # the largest magnitude of the cost, which stands in for that of its terms
    first_grad_norm: float  # below which inner solves tighten: that of the first gradient, over NEWTON_ONSET


class DescentState(SolverState, total=False):
    """Of ``GradientDescent``."""

    length: float  # the next line search's first trial, as a multiple of its direction


class ConjugateGradientState(SolverState, total=False):
    """Of ``ConjugateGradient``."""

    momentum: Tensor  # beta times the last direction; absent if the method restarts
    curvature: float  # along the last direction, from which the next first trial is guessed


class LBFGSState(SolverState, total=False):
    """Of ``LBFGS``."""

    history: Tensor  # rows in pairs, the oldest first: a step, and the change of the gradient over it


class PreconditionerState(SolverState, total=False):
    """Of the trust region's Nyström preconditioner."""

    eigenvalues: Tensor  # descending
    eigenvectors: Tensor  # orthonormal rows at eigenpoint
    eigenpoint: Tensor  # the flat point at which they were last used
    wasted: float  # Hessian products that a fresh preconditioner would have saved
    fresh_pace: float | None  # products for each e-fold fall of the residual, when it was new


class TrustRegionState(PreconditionerState, total=False):
    """Of ``TrustRegion``."""

    radius: float | None  # in the preconditioner's norm; None after a stall, so that it is chosen anew


class CubicState(SolverState, total=False):
    """Of ``CubicNewton``."""

    sigma: float  # the weight of the cubic term


class SketchState(SolverState, total=False):
    """Of a random subspace that the next step will use again."""

    frame: Tensor  # orthonormal rows at frame_point
    radial: Tensor | None  # what turns them into a Gaussian sketch's vectors; None for other kinds
    frame_point: Tensor  # the flat point at which they were last used


class NystromCubicState(CubicState, SketchState, total=False):
    """Of ``NystromCubicNewton``."""

    last: Tensor  # the last step, which joins the next subspace
    rests_until: int  # the step at which a sketch that added nothing is tried again


class SubspaceState(DescentState, SketchState, total=False):
    """Of ``SubspaceDescent``."""


class NystromSGDState(SolverState, total=False):
    """Of ``NystromSGD``."""

    vectors: Tensor  # the preconditioner's eigenvectors, as rows
    gains: Tensor  # the eigenvalues of its square root
    new_vectors: Tensor  # those of one that was built in the last step, and is adopted in the next
    new_gains: Tensor  # likewise
    curvature: float  # the largest that the preconditioner leaves, which sets the step
    damping: float  # the share of that step which the noise allows
    drift: Tensor  # the sum of the whitened gradients in the present window
    energy: float  # the sum of their squared norms


class ParameterState(TypedDict, total=False):
    """What a minibatch optimizer keeps for each parameter. Tensors have float32's digits at least."""

    step: Tensor  # the steps so far, on the CPU; SGD does not count those of plain parameters
    exact: Tensor  # the float32 copy of a half-precision parameter


class SGDState(ParameterState, total=False):
    """Of ``RiemannianSGD``."""

    momentum_buffer: Tensor  # the decaying sum of gradients, shaped like the parameter


class AdamState(ParameterState, total=False):
    """Of ``RiemannianAdam``."""

    exp_avg: Tensor  # the running mean of gradients, shaped like the parameter
    exp_avg_sq: Tensor  # that of their squares: for each point, or for each entry of a plain tensor
    max_exp_avg_sq: Tensor  # the largest exp_avg_sq so far, for amsgrad
