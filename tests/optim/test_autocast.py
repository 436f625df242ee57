"""Autocast covers the user's functions, and no geometry."""

import pytest
import torch
from support import randn
from zoo import ZOO, draw

import torchriemann as tr


@pytest.mark.parametrize("name", ZOO)
def test_a_manifolds_methods_give_what_they_give_without_it(name):
    manifold, x = draw(name, torch.float32)
    noise, results = randn(*x.shape, dtype=x.dtype), []
    for is_on in (False, True):
        torch.manual_seed(0)
        with torch.autocast("cpu", enabled=is_on):
            u = manifold.proju(x, noise)
            point = tr.ManifoldParameter(manifold.projx(x), manifold)
            drawn = manifold.random(*x.shape, dtype=x.dtype)
            results.append([u, point, drawn, manifold.retr(x, u / 10), manifold.inner(x, u)])
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_an_activation_of_half_precision_still_meets_a_wider_point():
    manifold, x = draw("stiefel", torch.float32)
    u = randn(*x.shape, dtype=x.dtype)
    with torch.autocast("cpu"):
        found = manifold.proju(x, u.bfloat16())
    torch.testing.assert_close(found.float(), manifold.proju(x, u), rtol=0, atol=0.05)


@pytest.mark.parametrize(("method", "batched"), [("trust-region", False), ("cubic", False), ("lbfgs", True)])
def test_minimize_casts_in_the_users_functions_alone(method, batched):
    start, target, seen = tr.Stiefel().random(2, 20, 3), torch.randn(2, 20, 3), set()

    def cost(x):
        seen.add(torch.is_autocast_enabled("cpu"))
        errors = (x - target).square().sum((1, 2))
        return errors if batched else errors.sum()

    expected = tr.minimize(cost, start, method, batched=batched)
    seen.clear()
    with torch.autocast("cpu"):
        found = tr.minimize(
            cost,
            start,
            method,
            batched=batched,
            callback=lambda _: seen.add(torch.is_autocast_enabled("cpu")),
        )
    assert seen == {True} and torch.equal(found.x, expected.x)
