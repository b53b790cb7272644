import shutil

import pytest

from torch_wsar.cli.program import read_config
from torch_wsar.label.calls import Calls
from torch_wsar.label.rounds import Rounds
from torch_wsar.label.store import Store
from torch_wsar.label.study import Study


@pytest.fixture
def unlabelled(roots, tmp_path):
    """Three days of curls and presses, with no labels."""
    shutil.copytree(roots["timeline"] / "recordings", tmp_path / "study" / "recordings")
    return tmp_path / "study"


def opened(root, *arguments):
    config = read_config("label", [f"data.root={root}", *arguments])
    return Calls(
        Rounds(Store(Study(config["data"], config["output"])), config["data"], []), config["spot_checks"], 0
    )


def mark(start, end, *names, kind=None):
    return {
        "start": start,
        "end": end,
        "names": list(names),
        "kind": kind or ("tap" if start == end else "exact"),
    }
