"""End a command that was told to stop with the way to go on."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def resumable(output: Path) -> Iterator[None]:
    from torch_wsar.tasks.training.stopping import Stopped, on_sigterm

    try:
        with on_sigterm():
            yield
    except Stopped:
        advice = f"To go on from there, repeat the command with resume=true output={output}"
        print(f"Stopped by SIGTERM. {advice}", file=sys.stderr, flush=True)
        raise
