import os
import subprocess
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from torch_wsar.functional import Chain, Cycle, SparseChain, cycle_edges
from torch_wsar.kernels import jit, threads
from torch_wsar.kernels.wide import from_logs


def marginals(seed):
    generator = torch.Generator().manual_seed(seed[0])
    torch.set_num_threads(2)
    return (
        Chain(torch.randn(8, 400, 8, generator=generator), torch.randn(8, 8, generator=generator))
        .marginals()[:, :4]
        .clone()
    )


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-15), (np.float32, 1.5e-7)])
def test_exponential_is_good_to_the_last_digits(dtype, error):
    scores = np.linspace(-700, 700, 100_003, dtype=dtype)
    parts = jit.kernel("")(lambda values: from_logs(values, values[0]))(scores)
    mantissas, exponents = (part[: len(scores)].astype(float) for part in parts)
    np.testing.assert_allclose(
        np.ldexp(mantissas, exponents.astype(int)), np.exp(scores, dtype=float), rtol=error
    )


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_threaded_ops_work_in_loader_workers(start):
    expected = [marginals([seed]) for seed in range(2)]
    assert torch.get_num_threads() == 2
    loader = DataLoader(
        range(2), num_workers=1, collate_fn=marginals, multiprocessing_context=start, timeout=200
    )
    torch.testing.assert_close(list(loader), expected)


@pytest.fixture
def ledger(monkeypatch):
    monkeypatch.setattr(threads, "_ledger", threads._Ledger())
    return threads._ledger


def ranges_of(count, work, grain=1):
    ranges = []
    threads.spread(lambda *ends: ranges.append(ends), count, 2, work, grain)
    return sorted(ranges)


def test_work_is_cut_at_whole_vectors(ledger, monkeypatch):
    monkeypatch.setattr(ledger, "note", lambda saved: None)  # On a busy machine, threads would rest.
    assert ranges_of(40, 4e6, 16) == [(0, 16), (16, 40)]
    assert ranges_of(40, 1e7, 16) == [(0, 16), (16, 32), (32, 40)]
    assert ranges_of(16, 1e7, 16) == [(0, 16)]
    assert ranges_of(40, 1e3) == [(0, 40)]


def test_threads_rest_after_they_have_lost_time(ledger, monkeypatch):
    clock = SimpleNamespace(perf_counter=lambda: 0.0, thread_time=lambda: 0.0)
    monkeypatch.setattr(threads, "time", clock)
    ledger.note(-0.015)
    assert len(ranges_of(2, 1e7)) == 2
    ledger.note(-0.015)
    assert len(ranges_of(2, 1e7)) == 1
    clock.perf_counter = lambda: 0.7
    assert len(ranges_of(2, 1e7)) == 2


def test_a_kernel_leaves_tiny_floats_alone_afterwards():
    marginals([0])
    assert (torch.full((100_000,), 1e-30) * 1e-10).min() > 0


def test_an_error_in_a_thread_reaches_the_caller(ledger):
    def fail(first, last):
        if first:
            raise MemoryError("second half")

    with pytest.raises(MemoryError, match="second half"):
        threads.spread(fail, 2, 2, 1e9)


def test_a_kernel_runs_where_no_cache_is_writable(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert jit.kernel("")(lambda value: value + 1)(1) == 2


def test_a_cold_kernel_says_so(caplog, monkeypatch, tmp_path):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    compiled = jit.kernel("example")(lambda value: value + 2)
    assert not caplog.text
    assert compiled(1) + compiled(2) == 7
    assert caplog.text.count("compiling the example kernel") == 1


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """Makes one kernel again and again, with nothing in memory, on one folder."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return lambda: jit.kernel("example")(lambda values: values.sum() + 2)


def test_processes_that_compile_at_once_keep_their_own_files(new_process, monkeypatch, caplog):
    """The second finishes while the first is in the middle of writing."""
    first, second, replace = new_process(), new_process(), os.replace

    def interrupted(*paths):
        monkeypatch.setattr(os, "replace", replace)
        second(np.ones(3, np.float32))
        replace(*paths)

    monkeypatch.setattr(os, "replace", interrupted)
    first(np.ones((2, 2), np.int64))
    assert len(second.signatures) == 1
    caplog.clear()
    later = new_process()
    assert (later(np.ones(3, np.float32)), later(np.ones((2, 2), np.int64))) == (5, 6)
    assert not caplog.text


def test_each_kind_of_cpu_has_its_own_file(new_process, monkeypatch, tmp_path):
    new_process()(np.ones(3))
    monkeypatch.setattr("numba.core.codegen.CPUCodegen.magic_tuple", lambda _: ("triple", "other", "+avx"))
    new_process()(np.ones(3))
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[:-99], lambda data: data[:-9] + b"x" * 9]
)
def test_a_damaged_kernel_is_compiled_again(new_process, tmp_path, caplog, damage):
    new_process()(np.ones(3))
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert (new_process()(np.ones(3)), new_process()(np.ones(3))) == (5, 5)
    assert caplog.text.count("compiling the example kernel") == 2


@pytest.mark.parametrize(
    "build",
    [
        lambda e: Chain(e, torch.zeros(50, 50)),
        lambda e: Cycle(e, torch.zeros(50), torch.zeros(50)),
        lambda e: SparseChain(e, cycle_edges(50).flip(1), torch.zeros(100)),
    ],
)
def test_memory_is_linear_in_the_states(build):
    emissions = torch.randn(1, 100_000, 50)
    build(emissions[:, :2]).marginals()
    tracemalloc.start()  # It sees Numba's allocations as well as NumPy's.
    build(emissions).marginals()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert emissions.nbytes < peak < 6 * emissions.nbytes


def test_the_core_imports_no_framework():
    code = "import sys, torch_wsar.nn, torch_wsar.fit; print(*sys.modules)"
    loaded = set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=os.environ
        ).stdout.split()
    )
    assert "torch_wsar.functional" in loaded
    assert not loaded & {"pytorch_lightning", "hydra", "sklearn", "matplotlib", "polars", "torch._dynamo"}
