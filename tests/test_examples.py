"""Each example at a small size, on its stand-in data and, where that is present, on the real data."""

import runpy
from pathlib import Path

import pytest


def example(name):
    return runpy.run_path(Path(__file__).parents[1] / "examples" / f"{name}.py")["main"]


@pytest.fixture(params=["stand-in", "real"])
def folder(request):
    return request.getfixturevalue("data") if request.param == "real" else None


def test_orthogonal_classifier():
    assert example("orthogonal_classifier")(epochs=5) > 0.85


def test_deep_cca(folder):
    linear, deep = example("deep_cca")(folder, epochs=15)
    assert deep > linear + 0.03


def test_spd_network(folder):
    assert example("spd_network")(folder, epochs=25) > 0.45


def test_matrix_completion(folder):
    baseline, completed = example("matrix_completion")(folder, tol=0.3)
    assert completed < baseline


def test_bunny_descent(folder, tmp_path):
    distance, nearest = example("bunny_descent")(folder, tmp_path / "path.png")
    assert distance == pytest.approx(nearest, rel=0.02) and (tmp_path / "path.png").stat().st_size
