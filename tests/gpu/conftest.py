"""These tests run on CUDA where there is one, and under Triton's interpreter in a process of its own.

They need only the package's core, Lightning and pytest.
"""

import dataclasses
import os

import pytest
import torch

from torch_wsar.functional import Structure
from torch_wsar.functional.bouts import ListedBouts
from torch_wsar.functional.program import Program

INTERPRETING = os.environ.get("TRITON_INTERPRET") == "1"


def _hasten_the_interpreter(monkeypatch):
    """It patches the language anew at each call within a kernel, and works out overflows that it ignores."""
    from triton.runtime import interpreter

    builder, patch, patched = interpreter.interpreter_builder, interpreter._patch_lang, set()
    launch = interpreter.GridExecutor.__call__

    def patch_once(function):
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch(function)

    def launch_afresh(*arguments, **options):
        patched.clear()
        launch(*arguments, **options)

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", launch_afresh)
    monkeypatch.setattr(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False))


@pytest.fixture
def device(monkeypatch):
    """Where Triton's kernels run, with the switch that selects them on."""
    if not (INTERPRETING or torch.cuda.is_available()):
        pytest.skip("there is no cuda device, and this is not the interpreter's process")
    pytest.importorskip("triton", "3.6")
    torch.manual_seed(0)
    monkeypatch.setenv("WSAR_BACKEND", "triton")
    if INTERPRETING:
        from tests.gpu.races import watch_launches

        _hasten_the_interpreter(monkeypatch)
        watch_launches(monkeypatch)
    # This also fills every new tensor with NaN, so a kernel that reads what nothing has written shows.
    torch.use_deterministic_algorithms(True, warn_only=True)
    yield torch.device("cpu" if INTERPRETING else "cuda")
    torch.use_deterministic_algorithms(False)


def refuse_the_host(monkeypatch):
    """Make all but samples fail if they take the host's kernels."""

    def refuse(*_):
        raise AssertionError("The host's kernel was asked.")

    def only_samples(draw, is_best):
        return lambda self, seeds: refuse() if is_best(seeds) else draw(self, seeds)

    monkeypatch.setattr(Program, "evaluate", refuse)
    monkeypatch.setattr(ListedBouts, "_run_on_host", refuse)
    monkeypatch.setattr(
        ListedBouts, "_paths", only_samples(ListedBouts._paths, lambda seeds: seeds.min() < 0)
    )
    for kind in Structure.__subclasses__():
        monkeypatch.setattr(
            kind, "_draw_on_host", only_samples(kind._draw_on_host, lambda seeds: seeds is None)
        )


@pytest.fixture
def against_the_host(device, monkeypatch):
    """Run ``answer(device)`` on Triton's kernels alone, and then on the host's. Both start from one seed."""

    def run(answer):
        with monkeypatch.context() as patches:
            refuse_the_host(patches)
            torch.manual_seed(1)
            found = answer(device)
        with monkeypatch.context() as patches:
            patches.delenv("WSAR_BACKEND")
            torch.manual_seed(1)
            return found, answer(torch.device("cpu"))

    return run
