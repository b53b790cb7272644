"""Time a whole command. This imports little, since a child's peak memory starts from its parent's."""

import os
import subprocess
import sys
import time
from pathlib import Path


def run_command(command: str, *arguments: str) -> tuple[float, float]:
    """Seconds, and peak resident gigabytes."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [Path(sys.executable).with_name(command), *arguments], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20
