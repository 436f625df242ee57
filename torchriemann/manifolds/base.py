"""What this package adds to ``geoopt.Manifold``."""

import abc
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Generator, Tensor

from .. import _random
from .._complex import real_dot, real_products
from .._dtypes import widened
from .._precision import guard_methods
from .._storage import Loadable
from .arithmetic import ambient, keep_dims, safe_sqrt
from .copies import point_on
from .membership import can_be_read, check_field, points_are_trusted, refuse_off
from .verdicts import Verdict, verdict

# (Euclidean Hessian times u, u) -> Riemannian Hessian times u
HessianMap = Callable[[Tensor, Tensor], Tensor]
# Testing this few numbers costs only the calls to torch, so two such tensors are tested as one.
FEW_NUMBERS = 8192
# Where a point stands for a large matrix, ``invariant`` forms only this many of its columns.
INVARIANT_COLUMNS = 16
# The methods that multiply in full float32, in every subclass, whatever torch is set to.
GEOMETRY = (
    *("projx", "proju", "retr", "try_retr", "transp", "egrad2rgrad", "ehess2rhess", "inner"),
    *("expmap", "logmap", "dist", "dist2", "tangent_from_noise", "random"),
    *("_is_off", "_check_point_on_manifold", "_check_vector_on_tangent"),
)


class Manifold(Loadable, geoopt.Manifold):
    """The interface that all manifolds share, and the base class for one of your own.

    It is a ``geoopt.Manifold``, so Geoopt's optimizers accept it, and it has Geoopt's tests
    ``check_point_on_manifold(x)`` and ``check_vector_on_tangent(x, u)``. It adds Hessians, random
    tangents, a dimension, geodesics and means.

    A point fills the last ``ndim`` dimensions of a tensor. Below, ``*point`` stands for that shape and
    ``...`` for any batch dimensions before it, over which the methods broadcast. A tangent vector has
    the shape of a point.

    A complex tensor is a point where ``allows_complex`` is true. Transposes are then conjugate ones, an inner
    product is the real part of the Hermitian one, and dimensions count real numbers. A Euclidean gradient is
    the one that autograd gives, ``df/dRe + i df/dIm``.

    The defaults suit a submanifold under the ambient metric. A subclass for one sets ``name`` and
    ``ndim``, and defines ``projx``, ``proju``, ``retr``, ``hessian_map``, ``tangent_dim`` and
    ``_check_point_on_manifold``. Under another metric it also overrides ``lowering``, ``egrad2rgrad`` and
    ``tangent_from_noise``.

    Attributes:
        name: What errors and ``repr`` call the manifold.
        ndim: The number of dimensions of one point, such as 1 for vectors and 2 for matrices.
        allows_complex: Whether points may be complex. A subclass whose formulas allow for that sets it.

    See Also:
        :class:`~torchriemann.ManifoldParameter`, :func:`~torchriemann.check_manifold`

    Example:
        One step of gradient descent, which reads the same on every manifold:

        >>> import torch
        >>> import torchriemann as tr
        >>> manifold = tr.Stiefel()
        >>> x = manifold.random(5, 2)
        >>> gradient = manifold.egrad2rgrad(x, torch.ones(5, 2))  # of the cost x.sum()
        >>> y = manifold.retr(x, -0.1 * gradient)
        >>> manifold.check_point_on_manifold(y), bool(y.sum() < x.sum())
        (True, True)
    """

    reversible = False
    allows_complex = False
    # What ``_is_off`` tests, in words for its error.
    _requirement = "it is far from its projection"

    def __init__(self) -> None:
        # geoopt's constructor takes any keyword and ignores it.
        super().__init__()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        guard_methods(cls, GEOMETRY)

    @abc.abstractmethod
    def projx(self, x: Tensor) -> Tensor:
        """Move any tensor of the right shape onto the manifold.

        Args:
            x: Tensors of shape ``(..., *point)``.

        Returns:
            Points near ``x``, of the same shape. A point of the manifold stays where it is.

        Raises:
            ValueError: If the manifold has no point to offer for ``x``, as the sphere has none for zero.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """Project onto the tangent space, orthogonally in the metric.

        Args:
            x: Points, ``(..., *point)``.
            u: Any vectors, ``(..., *point)``.

        Returns:
            Tangent vectors at ``x``, ``(..., *point)``.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Take a step that stays on the manifold, by its retraction.

        This is how optimizers move. It agrees with ``expmap`` to first order at least.

        Args:
            x: Points, ``(..., *point)``.
            u: The steps, tangent at ``x``, ``(..., *point)``.

        Returns:
            The points reached, ``(..., *point)``.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def tangent_dim(self, x: Tensor) -> int:
        """The dimension of the manifold.

        Args:
            x: Points, ``(..., *point)``, which give the size of a point.

        Returns:
            The dimension of one tangent space, however many points ``x`` holds.
        """

    @abc.abstractmethod
    def hessian_map(self, x: Tensor, egrad: Tensor) -> HessianMap:
        """Prepare ``ehess2rhess`` for many directions at one point, doing the work they share once.

        Args:
            x: Points, ``(..., *point)``.
            egrad: The cost's Euclidean gradient at ``x``, ``(..., *point)``.

        Returns:
            A function of ``(ehess, u)`` that gives ``ehess2rhess(x, egrad, ehess, u)``.
        """

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        """Turn a cost's Euclidean derivatives into a product with its Riemannian Hessian.

        Args:
            x: Points, ``(..., *point)``.
            egrad: The Euclidean gradient at ``x``, ``(..., *point)``.
            ehess: The Euclidean Hessian at ``x`` times ``u``, ``(..., *point)``.
            u: Tangent vectors at ``x``, ``(..., *point)``.

        Returns:
            The Riemannian Hessian times ``u``, tangent at ``x``, ``(..., *point)``.
        """
        return self.hessian_map(x, egrad)(ehess, u)

    def lowering(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """The metric as a linear map, for taking many inner products at one point.

        Args:
            x: Points, ``(..., *point)``.

        Returns:
            A function ``lower`` that keeps its argument's shape. The inner product of tangent vectors
            ``u`` and ``v`` is the sum of ``lower(u) * v`` over a point's dimensions; for complex ones, the
            real part of that of ``lower(u).conj() * v``.
        """
        return ambient

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        """The inner product of tangent vectors, in the manifold's metric.

        Args:
            x: Points, ``(..., *point)``.
            u: Tangent vectors at ``x``, ``(..., *point)``.
            v: Other tangent vectors at ``x``, ``(..., *point)``; by default ``u``.
            keepdim: Whether a point's dimensions stay in the result, with size 1.

        Returns:
            The inner products, ``(...)``.
        """
        if v is None:
            v = u
        lowered = self.lowering(x)(u)
        if lowered.ndim == v.ndim == self.ndim:  # one pair of vectors needs no temporary product
            value = real_dot(lowered.flatten(), v.flatten())
        else:
            value = real_products(lowered, v).sum(tuple(range(-self.ndim, 0)))
        # A metric that is the same everywhere has not yet brought in the batch of x.
        if x.ndim > self.ndim and value.shape != x.shape[: -self.ndim]:
            value = value.expand(torch.broadcast_shapes(value.shape, x.shape[: -self.ndim]))
        return keep_dims(value, self.ndim, keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """Turn a cost's Euclidean gradient into its Riemannian gradient.

        Args:
            x: Points, ``(..., *point)``.
            u: The Euclidean gradient at ``x``, as autograd gives it, ``(..., *point)``.

        Returns:
            The tangent vectors of steepest ascent in the metric, ``(..., *point)``.
        """
        return self.proju(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Carry tangent vectors from one point to another, as momentum needs.

        Unless a manifold says otherwise, this projects onto the new tangent space, which can shorten them.

        Args:
            x: The points to carry from, ``(..., *point)``.
            y: The points to carry to, ``(..., *point)``.
            v: Tangent vectors at ``x``, ``(..., *point)``.

        Returns:
            Tangent vectors at ``y``, ``(..., *point)``.
        """
        return self.proju(y, v)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Take a step with ``retr``, and carry a vector along with ``transp``.

        Args:
            x: Points, ``(..., *point)``.
            u: The steps, tangent at ``x``, ``(..., *point)``.
            v: The vectors to carry, tangent at ``x``, ``(..., *point)``.

        Returns:
            The points reached, and ``v`` as tangent vectors there. Both are ``(..., *point)``.
        """
        y = self.retr(x, u)
        return y, self.transp(x, y, v)

    def step_limit(self, x: Tensor, u: Tensor) -> Tensor | None:
        """The largest multiple of a step that ``retr`` can be trusted with.

        Args:
            x: Points, ``(..., *point)``.
            u: The steps, tangent at ``x``, ``(..., *point)``.

        Returns:
            None if there is no limit, as on all but :class:`~torchriemann.SampledManifold`. Otherwise one
            multiple for each point, of shape ``(...)`` followed by a 1 for each dimension of a point.
        """
        return None

    def try_retr(self, x: Tensor, u: Tensor) -> Tensor:
        """``retr`` for a line search, which must know if its step was not taken in full.

        A step that fails is never shortened: it raises ``torch.linalg.LinAlgError``.

        Args:
            x: Points, ``(..., *point)``.
            u: The steps, tangent at ``x``, ``(..., *point)``.

        Returns:
            The points reached, ``(..., *point)``.
        """
        return self.retr(x, u)

    def cost_error(self, x: Tensor, egrad: Tensor) -> Tensor | float:
        """How far a cost may be off because the manifold itself is approximate.

        Solvers do not trust differences of the cost that are smaller than this.

        Args:
            x: Points, ``(..., *point)``.
            egrad: The cost's Euclidean gradient at ``x``, ``(..., *point)``.

        Returns:
            One number for the whole batch, in the cost's units. It is 0 on an exact manifold.
        """
        return 0.0

    def invariant(self, x: Tensor) -> Tensor:
        """A tensor that is the same for all tensors that stand for one point.

        Many bases stand for one subspace, and many factors for one matrix. A function of this tensor is a
        valid cost whichever is chosen, so it serves to test a manifold.

        Args:
            x: Points, ``(..., *point)``.

        Returns:
            ``x`` itself where a point has only one representation. Otherwise about 16 columns of the
            projector, the matrix or the unfolded tensor that it stands for.
        """
        return x

    def tangent_from_noise(self, x: Tensor, noise: Tensor) -> Tensor:
        """The linear map from white noise to tangent vectors that are standard normal in the metric.

        The default projects the noise, which is right where the metric is the ambient one.

        Args:
            x: Points, ``(..., *point)``.
            noise: Independent standard normal entries, or real and imaginary parts, ``(..., *point)``.

        Returns:
            Tangent vectors at ``x``, ``(..., *point)``.
        """
        return self.proju(x, noise)

    def random_tangent(self, x: Tensor, generator: Generator | None = None) -> Tensor:
        """Draw a tangent vector whose coordinates in an orthonormal basis are standard normal.

        Its squared norm is ``tangent_dim(x)`` on average.

        Args:
            x: Points, ``(..., *point)``.
            generator: Source of randomness; by default torch's.

        Returns:
            One tangent vector at each point, ``(..., *point)``.
        """
        return self.tangent_from_noise(x, _random.normal(x.shape, x, generator))

    def random(
        self,
        *size: Any,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """A random point, or batch of points, that can serve as a start.

        Args:
            *size: The shape: any batch dimensions, and then a point's.
            dtype: By default that of the manifold's own tensors, or else torch's default.
            device: By default that of the manifold's own tensors, or else torch's default.
            generator: Source of randomness; by default torch's.

        Returns:
            A contiguous ``geoopt.ManifoldTensor`` of that shape. Its copies, conversions and members keep the
            manifold.

        Example:
            >>> import torchriemann as tr
            >>> tr.Sphere().random(10, 3)[0].double().manifold
            Sphere manifold
        """
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "size")
        own = next((buffer for buffer in self.buffers() if buffer.is_floating_point()), None)
        if own is not None:
            dtype = dtype or own.dtype
            device = device or own.device
        like = torch.empty(0, dtype=dtype, device=device)
        check_field("dtype", like, self)
        noise = _random.normal(shape, widened(like), generator)
        return point_on(self._point_from_noise(noise).to(like.dtype).contiguous(), self)

    def _point_from_noise(self, noise: Tensor) -> Tensor:
        """The points that ``random`` makes of standard normal ``noise``."""
        return self.projx(noise)

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of tangent vectors, in the manifold's metric. Its gradient at zero is zero.

        Args:
            x: Points, ``(..., *point)``.
            u: Tangent vectors at ``x``, ``(..., *point)``.
            keepdim: Whether a point's dimensions stay in the result, with size 1.

        Returns:
            The lengths, ``(...)``.
        """
        return safe_sqrt(self.inner(x, u, keepdim=keepdim))

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The squared distance, which unlike ``dist`` has right second derivatives at equal points.

        Args:
            x: Points, ``(..., *point)``.
            y: Other points, ``(..., *point)``.
            keepdim: Whether a point's dimensions stay in the result, with size 1.

        Returns:
            The squared distances, ``(...)``.

        Raises:
            ValueError: If ``x`` or ``y`` is off the manifold, as for ``logmap``.
            NotImplementedError: If the manifold has none.
        """
        return self.inner(x, self.logmap(x, y), keepdim=keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of the shortest geodesic between points. Its gradient at equal points is zero.

        Args:
            x: Points, ``(..., *point)``.
            y: Other points, ``(..., *point)``.
            keepdim: Whether a point's dimensions stay in the result, with size 1.

        Returns:
            The distances, ``(...)``.

        Raises:
            ValueError: If ``x`` or ``y`` is off the manifold, as for ``logmap``.
            NotImplementedError: If the manifold has none.
        """
        return safe_sqrt(self.dist2(x, y, keepdim=keepdim))

    def geodesic(self, t: Tensor | float, x: Tensor, y: Tensor) -> Tensor:
        """Interpolate between points, along the shortest geodesic.

        Args:
            t: The share of the way, 0 at ``x`` and 1 at ``y``. A tensor broadcasts against points, so
                ``k`` shares between two matrices have the shape ``(k, 1, 1)``.
            x: The starts, ``(..., *point)``.
            y: The ends, ``(..., *point)``.

        Returns:
            The points in between, ``(..., *point)``.

        Raises:
            ValueError: If ``x`` or ``y`` is off the manifold, as for ``logmap``.
            NotImplementedError: If the manifold lacks ``logmap`` or ``expmap``.
        """
        return self.expmap(x, t * self.logmap(x, y))

    def frechet_mean(self, points: Tensor, weights: Tensor | None = None, **options: Any) -> Tensor:
        """The point of least weighted squared distance from ``points``.

        Args:
            points: ``(count, ..., *point)``. The mean is taken over dimension 0.
            weights: ``(count,)``, non-negative; by default equal.
            **options: ``tol`` and ``max_iter``, as for :func:`~torchriemann.manifolds.frechet_mean`.

        Returns:
            The means, ``(..., *point)``. They are not differentiable.
        """
        from .mean import frechet_mean  # which is built on the manifolds

        return frechet_mean(self, points, weights, **options)

    def assert_check_point(self, x: Tensor) -> None:
        """Raise unless ``x`` has the shape of points, and is real if they are. Its values are not tested.

        Args:
            x: Any tensor.
        """
        check_field("x", x, self)
        super().assert_check_point(x)

    def _as_start(self, x: Tensor) -> Tensor:
        """Where a solver begins. That differs from ``x`` only if points may scatter about the manifold."""
        return x

    def _share_to_cut_locus(self, x: Tensor, u: Tensor) -> Tensor | None:
        """How far ``u`` goes towards where its geodesic stops being shortest, from 0 to 1; None if unknown.

        The squared distance to the end of ``u`` must curve upwards at ``x`` at least as much as it does
        on a sphere, for a point this share of the way to the opposite pole.
        """
        return None

    def _best_vertex(self, egrad: Tensor) -> Tensor | None:
        """If the manifold is the inside of a polytope, the vertex towards which a linear cost falls most."""
        return None

    def _unresolved(self, x: Tensor) -> Tensor | None:
        """The entries too near the boundary for steps to follow their gradient; None if none can be."""
        return None

    def _share_to_boundary(self, x: Tensor, u: Tensor) -> Tensor | None:
        """About how far ``u`` goes towards where geodesics leave the manifold; None if they never do."""
        return None

    def _is_off(self, x: Tensor) -> Tensor | None:
        """For each point, whether it is too far from the manifold for its formulas; None if untested."""
        return None

    def _admitted(self, name: str, x: Tensor) -> Tensor:
        """``x``, the argument ``name`` of a formula that is right on the manifold alone.

        Use the result in place of ``x``: where no error can be raised, it holds NaN for the points at fault.
        """
        if points_are_trusted():
            return x
        off = self._is_off(x)
        return x if off is None else refuse_off(x, off, name, self)

    def _both_admitted(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """``_admitted`` for the arguments ``x`` and ``y``."""
        if points_are_trusted():
            return x, y
        can_test_as_one = (
            can_be_read(x) and x.shape == y.shape and x.dtype == y.dtype and x.numel() <= FEW_NUMBERS
        )
        if can_test_as_one:
            off = self._is_off(torch.stack([x, y]))
            if off is None or not off.any():
                return x, y
        return self._admitted("x", x), self._admitted("y", y)  # which names the one at fault

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The logarithm, which gives the step that ``expmap`` needs to go from ``x`` to ``y``.

        Args:
            x: The starts, ``(..., *point)``.
            y: The ends, ``(..., *point)``.

        Returns:
            Tangent vectors at ``x``, as long as the distances to ``y``, ``(..., *point)``.

        Raises:
            ValueError: If ``x`` or ``y`` is farther off the manifold than finite differences would take it.
                The error is also a ``torch.linalg.LinAlgError``. On a device other than the CPU, and in an
                exported or traced graph, such a point is replaced by NaN instead.
            NotImplementedError: If the manifold has none.
        """
        raise NotImplementedError(f"{self.name} has no closed-form logarithm or distance in this metric.")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> Verdict:
        return verdict(self.proju(x, u) - u, atol + rtol * u.abs().max(), "projecting changes it")

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The exponential, which follows the geodesic with velocity ``u`` for unit time.

        Args:
            x: The starts, ``(..., *point)``.
            u: Tangent vectors at ``x``, ``(..., *point)``.

        Returns:
            The points reached, ``(..., *point)``.

        Raises:
            ValueError: If ``x`` is off the manifold, as for ``logmap``.
            NotImplementedError: If the manifold has no closed form for it. Use ``retr`` then.
        """
        raise NotImplementedError(f"{self.name} has no closed-form exponential in this metric. Use retr.")


guard_methods(Manifold, GEOMETRY)
