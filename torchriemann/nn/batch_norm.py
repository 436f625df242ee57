"""Batch normalisation of positive definite matrices, in the affine-invariant geometry."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import check_int, check_real, refuse_complex
from .._dtypes import widened
from .._state import Record
from ..linalg.functions import expm, logm, powm, sqrtm
from ..linalg.graph_ops import exact_product
from ..manifolds import SPD
from .base import ManifoldModule, check_last_dims
from .spd_arithmetic import congruence, rounded_definite

# Along a direction that the logarithms bend by q, the mean's cost curves by (r / 2) coth(r / 2), for r the
# root of q. The root of 1 + q / 5 is within 12% of that, and is smooth at 0.
BEND_SCALE = 5


class SPDBatchNorm(ManifoldModule):
    """Batch normalisation for positive definite matrices: it moves their mean, and rescales their spread.

    The batch is carried from its affine-invariant mean to the identity. A matrix power then makes the root
    mean square of its distances from there ``scale``, and it is carried to the learned mean ``point``. In
    eval mode, running estimates stand in for the batch's mean and variance. Gradients pass through both.

    Args:
        num_features: The rows of each matrix.
        momentum: The share of the way to each batch's figures that the running ones go, the mean along its
            geodesic. None averages all batches equally.
        eps: Added to the variance, which has no units.
        rescale: Whether to normalise the spread. Without it, the distances within a batch stay as they are.
        iterations: The steps from the arithmetic mean towards the affine-invariant one. Each takes a
            logarithm of every matrix, and gains about a digit, or less in a widely spread batch.
        device: Where the parameters live; by default torch's default.
        dtype: Their dtype; by default torch's default.

    Attributes:
        point: The learned mean, on :class:`~torchriemann.SPD`. It starts as the identity.
        scale: The learned spread, ``(1,)``, which starts at 1; None without ``rescale``.
        running_mean: ``(num_features, num_features)``.
        running_var: The mean squared distance from the mean.
        num_batches_tracked: The batches that these have seen.

    Source:
        - Brooks and others, *Riemannian Batch Normalization for SPD Neural Networks*, 2019.
        - Kobler and others, *Controlling the Fréchet Variance Improves Batch Normalization on the Symmetric
          Positive Definite Manifold*, 2022.

    See Also:
        :class:`~torchriemann.nn.BiMap`, :class:`~torchriemann.nn.Covariance`

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> normalised = tr.nn.SPDBatchNorm(3)(1000 * tr.SPD().random(32, 3, 3)).detach()
        >>> torch.allclose(tr.SPD().frechet_mean(normalised), torch.eye(3), atol=1e-3)
        True
    """

    _axes: ClassVar = {"point": ("num_features", "num_features")}

    scale: Tensor | None
    running_mean: Tensor
    running_var: Tensor
    num_batches_tracked: Tensor

    def __init__(
        self,
        num_features: int,
        momentum: float | None = 0.1,
        eps: float = 1e-5,
        *,
        rescale: bool = True,
        iterations: int = 4,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        n = check_int("num_features", num_features)
        if momentum is not None and check_real("momentum", momentum) > 1:
            raise ValueError(f"momentum must be a share from 0 to 1, or None, got {momentum!r}.")
        super().__init__(SPD(), (n, n), device, dtype)
        self.num_features, self.momentum = n, momentum
        self.eps, self.iterations = check_real("eps", eps, positive=True), check_int("iterations", iterations)
        self.register_parameter("scale", torch.nn.Parameter(self.point.new_empty(1)) if rescale else None)
        self.register_buffer("running_mean", self.point.new_empty(n, n))
        self.register_buffer("running_var", self.point.new_empty(()))
        self.register_buffer("num_batches_tracked", self.point.new_empty((), dtype=torch.long))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Set both means to the identity, and the scale and the running variance to 1."""
        self._initialise()

    def _initial_value(self, name: str, like: Tensor) -> Tensor | None:
        if name in ("point", "running_mean"):
            return torch.eye(self.num_features, dtype=like.dtype, device=like.device)
        value = {"scale": 1, "running_var": 1, "num_batches_tracked": 0}.get(name)
        return None if value is None else torch.full(like.shape, value, dtype=like.dtype, device=like.device)

    def forward(self, x: Tensor) -> Tensor:
        """Normalise the matrices. In training mode this also advances the running figures.

        Args:
            x: Positive definite matrices, ``(..., num_features, num_features)``. All count as one batch.

        Returns:
            Positive definite matrices of that shape, in the parameters' dtype.

        Raises:
            ValueError: If a matrix is not positive definite, or in training mode there are not two of them.
                The running figures are then left as they were.
        """
        check_last_dims(self, x, self.num_features, self.num_features)
        refuse_complex("x", x)
        refuse_complex("SPDBatchNorm's point", self.point)
        point = widened(self.point)
        batch = x.to(point.dtype).reshape(-1, self.num_features, self.num_features)
        if self.training and batch.shape[0] < 2:
            raise ValueError(
                f"SPDBatchNorm needs two or more matrices to train on, got input of shape {tuple(x.shape)}. "
                "Use larger batches, or eval mode."
            )
        mean = self._mean_of(batch) if self.training else widened(self.running_mean)
        centred = congruence(powm(mean, -0.5), batch)
        if self.training or self.scale is not None:
            logs = logm(centred)
            variance = logs.square().sum((-2, -1)).mean() if self.training else widened(self.running_var)
            if self.scale is not None:
                centred = expm(logs * (widened(self.scale) * (variance + self.eps).rsqrt()))
        out = rounded_definite(congruence(sqrtm(point), centred), self.point.dtype)
        if self.training:
            self._track(mean.detach(), variance.detach())
        return out.reshape(x.shape)

    def _mean_of(self, batch: Tensor) -> Tensor:
        """By gradient steps, each as long as the curvature along it allows."""
        mean = batch.mean(0)
        for _ in range(self.iterations):
            logs = logm(congruence(powm(mean, -0.5), batch))
            gradient = logs.mean(0)
            turned = exact_product(logs, gradient)
            # The floor keeps derivatives in range once the gradient is only rounding. Logarithms have no
            # units.
            size = gradient.square().sum() + torch.finfo(batch.dtype).eps
            bend = (turned - turned.mT).square().sum((-2, -1)).mean() / size
            mean = congruence(sqrtm(mean), expm(gradient * (1 + bend / BEND_SCALE).rsqrt()))
        return mean

    @torch.no_grad()
    def _track(self, mean: Tensor, variance: Tensor) -> None:
        share = 1 / (self.num_batches_tracked + 1).to(mean.dtype) if self.momentum is None else self.momentum
        old_mean, old_variance = widened(self.running_mean), widened(self.running_var)
        way = expm(share * logm(congruence(powm(old_mean, -0.5), mean)))
        self.running_mean.copy_(rounded_definite(congruence(sqrtm(old_mean), way), self.running_mean.dtype))
        self.running_var.copy_(old_variance + share * (variance - old_variance))
        self.num_batches_tracked.add_(1)

    def _settings(self) -> Record:
        return {"kind": "SPDBatchNorm", "rescale": self.scale is not None}

    def extra_repr(self) -> str:
        options = f"momentum={self.momentum}, eps={self.eps}, rescale={self.scale is not None}"
        return f"{self.num_features}, {options}, iterations={self.iterations}"
