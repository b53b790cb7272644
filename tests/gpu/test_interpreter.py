"""Run this folder under Triton's interpreter, which must be chosen before anything imports Triton."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.gpu.conftest import INTERPRETING

pytest.importorskip("triton", "3.6")
pytestmark = pytest.mark.skipif(INTERPRETING, reason="this is that process")

FOLDER = Path(__file__).parent
# Without these packages, as on a machine that was set up only to try its GPU.
PYTEST = """
import sys, pytest
sys.modules.update(dict.fromkeys(["hypothesis", "polars", "sklearn"]))
sys.exit(pytest.main())
"""


@pytest.mark.parametrize(
    "chosen",
    [
        "test_agrees_with_the_host and not timestamps",
        pytest.param("test_contract and not Timestamps", marks=[pytest.mark.slow, pytest.mark.exhaustive]),
        pytest.param("Timestamps", marks=pytest.mark.slow),
        pytest.param(
            "not (test_contract or Timestamps or test_agrees_with_the_host)", marks=pytest.mark.slow
        ),
    ],
)
def test_under_the_interpreter(chosen, tmp_path):
    command = [sys.executable, "-c", PYTEST, "-q", "--confcutdir", FOLDER, "--basetemp", tmp_path / "inner"]
    variables = os.environ | {"TRITON_INTERPRET": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run([*command, FOLDER, "-k", chosen], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
    assert " passed" in done.stdout.splitlines()[-1]
