"""The checks must fail when something is wrong."""

import pytest
import torch
from support import randn

import torchriemann as tr


class Flat(tr.Sphere):
    def hessian_map(self, x, egrad):
        return lambda ehess, u: self.proju(x, ehess)


class Overshooting(tr.Sphere):
    def retr(self, x, u):
        return super().retr(x, 1.05 * u)


class Stretched(tr.Sphere):
    def logmap(self, x, y):
        return 1.05 * super().logmap(x, y)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_wrong_derivatives_fail(dtype):
    def cost(x):
        return (c * x).exp().sum()

    c, x = randn(6).to(dtype), tr.Sphere().random(6, dtype=dtype).detach()
    good, flat = tr.ManifoldParameter(x, tr.Sphere()), tr.ManifoldParameter(x, Flat())
    assert tr.check_gradient(cost, good).passed and tr.check_hessian(cost, good).passed
    assert not tr.check_gradient(lambda x: cost(x) + cost(x.detach()), good).passed
    assert tr.check_gradient(cost, flat).passed and not tr.check_hessian(cost, flat).passed
    for manifold, failure in [
        (Flat(), "second-order"),
        (Overshooting(), "retraction"),
        (Stretched(), "logmap"),
    ]:
        assert failure in " ".join(tr.check_manifold(manifold, x).failures)
    assert not tr.check_manifold(tr.Sphere(), 2 * x).passed


def test_exact_models_pass_and_plot():
    check = tr.check_hessian(lambda a, b: a @ a + a @ b, [randn(3), randn(3)])
    assert check.passed
    assert pytest.importorskip("matplotlib.figure") and len(check.plot(figure_axes()).lines) == 1


def figure_axes():
    from matplotlib.figure import Figure

    return Figure().add_subplot()
