import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from torch_wsar.functional import Chain, Cycle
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


def test_exponential_is_good_to_the_last_digits():
    scores = np.linspace(-700, 700, 100_003)
    mantissas, exponents = jit.kernel("")(lambda values: from_logs(values))(scores)
    np.testing.assert_allclose(np.ldexp(mantissas, exponents.astype(int)), np.exp(scores), rtol=1e-15)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_threaded_ops_work_in_loader_workers(start):
    expected = [marginals([seed]) for seed in range(2)]
    assert torch.get_num_threads() == 2
    loader = DataLoader(
        range(2), num_workers=1, collate_fn=marginals, multiprocessing_context=start, timeout=200
    )
    torch.testing.assert_close(list(loader), expected)


def test_an_error_in_a_thread_reaches_the_caller():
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
    "build", [lambda e: Chain(e, torch.zeros(50, 50)), lambda e: Cycle(e, torch.zeros(50), torch.zeros(50))]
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
