import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.accelerators import emulated


@pytest.mark.skipif(emulated.SWITCH in os.environ, reason="this is that process")
@pytest.mark.skipif(not emulated.POSSIBLE, reason="this torch cannot add a device from Python")
def test_everything_on_an_emulated_device(tmp_path):
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", tmp_path / "inner", Path(__file__).parent]
    command += ["-k", "without or not test_training"]  # Training is slow here, and gets the stricter device.
    done = subprocess.run(command, env=os.environ | {emulated.SWITCH: "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
    assert " passed, 1 skipped" in done.stdout


def test_the_device_is_strict(device):
    values = torch.ones(3, device=device)
    with pytest.raises(RuntimeError):
        values + torch.ones(3)
    with pytest.raises(TypeError):
        values.numpy()
    if device.type == "mps" or (device.type == emulated.NAME and not emulated.HAS_FLOAT64):
        with pytest.raises(TypeError):
            values.double()
