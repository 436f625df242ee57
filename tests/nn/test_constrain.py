"""Constraints on existing modules: how they read a parameter, and what they survive."""

import copy
import io
import pickle
import warnings

import geoopt
import pytest
import torch
from support import close, randn, spd
from torch import nn

import torchriemann as tr


def rows(w):
    return w.flatten(1)


def orthonormal_rows(w):
    return rows(w) @ rows(w).T - torch.eye(len(w))


def orthonormal_columns(w):
    return orthonormal_rows(rows(w).T)


def padded(**options):
    return nn.Embedding(7, 3, padding_idx=2, **options)


def without_padding(w):
    return w[[0, 1, 3, 4, 5, 6]]


B = spd(4)
# The module, the manifold, dim, and a function of the weight that is zero on the constraint.
CASES = {
    "tall": (lambda: nn.Linear(3, 5), tr.Stiefel(), 0, orthonormal_columns),
    "wide": (lambda: nn.Linear(5, 3), tr.Stiefel("polar"), 0, orthonormal_rows),
    "geoopt": (lambda: nn.Linear(5, 3), geoopt.EuclideanStiefel(), 0, orthonormal_rows),
    "rotation": (lambda: nn.Linear(3, 3), tr.SpecialOrthogonal(), 0, lambda w: w.det() - 1),
    "filters": (lambda: nn.Conv2d(2, 3, 2), tr.Stiefel("msign"), 0, orthonormal_rows),
    "many filters": (lambda: nn.Conv1d(1, 5, 2), tr.Stiefel(), 0, orthonormal_columns),
    "transposed": (
        lambda: nn.ConvTranspose1d(3, 2, 2),
        tr.Stiefel(),
        1,
        lambda w: orthonormal_rows(w.transpose(0, 1)),
    ),
    "stack": (lambda: nn.Bilinear(2, 3, 4), tr.Stiefel(), None, lambda w: w @ w.mT - torch.eye(2)),
    "rows": (lambda: nn.Linear(3, 5), tr.Sphere(), 0, lambda w: w.norm(dim=1) - 1),
    "columns": (lambda: nn.Linear(3, 5), tr.Sphere(2.5), -1, lambda w: w.norm(dim=0) - 2.5),
    "channels": (
        lambda: nn.Conv2d(2, 3, 2),
        tr.Sphere(),
        1,
        lambda w: rows(w.transpose(0, 1)).norm(dim=1) - 1,
    ),
    "whole": (lambda: nn.Conv2d(2, 3, 2), tr.Sphere(3), None, lambda w: w.norm() - 3),
    "vector": (lambda: nn.LayerNorm(4), tr.Sphere(), 0, lambda w: w.norm() - 1),
    "padded": (padded, tr.Sphere(), 0, lambda w: w.norm(dim=1) - (torch.arange(7) != 2).double()),
    "padded frame": (padded, tr.Stiefel(), 0, lambda w: torch.cat([w[2:3], orthonormal_columns(w)])),
    "ellipsoid": (lambda: nn.Linear(4, 2), tr.Ellipsoid(B), 0, lambda w: (w @ B * w).sum(1) - 1),
    "spd": (lambda: nn.Linear(3, 3), tr.SPD(), 0, lambda w: w - w.T + torch.linalg.eigvalsh(w).clamp_max(0)),
}
OPTIMIZERS = {
    "AdamW": lambda model: tr.optim.constrained(torch.optim.AdamW(model.parameters(), 0.02), model),
    "torch's LBFGS": lambda model: tr.optim.constrained(
        torch.optim.LBFGS(model.parameters(), max_iter=3, line_search_fn="strong_wolfe")
    ),
    "RiemannianAdam": lambda model: tr.optim.RiemannianAdam(model.parameters(), 0.05),
    "TrustRegion": lambda model: tr.optim.TrustRegion(model.parameters()),
}


def made(name):
    make, manifold, dim, violation = CASES[name]
    module = make().double()
    if name == "spd":
        module.weight.data = spd(3)
    return tr.constrain(module, "weight", manifold, dim=dim), violation


def train(module, optimizer, steps=8, name="weight"):
    """Towards a fixed target, with the loss before and after."""
    p = module.get_parameter(name)
    target = torch.arange(p.numel()).view(p.shape).sin().to(p.dtype)

    def closure():
        optimizer.zero_grad()
        loss = (p - target).square().sum()
        loss.backward()
        return loss

    losses = [float(optimizer.step(closure).detach()) for _ in range(steps)]
    return losses[0], losses[-1]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("name", CASES)
def test_training_lowers_the_loss_and_keeps_the_constraint(name, optimizer):
    module, violation = made(name)
    assert violation(module.weight).abs().max() < 1e-12
    first, last = train(module, OPTIMIZERS[optimizer](module))
    assert last < first - 0.01 and violation(module.weight).abs().max() < 1e-12
    assert tr.check_model(module).figures["weight"] < 1e-12


@pytest.mark.parametrize("name", ["wide", "filters", "padded frame"])
def test_solvers_reach_the_nearest_frame_and_pass_the_checks(name):
    module, _ = made(name)
    target = randn(*module.weight.shape) * (module.weight != 0)

    def cost(w):
        return (w - target).square().sum()

    left, _, right = torch.linalg.svd(rows(target), full_matrices=False)
    close(rows(tr.minimize(cost, module.weight).x), left @ right, 1e-7)
    assert tr.check_gradient(cost, module.weight)


def test_nothing_else_about_the_module_changes():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 2))
    weight, keys, text, x = model[1].weight, list(model.state_dict()), repr(model), torch.randn(3, 4)
    assert tr.constrain(model, "1.weight", tr.Ellipsoid(B)) is model
    assert model[1].weight is weight and type(weight) is nn.Parameter and not vars(weight)
    assert (list(model.state_dict()), repr(model), type(model[1])) == (keys, text, nn.Linear)
    for graph in (torch.jit.script(model), torch.export.export(model, (x,)).module()):
        close(graph(x), model(x), 0)


class Holder(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = tr.ManifoldParameter(torch.empty(5, 3), tr.Stiefel(), check=False)
        if not self.weight.is_meta:
            nn.init.orthogonal_(self.weight)


KINDS = {
    "constrained": (lambda: tr.constrain(nn.Linear(5, 3), "weight", tr.Stiefel()), "weight"),
    "layer": (lambda: tr.nn.OrthogonalLinear(5, 3), "point"),
    "own parameter": (Holder, "weight"),
}


def on_meta(make):
    with torch.device("meta"):
        return make()


def loaded(module, source, **options):
    module.load_state_dict(source.state_dict(), **options)
    return module


def overwritten(module, name):
    module._parameters[name] = nn.Parameter(
        module._parameters[name].detach().clone().as_subclass(torch.Tensor)
    )
    return module


def swapped(module, source):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        return loaded(module.double(), source).float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


REPLACEMENTS = {
    "deepcopy": lambda make, name: copy.deepcopy(make()),
    "pickle": lambda make, name: pickle.loads(pickle.dumps(make())),
    "assign": lambda make, name: loaded(on_meta(make), make(), assign=True),
    "to_empty": lambda make, name: loaded(on_meta(make).to_empty(device="cpu"), make()),
    "into its dict": lambda make, name: overwritten(make(), name),
    "swap": lambda make, name: swapped(make(), make()),
}


@pytest.mark.parametrize("how", REPLACEMENTS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_constraint_survives_what_replaces_the_parameter(kind, how):
    make, name = KINDS[kind]
    for optimizer in ("AdamW", "RiemannianAdam"):
        module = REPLACEMENTS[how](make, name)
        train(module, OPTIMIZERS[optimizer](module), 3, name)
        close(torch.linalg.svdvals(module.get_parameter(name)), torch.ones(3), 1e-5)


def test_a_constraint_can_be_changed_and_removed():
    module = tr.constrain(nn.Linear(3, 5), "weight", tr.Stiefel())
    optimizer = OPTIMIZERS["AdamW"](module)
    train(tr.constrain(module, "weight", tr.Sphere(2)), optimizer)
    close(module.weight.norm(dim=1), torch.full((5,), 2), 1e-6)
    train(tr.constrain(module, "weight", None), optimizer)
    assert (module.weight.norm(dim=1) < 1.99).any() and tr.check_model(module).figures == {}
    holder = Holder()
    holder.weight = nn.Parameter(torch.ones(5, 3))  # a user may free their own parameter
    assert tr.check_model(holder) and type(holder.weight) is nn.Parameter


def test_a_tied_or_resized_table_keeps_its_constraint():
    table, head = tr.constrain(padded(), "weight", tr.Sphere()), nn.Linear(3, 7)
    head.weight = table.weight
    with pytest.raises(ValueError, match=r"tied to Embedding\.weight"):
        tr.constrain(head, "weight", tr.Stiefel())
    table.weight.data = torch.cat([table.weight.data, torch.full((2, 3), 3**-0.5)])
    table.weight.data[2] = 0.25
    train(head, tr.optim.RiemannianSGD(head.parameters(), 0.1, 0.5))
    close(table.weight.norm(dim=1), torch.tensor([1, 1, 0.25 * 3**0.5, 1, 1, 1, 1, 1, 1]), 1e-6)


SPARSE = {
    "SparseAdam": lambda params: tr.optim.constrained(torch.optim.SparseAdam(list(params), 0.1)),
    "SGD": lambda params: tr.optim.constrained(torch.optim.SGD(params, 0.1, 0.5)),
    "RiemannianAdam": lambda params: tr.optim.RiemannianAdam(params, 0.1),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("name", SPARSE)
def test_sparse_gradients_move_their_rows(name, dtype):
    table = tr.constrain(padded(sparse=True, dtype=dtype), "weight", tr.Sphere())
    before, optimizer = table.weight.detach().clone(), SPARSE[name](table.parameters())
    for _ in range(3):
        optimizer.zero_grad()
        table(torch.tensor([1, 2, 6, 6, 3])).sum().backward()
        optimizer.step()
    moves = (table.weight - before).norm(dim=1)
    assert (moves > 0.02).tolist() == [False, True, False, True, False, False, True] and moves[2] == 0
    assert tr.check_model(table) and (table.weight.sum(1) < before.sum(1))[[1, 3, 6]].all()


def test_bad_arguments_change_nothing():
    layer = nn.Linear(3, 5)
    layer.weight.data[1] = 0
    before, sphere = layer.weight.detach().clone(), tr.Sphere()
    for module, name, manifold, dim, error, cause in [
        (layer, "weights", sphere, 0, ValueError, "has none called 'weights'"),
        (layer, "inner.weight", sphere, 0, ValueError, "has none called"),
        (layer.weight, "weight", sphere, 0, TypeError, "module must be"),
        (layer, "weight", tr.Sphere, 0, TypeError, "manifold instance"),
        (layer, "weight", sphere, 2, ValueError, "dim must be"),
        (layer, "weight", sphere, 0, ValueError, "weight cannot be moved onto the Sphere"),
        (layer, "weight", tr.SPD(), 0, ValueError, r"the shape \(5, 3\)"),
        (nn.LazyLinear(3), "weight", sphere, 0, ValueError, "no shape yet"),
        (nn.Linear(2, 2, dtype=torch.cfloat), "weight", tr.Simplex(), 0, TypeError, "is complex"),
        (tr.nn.BiMap(3, 2), "point", sphere, 0, ValueError, "is a ManifoldParameter"),
    ]:
        with pytest.raises(error, match=cause):
            tr.constrain(module, name, manifold, dim=dim)
    assert torch.equal(layer.weight, before) and tr.check_model(layer).figures == {}


def test_averaged_weights_are_found_out_and_mended():
    def make():
        return tr.constrain(
            nn.Sequential(nn.Linear(5, 3), tr.nn.OrthogonalLinear(3, 4)), "0.weight", tr.Sphere()
        )

    averaged = torch.optim.swa_utils.AveragedModel(make())
    for _ in range(3):
        averaged.update_parameters(make())
    check, mean = tr.check_model(averaged), averaged.module[1].point.detach().clone()
    assert [failure.split()[0] for failure in check.failures] == ["module.0.weight", "module.1.point"]
    assert tr.check_model(tr.project_(averaged))
    left, _, right = torch.linalg.svd(mean, full_matrices=False)
    close(averaged.module[1].point, left @ right, 1e-5)
    assert check.figures["module.1.point"] == pytest.approx(float((left @ right - mean).norm()) / 3**0.5)

    averaged.module[0].weight.data *= 2
    averaged.module[1].point.data[0] = torch.nan
    with pytest.raises(ValueError, match=r"module\.1\.point cannot be moved"):
        tr.project_(averaged)
    assert len(tr.check_model(averaged).failures) == 2


def test_a_renamed_parameter_is_reported():
    layer = tr.constrain(nn.Linear(3, 3), "weight", tr.Sphere())
    torch.nn.utils.parametrizations.weight_norm(layer)
    assert tr.check_model(layer).failures == ["weight has a constraint, but is no longer a parameter"]


def messages_of(function):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function()
    return [str(warning.message) for warning in caught]


class Unaware(torch.optim.SGD):
    pass


@pytest.mark.parametrize("optimizer", [torch.optim.AdamW, Unaware])
@pytest.mark.parametrize("kind", KINDS)
def test_a_plain_optimizer_gets_one_warning(kind, optimizer):
    make, name = KINDS[kind]
    module = make()
    (message,) = messages_of(lambda: train(module, optimizer(module.parameters(), 0.05), 10, name))
    assert f"{type(module).__name__}.{name}" in message and "optim.constrained" in message


def test_optimizers_that_keep_the_constraint_get_none():
    layer, low_rank = tr.nn.OrthogonalLinear(5, 3), tr.nn.LowRankLinear(5, 3, 2)
    train(layer, geoopt.optim.RiemannianAdam(layer.parameters(), 0.05), name="point")
    train(low_rank, torch.optim.Adam(low_rank.parameters()), name="point")
    assert tr.check_model(nn.Sequential(layer, low_rank))


@pytest.mark.parametrize("steps_before", [0, 3])
@pytest.mark.parametrize("optimizer", ["AdamW", "RiemannianAdam", "TrustRegion"])
@pytest.mark.parametrize("kind", KINDS)
def test_weights_loaded_off_the_manifold_get_one_warning(kind, optimizer, steps_before):
    make, name = KINDS[kind]
    module = make()
    optimizer = OPTIMIZERS[optimizer](module)
    if steps_before:
        train(module, optimizer, steps_before, name)
    module.load_state_dict({key: 1.1 * value for key, value in make().state_dict().items()})
    (message,) = messages_of(lambda: train(module, optimizer, 5, name))
    assert name in message and "project_" in message


def test_a_layer_that_a_checkpoint_lacks_starts_on_its_manifold():
    model = on_meta(
        lambda: nn.Sequential(nn.Linear(2, 2), tr.nn.OrthogonalLinear(40, 30), tr.nn.SPDBatchNorm(3))
    )
    model.to_empty(device="cpu").load_state_dict(nn.Sequential(nn.Linear(2, 2)).state_dict(), strict=False)
    assert tr.check_model(model) and not model[1].bias.any() and model[2].running_var == 1


def test_but_it_keeps_what_the_user_has_given_it():
    layer = on_meta(lambda: tr.nn.OrthogonalLinear(3, 3)).double().to_empty(device="cpu")
    layer.point.data.copy_(torch.eye(3))
    layer.load_state_dict({}, strict=False)
    close(layer.point, torch.eye(3), 0)


def test_a_whole_layer_loads_in_safe_mode():
    file = io.BytesIO()
    torch.save(tr.nn.OrthogonalLinear(5, 3), file)
    file.seek(0)
    layer = overwritten(torch.load(file), "point")
    assert [type(p.manifold) for p in layer.parameters() if p.ndim == 2] == [tr.Stiefel]
