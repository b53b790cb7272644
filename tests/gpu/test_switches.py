"""Which kernels a call takes, and what it does with validation off."""

import contextlib
import math
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.gpu import calls
from tests.gpu.conftest import INTERPRETING, refuse_the_host
from tests.gpu.test_kernels import made, name_of
from torch_wsar import functional as F
from torch_wsar.functional import backends, signs


class _NoReading(TorchDispatchMode):
    """Fail on the ops that wait for a GPU: those that read a value, or whose size depends on one."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        assert name not in ("_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero"), name
        if name.startswith("index") and isinstance(args[1], list):
            assert all(index is None or index.dtype != torch.bool for index in args[1]), name
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def never_waiting(monkeypatch):
    if not INTERPRETING:
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")
        return
    with monkeypatch.context() as patches, _NoReading():
        patches.setattr(signs, "plainly_eager", lambda tensor: False)  # Its kernel is for the CPU's tensors.
        for name in ("numpy", "tolist"):
            patches.setattr(torch.Tensor, name, lambda *_, **__: pytest.fail("A tensor was read."))
        yield


@pytest.mark.parametrize(
    "call",
    [
        (calls.chain, 3, 2),
        (calls.cycle, 3, 2),
        (calls.sparse, 3, 3, 6),
        (calls.transcript, 4, 2),
        (calls.counts, 3, 2),
        (calls.bag, 3, 2),
        (calls.segments, 3, 2, 2),
        (calls.timestamps, 5, 2, 1, True),
        (calls.bouts, 5, 4, 1),
    ],
    ids=name_of,
)
def test_without_validation_no_call_waits(call, device, monkeypatch):
    scores, build = made(call, device)
    with monkeypatch.context() as patches:
        patches.delenv("WSAR_BACKEND")
        expected = calls.answers(scores, build)
    monkeypatch.setenv("WSAR_VALIDATE", "0")
    refuse_the_host(monkeypatch)
    with never_waiting(monkeypatch):
        found = calls.answers(scores, build)
    assert_close(found, expected)


def test_validation_waits(device, monkeypatch):
    scores, build = made((calls.chain, 3, 2), device)
    with (
        never_waiting(monkeypatch),
        pytest.raises((RuntimeError, pytest.fail.Exception), match=r"read|synchron"),
    ):
        build(*scores)


def test_without_validation_bad_input_stays_in_bounds_and_in_its_sequence(device, monkeypatch):
    def marginals(x, *layout):
        edges, columns, lengths = (torch.tensor(part, device=device) for part in layout)
        return F.SparseChain(x, edges, x.new_zeros(3), columns=columns, lengths=lengths).marginals()

    x = torch.randn(3, 3, 2, device=device)
    expected = marginals(x[:2], [[0, 1], [1, 1], [0, 0]], [0, 1], [1, 3])
    monkeypatch.setenv("WSAR_VALIDATE", "0")
    refuse_the_host(monkeypatch)
    x[2, 1] = math.nan
    assert_close(marginals(x, [[0, 1], [1, 7], [-4, 0]], [0, 9], [0, 99, 3])[:2], expected)


def test_a_compiled_call_is_still_validated(device, monkeypatch):
    refuse_the_host(monkeypatch)
    compiled = torch.compile(F.sparse_log_partition, fullgraph=True, backend="eager")
    x, edges = torch.zeros(1, 2, 2, device=device), torch.tensor([[0, 2]], device=device)
    with pytest.raises(ValueError, match="edges holds 2"):
        compiled(x, edges, x.new_zeros(1))


def test_without_validation_a_large_omega_is_never_wrong(device, monkeypatch):
    """As a number its size is known. On the device it is not, and the quadrature has a bound."""
    scores = [torch.randn(shape, device=device) for shape in ((2, 3, 2), (2, 2), 2)]
    labels, omegas = torch.ones(2, device=device), torch.tensor([-8.0, 12.0], device=device)
    exact = F.bag_log_partition(*scores, omegas, labels, backend="portable", method="quadratic")
    refuse_the_host(monkeypatch)
    assert_close(F.bag_log_partition(*scores, omegas, labels, method="linear"), exact)
    monkeypatch.setenv("WSAR_VALIDATE", "0")
    assert_close(F.bag_log_partition(*scores, 12.0, labels, method="linear")[1], exact[1])
    unread = F.bag_log_partition(*scores, omegas, labels, method="linear")
    assert_close(unread[0], exact[0])
    assert unread[1].isnan()


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        ((calls.chain, 3, 65), "at most 64 states"),
        ((calls.cycle, 3, 1025), "at most 1,024 states"),
        ((calls.transcript, 3, 256), "at most 512 states"),
        ((calls.bag, 3, 33), "at most 32 states"),
        ((calls.segments, 3, 3, 257), "at most 1,024 labels times durations"),
        ((calls.bouts, 5, 33, 1), "at most 32 classes"),
        ((calls.counts, 800, 2), "would pass 0.015 GB"),
    ],
    ids=lambda value: value if isinstance(value, str) else name_of(value),
)
def test_an_unsuited_shape_takes_the_host_path(call, reason, device, monkeypatch, caplog):
    monkeypatch.setenv("WSAR_MEMORY_LIMIT_GB", "0.015")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)  # The host has a tape for each thread.
    backends._note_host_path.cache_clear()
    scores, build = made(call, device, torch.float32)
    found = [build(*scores).log_partition() for _ in range(2)]
    assert caplog.text.count(reason) == 1
    monkeypatch.delenv("WSAR_BACKEND")
    assert_close(found[0], build(*scores).log_partition(), rtol=0, atol=0)


def test_only_the_switch_or_the_argument_selects_triton(device, monkeypatch):
    scores = torch.randn(1, 2, 2, device=device), torch.randn(2, 2, device=device)
    refuse_the_host(monkeypatch)
    switched = F.chain_log_partition(*scores)
    monkeypatch.delenv("WSAR_BACKEND")
    assert torch.equal(F.chain_log_partition(*scores, backend="triton"), switched)
    with pytest.raises(AssertionError, match="host's kernel"):
        F.chain_log_partition(*scores)


def test_an_empty_batch(device):
    chain = F.Chain(torch.zeros(0, 4, 3, device=device), torch.zeros(3, 3, device=device))
    assert chain.marginals().shape == (0, 4, 3)


@pytest.mark.parametrize("name", ["WSAR_BACKEND", "WSAR_VALIDATE"])
def test_a_misspelt_switch_is_named(name, monkeypatch):
    monkeypatch.setenv(name, "gpu")
    with pytest.raises(ValueError, match=f"{name} must be .* not 'gpu'"):
        F.chain_log_partition(torch.zeros(1, 2, 2), torch.zeros(2, 2), lengths=torch.tensor([2]))


@pytest.mark.skipif(INTERPRETING, reason="it starts a process of its own")
def test_the_package_works_without_triton():
    program = """
import os, sys
sys.modules["triton"] = None
import pytest, torch
from torch_wsar.functional import chain_log_partition
scores = torch.zeros(1, 3, 2), torch.zeros(2, 2)
assert chain_log_partition(*scores, backend="triton").exp().round() == 8
os.environ["TRITON_INTERPRET"] = "1"
assert chain_log_partition(*scores).exp().round() == 8
with pytest.raises(ImportError, match="Install the gpu extra"):
    chain_log_partition(*scores, backend="triton")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
