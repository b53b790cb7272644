"""Compile the kernels that a call launches, for a GPU that need not be there."""

import re
import subprocess
from typing import NamedTuple

import triton
from triton.backends.compiler import GPUTarget

from torch_wsar.functional import backends


class Compiled(NamedTuple):
    name: str
    registers: int
    spilled: int  #: The bytes of a thread's stack, which a kernel with no arrays has only for spills.
    shared: int
    ptx: str


class _AbsentDriver:
    """Triton keeps compiled kernels by device, so each architecture is a device of its own."""

    def __init__(self, architecture):
        self.architecture = architecture

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0


def compile_launches(architecture, folder, monkeypatch):
    """From now on a launch only compiles, as it would for those arguments, and adds to the list returned."""
    compiled, run = [], triton.JITFunction.run

    def only_compile(function, *arguments, warmup, **options):
        kernel, cubin = run(function, *arguments, warmup=True, **options), folder / "kernel.cubin"
        cubin.write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", cubin]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
        name = (
            f"{function.fn.__module__} {arguments[-1]} {'forwards' if arguments[1] is None else 'backwards'}"
        )
        compiled.append(Compiled(name, registers, stack, kernel.metadata.shared, kernel.asm["ptx"]))

    monkeypatch.setattr(triton.runtime.driver, "_active", _AbsentDriver(architecture))
    monkeypatch.setattr(triton.JITFunction, "run", only_compile)
    monkeypatch.setattr(backends, "triton_can_reach", lambda tensor: True)
    return compiled
