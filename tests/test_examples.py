"""Each example and tutorial runs as a user runs it, draws something, and gets the result it describes."""

import runpy
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow


@pytest.fixture
def run(monkeypatch):
    """Runs a script, and returns its variables."""
    matplotlib.use("agg")
    monkeypatch.setattr(pyplot, "show", lambda: None)

    def run(script):
        variables = runpy.run_path(str(ROOT / script), run_name="__main__")
        assert pyplot.get_fignums()
        for number in pyplot.get_fignums():
            pyplot.figure(number).canvas.draw()
        return variables

    yield run
    pyplot.close("all")


def test_every_script_has_a_test_here():
    scripts = [*ROOT.glob("examples/*.py"), *ROOT.glob("docs/tutorials/*.py")]
    assert [script.name for script in scripts if f"test_{script.stem}" not in globals()] == []


def test_quickstart(run):
    found = run("examples/quickstart.py")
    assert found["accuracy"] == pytest.approx(found["baseline"], abs=0.01)


def test_orthogonal_classifier(run):
    found = run("examples/orthogonal_classifier.py")
    assert found["accuracies"][-1] > 0.88 and found["drift"] < 1e-5
    assert found["accuracies"][-1] == pytest.approx(found["plain_accuracies"][-1], abs=0.04)


def test_deep_cca(run):
    found = run("examples/deep_cca.py")
    assert found["deep"].mean() > found["linear"].mean() + 0.15


def test_spd_network(run):
    found = run("examples/spd_network.py")
    assert 0.88 < found["accuracies"][-1] < max(found["baselines"].values())


def test_matrix_completion(run):
    errors = run("examples/matrix_completion.py")["errors"]
    assert errors["interpolation"] < errors["fixed rank"] < errors["mean fill and SVD"] / 2


def test_terrain_descent(run):
    found = run("examples/terrain_descent.py")
    assert found["distance"] == pytest.approx(found["on_spline"], abs=2 * found["error"])
    assert found["error"] < 10


def test_max_cut(run, data, monkeypatch):
    monkeypatch.setenv("TORCHRIEMANN_DATA", str(data))
    found = run("examples/max_cut.py")
    assert found["result"].converged and found["result"].value == pytest.approx(12083.19765, abs=1e-5)
    assert found["bound"] == pytest.approx(12083.19765, abs=1e-3)
    assert 0.878 * found["bound"] < found["cuts"]["rounded vectors"].max() < found["bound"]


def test_phase_retrieval(run):
    found = run("examples/phase_retrieval.py")
    assert found["result"].converged
    assert found["errors"]["trust region"] < 1e-6 < 1e-2 < found["errors"]["spectral start"]


def test_rotation_averaging(run):
    found = run("examples/rotation_averaging.py")
    assert found["result"].converged and abs(found["least_eigenvalue"]) < 1e-6
    assert found["errors"]["averaged"].mean() < 2.5 < 10 < found["errors"]["chained"].mean()


def test_cp_decomposition(run):
    found = run("examples/cp_decomposition.py")
    assert found["result"].converged and found["guesses"]["SVD"][1].min() < 0.5
    assert all(
        found["matched"](*pair)[1].min() > 0.999 for pair in zip(found["found"], found["truth"], strict=True)
    )


def test_nutrimouse(run, data, monkeypatch):
    monkeypatch.setenv("TORCHRIEMANN_DATA", str(data))
    found = run("examples/nutrimouse.py")
    assert found["chosen"] > found["baseline"] + 0.05
    assert 0 < found["path"].cv_scores_.argmax() < len(found["path"].regs_) - 1


@pytest.mark.parametrize("name", ["max_cut", "nutrimouse", "sparse_autoencoder", "tiny_transformer"])
def test_an_example_without_its_data(run, name, tmp_path, monkeypatch):
    for variable in ("TORCHRIEMANN_DATA", "TORCHRIEMANN_FASHION"):
        monkeypatch.setenv(variable, str(tmp_path))
    with pytest.raises(SystemExit, match="where to get"):
        run(f"examples/{name}.py")


def test_sparse_autoencoder(run, fashion, request, monkeypatch):
    monkeypatch.setenv("TORCHRIEMANN_FASHION", str(request.config.getoption("--fashion")))
    found = run("examples/sparse_autoencoder.py")
    # The runs are timed, so only what a slow machine would also reach is asked of them.
    by_the_mean = (found["held_out"] - found["centre"]).square().mean()
    assert all(curve[-1, 1] < by_the_mean / 2 for curve in found["curves"].values())
    assert len(found["drifts"]) == 3 and max(found["drifts"].values()) < 1e-5


def test_tiny_transformer(run, data, monkeypatch):
    monkeypatch.setenv("TORCHRIEMANN_DATA", str(data))
    found = run("examples/tiny_transformer.py")
    shares = found["training"].bincount() / len(found["training"])
    by_frequencies = -shares.xlogy(shares).sum()
    assert all(curve[-1, 1] < by_frequencies - 0.3 for curve in found["curves"].values())
    assert [len(check.figures) for check in found["checks"].values() if check] == [0, 0, 8, 8]


def test_cca(run):
    found = run("docs/tutorials/cca.py")
    assert found["by_cca"] > 0.35 and found["ridges"][0] < found["cca"].reg < found["ridges"][-1]


def test_constrained_network(run):
    found = run("docs/tutorials/constrained_network.py")
    certified, survived = found["certified"], found["survived"]
    assert 0.85 < certified["constrained"][0] < certified["free"][0]
    assert certified["constrained"][3] > 0.6 and certified["free"][3] < 0.1 < 0.5 < survived["free"][3]
    assert (survived["constrained"] - certified["constrained"]).max() < 0.1


def test_second_order(run):
    found = run("docs/tutorials/second_order.py")
    results = found["results"]
    assert all(result.value == pytest.approx(found["optimum"], abs=1e-10) for result in results.values())
    assert results["trust-region"].iterations < results["cg"].iterations / 4
