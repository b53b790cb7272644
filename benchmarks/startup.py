"""Seconds that the import and a first call add to importing torch, with a warm cache and a cold one."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Row

_PROGRAM = """
import time, torch
start = time.perf_counter()
import torch_wsar.nn, torch_wsar.functional as F
e, t = torch.randn(32, 20, 4, requires_grad=True), torch.randn(4, 4)
F.{}.sum().backward()
print(time.perf_counter() - start)
"""
_CALLS = {
    "chain": "chain_log_partition(e, t)",
    "cycle": "cyclic_log_partition(e, t[0], t[1])",
    "bag": "bag_log_partition(e, t, t[0], 2.0, torch.ones(32))",
    "segments": "segment_log_partition(e, t, t)",
}


def rows() -> Iterator[Row]:
    for name, call in _CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            for state, target in (("cold", 20), ("warm", 2)):
                command = [sys.executable, "-c", _PROGRAM.format(call)]
                variables = {**os.environ, "NUMBA_CACHE_DIR": cache}
                seconds = float(
                    subprocess.run(command, env=variables, capture_output=True, check=True).stdout
                )
                yield Row(f"import and first {name}, {state}", None, seconds, "s", at_most=target)
