"""For a machine with an NVIDIA GPU: ``scripts/test -m gpu``."""

import pytest
import torch
from kernels.cuda import cases
from support import close, labelled, two_views

import torchriemann as tr
from torchriemann.kernels.cuda import selection
from torchriemann.kernels.cuda.device import Device
from torchriemann.kernels.cuda.launcher import Launcher
from torchriemann.kernels.cuda.sources import ROW_TYPES

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")]
GPU = torch.device("cuda", 0)


@pytest.mark.parametrize("types", ROW_TYPES)
def test_every_kernel_on_a_side_stream(types):
    launchers = [Launcher(Device(0), ordered) for ordered in (False, True)]
    with torch.cuda.stream(torch.cuda.Stream()):
        cases.compare(launchers, *types, GPU)
        cases.compare_conversions(launchers[0], GPU)


@pytest.mark.parametrize(
    "kind", ["CountSketch", "SparseSign", "SRHT", "Gaussian", "KhatriRao", "TensorSketch"]
)
def test_one_seed_gives_one_sketch_on_both_devices(kind):
    first, second = (getattr(tr.sketch, kind)(50, 3000, torch.Generator().manual_seed(1)) for _ in range(2))
    X = torch.randn(3000, 40, dtype=torch.float64)
    close(first @ X.to(GPU), second @ X)
    assert not selection.failures


@pytest.mark.parametrize("layout", ["to_dense", "to_sparse_csr"])
def test_deterministic_mode_repeats_bit_for_bit(layout):
    X, S = getattr(torch.randn(200_000, 16, device=GPU).relu(), layout)(), tr.sketch.SparseSign(20, 200_000)
    V = torch.randn(16, 3, device=GPU)
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(S @ X, S @ X) and torch.equal(
            tr.kernels.gram_matmul(X, V), tr.kernels.gram_matmul(X, V)
        )
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("solver", ["direct", "lobpcg", "cg", "trust-region"])
def test_estimators_stay_on_the_device(solver):
    for model, data in [(tr.CCA(2, solver=solver), two_views()), (tr.LDA(solver=solver), labelled())]:
        expected, moved = (
            model.fit(*data).transform(data[0]),
            [torch.tensor(part, device=GPU) for part in data],
        )
        scores = model.fit(*moved).transform(moved[0])
        assert scores.device == GPU
        close(scores, expected, 1e-4)
        close(model.set_params(device="cuda").fit(*data).transform(data[0]), expected, 1e-4)
    assert not selection.failures
