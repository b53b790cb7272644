import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.accelerators import emulated


@pytest.mark.skipif(emulated.SWITCH in os.environ, reason="this is that process")
@pytest.mark.skipif(not emulated.POSSIBLE, reason="this torch cannot add a device from Python")
@pytest.mark.slow
# Training is slowest here, and gets only the stricter device.
@pytest.mark.parametrize("chosen", ["not test_training", "test_training and without"])
def test_on_an_emulated_device(chosen, tmp_path):
    command = [sys.executable, "-m", "pytest", "-q", "--basetemp", tmp_path / "inner", Path(__file__).parent]
    command += ["-k", f"({chosen}) and not test_on_an_emulated_device"]
    done = subprocess.run(command, env=os.environ | {emulated.SWITCH: "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
    assert "skipped" not in done.stdout.splitlines()[-1]


def test_the_device_is_strict(device):
    values = torch.ones(3, device=device)
    with pytest.raises(RuntimeError):
        values + torch.ones(3)
    with pytest.raises(TypeError):
        values.numpy()
    if device.type == "mps" or (device.type == emulated.NAME and not emulated.HAS_FLOAT64):
        with pytest.raises(TypeError):
            values.double()
