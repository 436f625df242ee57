"""Putting a manifold on a parameter that a model already has, and checking or restoring a whole model."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import geoopt
import torch
from torch import Tensor

from .._dtypes import is_inexact, working_dtype
from .._precision import full_precision
from .._sharding import whole, write_whole
from .._torch_internals import own_parameters
from ..manifolds import adapters
from ..manifolds.constraints import arranged, attach, constraints_of, detach, living, manifolds_of
from ..manifolds.membership import check_field
from ..manifolds.parameter import check_is_manifold, is_on, manifold_of
from ..tangent.report import Check

Module = TypeVar("Module", bound=torch.nn.Module)


def constrain(module: Module, name: str, manifold: geoopt.Manifold | None, *, dim: int | None = 0) -> Module:
    """Put a manifold on a parameter of any module, and move the parameter onto it.

    The parameter stays the same object, with its name and shape, so state dicts and the forward pass do not
    change. The constraint belongs to the module: it holds for whatever a loader or ``fully_shard`` puts in
    the parameter's place, and in the module's copies. It is not part of a state dict, so constrain a new
    model before you load one. Train with :func:`~torchriemann.optim.constrained`, or with any optimizer of
    this package.

    The parameter is read as a matrix, with a row for each index along ``dim`` and all else flattened:

    - On a manifold of vectors, such as :class:`~torchriemann.Sphere`, each row is a point. With ``dim=None``,
      or if it has only one dimension, the whole parameter is one point.
    - On a manifold of matrices, such as :class:`~torchriemann.Stiefel`, that matrix is the point, or its
      transpose if only that fits. So a weight is orthonormal along its shorter side. With ``dim=None`` the
      parameter is a batch of matrices, in its last two dimensions.

    The row ``padding_idx`` of an embedding takes no part, and keeps its value.

    Args:
        module: The module, or any module around it.
        name: The parameter, such as ``"weight"`` or ``"decoder.weight"``. If it is on the meta device it is
            left as it is: load it or call :func:`~torchriemann.project_` once it has values.
        manifold: Ours or Geoopt's. It replaces an earlier one, and None only removes that.
        dim: As above, and as in torch's ``weight_norm``.

    Returns:
        ``module``.

    Raises:
        ValueError: If there is no such parameter, if its shape or its values give no point, as a zero row
            gives none on a sphere, or if it has another constraint by other means. Nothing is changed then.
        TypeError: If ``manifold`` is no manifold instance, if the parameter is not floating, or if it is
            complex and the manifold's points are not.

    See Also:
        :func:`~torchriemann.check_model`, :func:`~torchriemann.project_`

    Example:
        Orthonormal filters, and a dictionary whose columns have unit length:

        >>> import torch
        >>> import torchriemann as tr
        >>> convolution = tr.constrain(torch.nn.Conv2d(3, 8, 3), "weight", tr.Stiefel())
        >>> filters = convolution.weight.flatten(1)
        >>> torch.allclose(filters @ filters.T, torch.eye(8), atol=1e-5)
        True
        >>> decoder = tr.constrain(torch.nn.Linear(3, 20), "weight", tr.Sphere(), dim=1)
        >>> decoder.weight.detach().norm(dim=0)
        tensor([1.0000, 1.0000, 1.0000])
    """
    owner, own_name, p = _parameter_named(module, name)
    if not isinstance(manifold_of(p), geoopt.Euclidean):
        raise ValueError(
            f"{name} is a ManifoldParameter on {manifold_of(p).name}. Constrain a plain parameter."
        )
    if manifold is None or isinstance(manifold, geoopt.Euclidean):
        detach(owner, own_name)
        return module
    check_is_manifold(manifold)
    check_field(name, p, manifold)
    layout = _checked_dim(dim, p, name), _padding_of(owner, own_name)
    for other, constraint in living():
        is_tied = other is p and constraint is not constraints_of(owner).get(own_name)
        if is_tied and (adapters.identity_of(constraint.manifold), constraint.layout) != (
            adapters.identity_of(manifold),
            layout,
        ):
            raise ValueError(
                f"{name} is tied to {constraint.label}, which has another constraint. Remove that."
            )
    whole_manifold = arranged(manifold, tuple(p.shape), *layout)
    fits, reason = whole_manifold.check_point(torch.empty(p.shape, device="meta"), explain=True)
    if not fits:
        raise ValueError(
            f"{name} has the shape {tuple(p.shape)}, which with dim={dim} gives no point of the "
            f"{manifold.name} manifold: {reason}. Choose another dim or manifold."
        )
    if not p.is_meta:
        write_whole(p, _projected(name, p, whole_manifold))
    constraint = attach(owner, own_name, manifold)
    constraint.layout, constraint.is_adopted = layout, False
    if "." in name:
        constraint.label = name
    return module


def _parameter_named(module: torch.nn.Module, name: str) -> tuple[torch.nn.Module, str, Tensor]:
    """The module that holds it, its name there, and itself."""
    if not isinstance(module, torch.nn.Module) or not isinstance(name, str):
        raise TypeError(
            'module must be a torch.nn.Module and name a string, as in constrain(layer, "weight", ...).'
        )
    path, _, own_name = name.rpartition(".")
    owner = dict(module.named_modules(remove_duplicate=False)).get(path)
    p = None if owner is None else own_parameters(owner).get(own_name)
    if owner is None or p is None:
        names = [repr(known) for known, _ in module.named_parameters()]
        raise ValueError(
            f"name must be that of a parameter, but {type(module).__name__} has none called {name!r}. Choose "
            f"from named_parameters(), which begins [{', '.join(names[:4])}]."
        )
    if torch.nn.parameter.is_lazy(p):
        raise ValueError(f"{name} has no shape yet. Run the lazy module once before you constrain it.")
    if not is_inexact(p):
        raise TypeError(f"{name} must have a floating dtype, got {p.dtype}. Constrain it before quantizing.")
    return owner, own_name, p


def _checked_dim(dim: int | None, p: Tensor, name: str) -> int | None:
    if dim is None:
        return None
    if isinstance(dim, bool) or not isinstance(dim, int) or not -p.ndim <= dim < p.ndim:
        raise ValueError(
            f"dim must be None or a dimension of {name}, whose shape is {tuple(p.shape)}; got {dim!r}."
        )
    return dim % p.ndim


def _padding_of(owner: torch.nn.Module, name: str) -> int | None:
    is_table = isinstance(owner, torch.nn.Embedding | torch.nn.EmbeddingBag) and name == "weight"
    return getattr(owner, "padding_idx", None) if is_table else None


def _projected(name: str, p: Tensor, manifold: geoopt.Manifold) -> Tensor:
    values = Tensor.detach(whole(p))
    try:
        with full_precision(values):
            point = manifold.projx(values.to(working_dtype(p.dtype), copy=True))
        if point.to(p.dtype).isfinite().all():
            return point
        cause = "the result is NaN or infinite."
    except (ValueError, torch.linalg.LinAlgError) as error:
        cause = str(error)
    raise ValueError(
        f"{name} cannot be moved onto the {manifold.name} manifold, and nothing is changed. Give it other "
        f"values first, such as random ones. The cause: {cause}"
    )


def _constrained_in(model: torch.nn.Module) -> Iterator[tuple[str, Tensor, geoopt.Manifold]]:
    if not isinstance(model, torch.nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, got {type(model).__name__}. Load the state into one."
        )
    named = dict(model.named_parameters())
    for (name, p), manifold in zip(named.items(), manifolds_of(list(named.values())), strict=True):
        if not isinstance(manifold, geoopt.Euclidean):
            yield name, p, manifold


def check_model(model: torch.nn.Module) -> Check:
    """Test that each constrained parameter is on its manifold, as after loading or averaging weights.

    A parameter passes if it meets its constraint to half the digits of its dtype. For a sharded model, every
    rank must call this.

    Args:
        model: Its constraints are those of :func:`~torchriemann.constrain`, of the layers in
            ``torchriemann.nn``, and of any :class:`~torchriemann.ManifoldParameter`.

    Returns:
        A :class:`~torchriemann.tangent.Check`, which is true if all have passed. Its ``failures`` name the
        others. Its ``figures`` give, for each parameter that can be projected, the share of its norm by which
        :func:`~torchriemann.project_` would move it.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> model = tr.constrain(torch.nn.Linear(4, 2), "weight", tr.Sphere())
        >>> bool(tr.check_model(model))
        True
        >>> _ = torch.nn.init.constant_(model.weight, 1.0)
        >>> tr.check_model(model).failures
        ['weight is not on the Sphere manifold: its length is not 1 (off by 1)']
    """
    check = Check([], {}, {})
    for name, p, manifold in _constrained_in(model):
        if p.is_meta:
            check.failures.append(f"{name} is on the meta device, and has no values")
            continue
        values = Tensor.detach(whole(p))
        is_finite = values.isfinite().all()
        is_fine, reason = is_on(manifold, values) if is_finite else (False, "it holds NaN or infinity")
        if not is_fine:
            check.failures.append(f"{name} is not on the {manifold.name} manifold: {reason}")
        with contextlib.suppress(ValueError):
            point = _projected(name, values, manifold)
            check.figures[name] = float((point - values).norm() / point.norm())
    for path, module in model.named_modules():
        for name, constraint in constraints_of(module).items():
            if constraint.parameter is None and not constraint.is_adopted:
                full_name = f"{path}.{name}".lstrip(".")
                check.failures.append(f"{full_name} has a constraint, but is no longer a parameter")
    return check


def project_(model: Module) -> Module:
    """Move each constrained parameter onto its manifold, in place.

    Call it after anything that writes to them without regard for their constraints: averaging weights,
    initialising, or loading a model that was trained without them. For a sharded model, every rank must.

    Args:
        model: As for :func:`~torchriemann.check_model`. Parameters on the meta device are passed over.

    Returns:
        ``model``.

    Raises:
        ValueError: If a parameter has no nearest point, like a zero row on a sphere. Then none changes.

    Example:
        >>> import torch
        >>> import torchriemann as tr
        >>> averaged = torch.optim.swa_utils.AveragedModel(tr.nn.OrthogonalLinear(4, 8))
        >>> for _ in range(2):
        ...     averaged.update_parameters(tr.nn.OrthogonalLinear(4, 8))
        >>> bool(tr.check_model(averaged)), bool(tr.check_model(tr.project_(averaged)))
        (False, True)
    """
    points = [
        (p, _projected(name, p, manifold)) for name, p, manifold in _constrained_in(model) if not p.is_meta
    ]
    for p, point in points:
        write_whole(p, point)
    return model
