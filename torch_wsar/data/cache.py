"""Keep parsed recordings on disk and map them, so that a data set need not fit in memory."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from torch_wsar import __version__
from torch_wsar.data.problems import Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.time.clock import Clock


def cached(folder: str | None, key: str, make: Callable[[], Recording]) -> Recording:
    """``make()``, by way of ``folder`` if there is one. ``key`` must change whenever the result would."""
    if folder is None:
        return make()
    home = Path(folder).expanduser() / hashlib.sha256(f"{__version__}|{key}".encode()).hexdigest()[:32]
    if not home.exists():
        recording = make()
        home.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=home.parent))
        np.save(draft / "times.npy", recording.times)
        np.save(draft / "values.npy", recording.values)
        about = {
            "channels": recording.channels,
            "name": recording.name,
            "clock": asdict(recording.clock),
            "notes": recording.notes,
        }
        (draft / "about.json").write_text(json.dumps(about))
        try:
            os.rename(draft, home)
        except OSError:  # Another process got there first.
            shutil.rmtree(draft)
    about = json.loads((home / "about.json").read_text())
    clock = Clock(**{**about["clock"], "offsets": tuple(map(tuple, about["clock"]["offsets"]))})
    times, values = (np.load(home / f"{part}.npy", mmap_mode="r") for part in ("times", "values"))
    return Recording(
        times, values, about["channels"], about["name"], clock, [Problem(*note) for note in about["notes"]]
    )
