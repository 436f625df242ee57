"""What a fit takes of the process: memory, references to the data, and the time until it hears Ctrl-C."""

import _thread
import gc
import subprocess
import sys
import threading
import weakref

import numpy as np
import pytest
import scipy.sparse
import torch
from support import close, dense_cca, dense_lda, labelled, two_views

import torchriemann as tr
from torchriemann import _interrupts, _memory
from torchriemann.data import rows
from torchriemann.kernels import dispatch

SOLVERS = ["direct", "lobpcg", "cg", "trust-region"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_inference_mode_and_autocast(solver):
    with torch.inference_mode(), torch.autocast("cpu"):
        (X, Y), (Z, y) = (map(torch.tensor, data) for data in (two_views(300, 6, 5), labelled(300, 6)))
        cca, lda = tr.CCA(2, solver=solver).fit(X, Y), tr.LDA(solver=solver).fit_batches([(Z, y)])
        assert lda.predict_proba(Z).dtype == torch.float64
    close(cca.correlations_, dense_cca(X.numpy(), Y.numpy())[:2])
    close(lda.eigenvalues_, dense_lda(Z.numpy(), y.numpy()))


def test_batches_are_made_in_the_callers_modes():
    (X, y), layer = map(torch.tensor, labelled(300, 6)), torch.nn.Linear(6, 4)

    class Features:
        def __iter__(self):
            assert torch.is_inference_mode_enabled()
            yield layer(X.bfloat16()), y

    with torch.inference_mode(), torch.autocast("cpu"):
        model, (features, _) = tr.LDA(2, solver="cg").fit_batches(Features()), *Features()
    close(model.eigenvalues_, dense_lda(features.double().numpy(), y.numpy())[:2], 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", [tr.CCA, tr.LDA])
def test_a_fit_lets_go_of_the_data(kind, solver):
    ways = [lambda m, *d: m.fit(*d), lambda m, *d: m.fit_batches([d]), lambda m, *d: m.partial_fit(*d)]
    kind(solver=solver).fit(*labelled(100, 5))  # lazy imports leave frames behind
    gc.disable()
    try:
        for way in ways if solver == "direct" else ways[:2]:
            X, y = labelled(100, 5)
            model, reference = way(kind(solver=solver), X, y), weakref.ref(X)
            del X
            assert model.converged_ and reference() is None
    finally:
        gc.enable()


def test_passes_come_in_short_calls(monkeypatch):
    (X, Y), heights = two_views(5000), []
    monkeypatch.setattr(rows, "LONG_CALL", 1e6)
    for name in ("gram_matrix", "gram_product"):
        kernel = getattr(dispatch, name)
        monkeypatch.setattr(
            dispatch,
            name,
            lambda blocks, *rest, f=kernel: heights.append(blocks[0].height) or f(blocks, *rest),
        )
    for solver in ("direct", "lobpcg"):
        close(tr.CCA(solver=solver).fit(X, Y).correlations_, dense_cca(X, Y)[:1])
    assert max(heights) < 1000


def test_ctrl_c_does_not_wait_for_a_factorisation(monkeypatch):
    X, y = labelled(d=70)  # a narrower problem has no long call
    model, released, ended = tr.LDA().fit(X, y), threading.Event(), []
    before = dict(vars(model))
    monkeypatch.setattr(_interrupts, "LONG_CALL", 1e3)
    close(tr.LDA().fit(X, y).scalings_, model.scalings_)
    work = _interrupts.run_interruptibly

    def endless():
        _thread.interrupt_main()
        ended.append(released.wait(60))

    monkeypatch.setattr(_interrupts, "run_interruptibly", lambda function: work(endless))
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert not ended and all(vars(model)[name] is before[name] for name in before)
    released.set()


def test_nested_control_groups_and_what_they_use(tmp_path, monkeypatch):
    def write(path, text):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)

    monkeypatch.setattr(_memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(_memory, "CGROUPS", tmp_path / "groups")
    write("proc/meminfo", "MemTotal: 9000 kB\nMemAvailable: 8000 kB\n")
    assert _memory.available_bytes(torch.device("cpu"), sharers=2) == 4000 * 1024
    write("proc/self/cgroup", "0::/jobs/one/step\n")
    write("groups/jobs/one/step/memory.max", "max\n")
    write("groups/jobs/one/memory.max", "9000\n")
    write("groups/jobs/memory.max", "10000\n")
    write("groups/jobs/memory.current", "7000\n")
    write("groups/jobs/memory.stat", "anon 6000\ninactive_file 700\nactive_file 300\n")
    assert _memory.available_bytes(torch.device("cpu")) == 4000
    write("proc/self/cgroup", "5:cpu:/other\n4:memory:/old/inner\n")
    write("groups/memory/old/memory.limit_in_bytes", "5000\n")
    write("groups/memory/old/memory.usage_in_bytes", "3000\n")
    write("groups/memory/old/memory.stat", "inactive_file 1\ntotal_inactive_file 500\n")
    assert _memory.available_bytes(torch.device("cpu")) == 2500


def test_many_classes_of_many_features_are_refused():
    X, y = scipy.sparse.eye_array(4000, 2 * 10**8, format="csr"), np.arange(4000) % 2000
    with pytest.raises(MemoryError, match=r"2000 class.*200000000 features"):
        tr.LDA(reg=1.0).fit(X, y)


UNDER_A_CAP = """
import resource, numpy as np, pytest, scipy.sparse, torchriemann as tr
X, rows = scipy.sparse.eye_array(400, 100_000, format="csr"), np.arange(400)
small = tr.LDA(reg=1.0).fit(X, rows % 2)
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 5 * 10**8, resource.RLIM_INFINITY))
pieces = [(X[i : i + 4], rows[i : i + 4] // 2) for i in rows[::4]]
for message, fit in [
    ("200 class", lambda: small.fit(X, rows % 200)),
    ("Keeping the means", lambda: small.fit_batches(pieces)),
    *(("Iterating", lambda s=s: tr.CCA(50, reg=1.0, solver=s).fit(X, X)) for s in ("lobpcg", "cg")),
    ("dense solve", lambda: tr.LDA(reg=1.0, preconditioner="exact").fit(X, rows % 2)),
]:
    with pytest.raises(MemoryError, match=message):
        fit()
assert small.score(X, rows % 2) == small.fit(X, rows % 2).score(X, rows % 2) == 1
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's account of the process")
def test_the_refusal_under_a_real_cap():
    subprocess.run([sys.executable, "-c", UNDER_A_CAP], check=True, timeout=200)
