"""The scripts that only a machine with a GPU runs in earnest, against stand-ins for its tools."""

import os
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from benchmarks import gpu

ROOT = Path(__file__).parents[1]
# It notes its arguments, and says that torch is installed or finds a GPU if HAS_TORCH or HAS_GPU is 0.
PYTHON = """echo "$*" >> calls
case "$*" in *find_spec*) exit $HAS_TORCH;; *is_available*) exit $HAS_GPU;;
*pytest*) echo 1 failed; exit 1;; esac"""


def run(folder, command, driver, **environment):
    """The script's exit status, and its calls of Python."""
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    smi = f"echo '| Driver Version: 570.1   CUDA Version: {driver} |'" if driver else "exit 9"
    for name, text in {
        ".venv/bin/python": PYTHON,
        "bin/nvidia-smi": smi,
        "torchriemann/kernels/cpu/a": "",
    }.items():
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    for name in ("setup.py", "pyproject.toml"):
        (folder / name).touch()
    environment = {
        "PATH": f"{folder}/bin:{os.environ['PATH']}",
        "HAS_TORCH": "1",
        "HAS_GPU": "0",
    } | environment
    result = subprocess.run(command.split(), cwd=folder, env=environment, capture_output=True)
    return result.returncode, (folder / "calls").read_text().splitlines()


@pytest.mark.parametrize(
    ("driver", "environment", "installed"),
    [
        (None, {}, ["torch==2.13.0", ".[dev,cuda]"]),
        ("13.1", {}, ["torch==2.13.0", ".[dev,cuda]"]),
        ("12.8", {}, ["torch>=2.8,<2.11", ".[dev,cuda12]"]),
        ("12.8", {"HAS_TORCH": "0"}, [".[dev,cuda12]"]),
        (None, {"HAS_TORCH": "0", "TORCH": "torch==2.9.1"}, ["torch==2.9.1", ".[dev,cuda]"]),
    ],
)
def test_setup_installs_a_torch_that_the_driver_runs(tmp_path, driver, environment, installed):
    status, calls = run(tmp_path, "scripts/setup dev,cuda", driver, **environment)
    assert status == 0 and [call.split()[-1] for call in calls if " install " in call] == installed


@pytest.mark.parametrize(
    ("commands", "installed"),
    [
        ("setup dev,cuda,docs; setup cuda,dev; setup docs; setup", [".[dev,cuda,docs]"]),
        ("setup; setup; setup dev; setup docs; setup dev,docs", [".", ".[dev]", ".[docs]"]),
        ("setup cuda12; setup cuda", [".[cuda12]", ".[cuda]"]),
        ("setup dev; echo > setup.py; setup docs; : > setup.py; setup dev", [".[dev]", ".[docs]", ".[dev]"]),
    ],
)
def test_setup_compiles_again_only_for_new_extras_or_sources(tmp_path, commands, installed):
    (tmp_path / "commands").write_text(f"PATH=scripts:$PATH; {commands}")
    status, calls = run(tmp_path, "bash -e commands", None, HAS_TORCH="0")
    assert status == 0 and [call.split()[-1] for call in calls if " install " in call] == installed


def test_the_report_goes_on_after_failing_tests(tmp_path):
    status, calls = run(tmp_path, "scripts/gpu_report", "13.0")
    assert status == 1 and "scripts/benchmark.py --device cuda" in calls
    assert "# Correctness\n\n1 failed\n\n# Speed" in (tmp_path / "gpu-report.txt").read_text()


def test_the_report_needs_a_gpu(tmp_path):
    assert run(tmp_path, "scripts/gpu_report", None, HAS_GPU="1")[0] == 1
    assert not (tmp_path / "gpu-report.txt").exists()


@pytest.mark.slow
def test_the_gpu_benchmark_runs_on_the_cpu(capsys):
    gpu.run(SimpleNamespace(device=torch.device("cpu")), rows=2000, width=80)
    assert capsys.readouterr().out.count("x |\n") == 9
