"""Executes the shipped ``.cu`` source on the CPU under AddressSanitizer, through the real bindings."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from torchriemann.kernels.cuda.sources import Variant, variants

HERE = Path(__file__).parent
pytest.importorskip("cuda.bindings")
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="needs Linux and g++"
)


def translation_unit(chosen, edit=("", "")):
    text = '#include "execution_model.h"\n'
    for variant in chosen:
        assert edit[0] in variant.source
        name, own = variant.name, variant.source.split("return x;\n}")[-1]
        barriers = int("__sync" in own or "group_sum" in own)
        text += f"namespace in_{name} {{\n{variant.source.replace(*edit)}\n"
        text += f'extern "C" int launch_{name}(unsigned blocks, unsigned threads, void** arguments) {{\n'
        text += f"  return shim::launch({name}, {barriers}, blocks, threads, arguments);\n}}\n}}\n"
        text += "#undef KERNEL\n#undef STORED\n#undef REAL\n"
    return text


def build(folder, name, text):
    source = folder / f"{name}.cpp"
    source.write_text(text)
    flags = [
        "-std=c++17",
        "-g1",
        "-shared",
        "-fPIC",
        "-fsanitize=address",
        "-fno-gnu-unique",
        f"-Wl,-soname,{name}",
    ]
    subprocess.run(["g++", *flags, f"-I{HERE}", source, "-o", folder / name], check=True)
    return folder / name


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder, one = tmp_path_factory.mktemp("cuda"), [Variant("khatri_rao", torch.float64, torch.float64)]
    texts = {
        "good.so": translation_unit(variants()),
        "wrong.so": translation_unit(one, ("right[within]", "right[within / 2]")),
        "overrunning.so": translation_unit(one, ("t < m * slab", "t <= m * slab")),
        "libcuda.so.1": (HERE / "mock_driver.cpp").read_text(),
    }
    with ThreadPoolExecutor() as pool:
        libraries = list(pool.map(lambda item: build(folder, *item), texts.items()))
    runtimes = [
        subprocess.getoutput(f"g++ -print-file-name={name}") for name in ("libasan.so", "libstdc++.so")
    ]
    environment = {"LD_PRELOAD": " ".join([*runtimes, str(libraries[3])]), "LD_LIBRARY_PATH": str(folder)}
    environment["ASAN_OPTIONS"] = "detect_leaks=0:malloc_context_size=0:symbolize=0"
    command = [sys.executable, HERE / "simulate.py", *libraries[:3]]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True).stderr


@pytest.mark.slow
def test_every_kernel_matches_the_reference_and_stays_in_bounds(report):
    before, passed, _ = report.partition("the true kernels passed")
    assert passed and "ERROR: AddressSanitizer" not in before, report


@pytest.mark.slow
def test_a_broken_index_is_caught(report):
    assert "AddressSanitizer: heap-buffer-overflow" in report.partition("the true kernels passed")[2], report
