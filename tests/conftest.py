import atexit
import functools
import gc
import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import HealthCheck, settings

gc.set_threshold(50_000)  # As the commands do; it saves searching torch for garbage.
atexit.register(gc.freeze)
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    # Parallel test workers share the cores; tests of threading set their own count.
    torch.set_num_threads(1)


@pytest.fixture(autouse=True, scope="session")
def _single_models():
    """Choosing takes over twice as long, so the tests of it ask for it."""
    with mock.patch("torch_wsar.tasks.runs.recipes._EFFORT", 1):
        yield


@pytest.fixture
def no_report(monkeypatch):
    """For tests that train often and never open the report, whose plots take a second."""
    monkeypatch.setattr("torch_wsar.api.run.write_training_report", lambda *_: None)


@pytest.fixture
def public_data():
    """A public data set or export by name, from the folder that WSAR_DATA names."""

    def find(name):
        path = Path(os.environ.get("WSAR_DATA", "")) / name
        if "WSAR_DATA" not in os.environ or not path.exists():
            pytest.skip(f"{name} is not distributed with the project; set WSAR_DATA to its folder")
        return path

    return find


@pytest.fixture(scope="session")
def roots(tmp_path_factory):
    """A folder for each layout."""
    from tests import examples

    return {
        kind: getattr(examples, kind)(tmp_path_factory.mktemp(kind))
        for kind in ("sets", "bags", "reports", "timeline")
    }


@pytest.fixture(scope="session")
def trained(roots, tmp_path_factory):
    """The folder and metrics of a run on a layout's example; each is trained once."""
    from tests.examples import run

    @functools.cache
    def train(kind, *overrides):
        folder = tmp_path_factory.mktemp("run")
        study = f"experiment={kind}", f"data.root={roots[kind]}"
        return folder, run(folder, *study, *overrides, rendered=not overrides)

    return train
