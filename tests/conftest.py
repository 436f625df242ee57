from pathlib import Path

import pytest
import real_data
import torch
from hypothesis import settings

from torchriemann.kernels import compiled

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, default=real_data.DATA, help="folder of the real data sets")
    parser.addoption("--fashion", type=Path, default=real_data.FASHION, help="folder of Fashion-MNIST")


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def _folder(request, option):
    folder = request.config.getoption(option)
    if not folder.is_dir():
        pytest.skip(f"no data at {folder}; pass {option}")
    return folder


@pytest.fixture(scope="session")
def data(request):
    return _folder(request, "--data")


@pytest.fixture(scope="session")
def fashion(request):
    return real_data.fashion_mnist(_folder(request, "--fashion"))


@pytest.fixture(params=[*compiled.INSTRUCTION_SETS, "plain"])
def backend(request, monkeypatch):
    """Runs a test on each instruction set that this processor has, and on the plain-torch kernels."""
    if request.param == "plain":
        monkeypatch.setattr(compiled, "native", None)
    else:
        monkeypatch.setattr(compiled, "instruction_set", compiled.INSTRUCTION_SETS.index(request.param))
    return request.param
