"""Every kernel compiles for an A100 and an H100, keeps to its registers, and has no atomics."""

import pytest
import torch

from tests.gpu import calls
from tests.gpu.conftest import INTERPRETING
from tests.gpu.test_kernels import made, name_of

pytest.importorskip("triton", "3.6")
pytestmark = pytest.mark.skipif(INTERPRETING, reason="the interpreter's process cannot compile")

# The shapes of benchmarks/devices.py, and common ones of the kernels that it leaves out.
USUAL = [
    (calls.chain, 8, 16),
    (calls.cycle, 8, 64),
    (calls.sparse, 8, 30, 120),
    (calls.transcript, 1000, 30),
    (calls.bag, 8, 8),
    (calls.segments, 8, 8, 100),
    (calls.bouts, 8, 6, 3),
]
# The largest tiles that each kernel takes.
LARGEST = [
    (calls.chain, 8, 64),
    (calls.cycle, 8, 1024),
    (calls.sparse, 8, 1024, 3000),
    (calls.transcript, 8, 255),
    (calls.counts, 8, 32),
    (calls.segments, 8, 32, 32),
    (calls.timestamps, 8, 4, 16),
    (calls.bouts, 8, 32, 16),
]
# What a program may have of it without asking the driver for more.
SHARED_MEMORY = 48 << 10


@pytest.fixture(params=[80, 90], ids=lambda architecture: f"sm_{architecture}")
def check(request, tmp_path, monkeypatch):
    from tests.gpu.compiling import compile_launches

    monkeypatch.setenv("WSAR_BACKEND", "triton")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    compiled = compile_launches(request.param, tmp_path, monkeypatch)

    def run(call, dtype, query):
        scores, build = made(call, "cpu", dtype)
        compiled.clear()
        getattr(build(*scores), query)()
        assert len(compiled) >= 2, "A pass forwards and a pass back."
        for kernel in compiled:
            assert f".target sm_{request.param}" in kernel.ptx
            assert kernel.spilled == 0, kernel.name
            assert kernel.shared <= SHARED_MEMORY, kernel.name
            assert not {"atom", "red"} & {word.partition(".")[0] for word in kernel.ptx.split()}, kernel.name

    return run


def test_the_chain(check):
    check(USUAL[0], torch.float32, "log_partition")


@pytest.mark.slow
@pytest.mark.parametrize("call", USUAL[1:], ids=name_of)
def test_usual_shapes(call, check):
    check(call, torch.float32, "log_partition")


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("call", LARGEST, ids=name_of)
def test_the_largest_tiles(call, check):
    check(call, torch.float32, "log_partition")
    check(call, torch.float64, "log_partition")
    check(call, torch.float32, "best_path")


@pytest.mark.slow
def test_a_spill_would_be_seen(check, monkeypatch):
    monkeypatch.setattr("torch_wsar.functional.gpu.launching._MOST_REGISTERS", 24)
    with pytest.raises(AssertionError, match="chain"):
        check((calls.chain, 8, 32), torch.float64, "log_partition")
