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

# Raise this when a file would be read differently, or stored differently.
_LAYOUT = 2


def _store(folder: Path, recordings: list[Recording]) -> None:
    about = []
    for i, recording in enumerate(recordings):
        np.save(folder / f"times{i or ''}.npy", recording.times)
        np.save(folder / f"values{i or ''}.npy", recording.values)
        fields = {"channels": recording.channels, "name": recording.name, "notes": recording.notes}
        about.append(fields | {"clock": asdict(recording.clock)})
    (folder / "about.json").write_text(json.dumps(about))


def _load(folder: Path) -> list[Recording]:
    recordings = []
    for i, about in enumerate(json.loads((folder / "about.json").read_text())):
        clock = Clock(**{**about["clock"], "offsets": tuple(map(tuple, about["clock"]["offsets"]))})
        times, values = (
            np.load(folder / f"{part}{i or ''}.npy", mmap_mode="r") for part in ("times", "values")
        )
        notes = [Problem(*note) for note in about["notes"]]
        recordings.append(Recording(times, values, about["channels"], about["name"], clock, notes))
    return recordings


def cached_list(folder: str | None, key: str, make: Callable[[], list[Recording]]) -> list[Recording]:
    """``make()``, by way of ``folder`` if there is one. ``key`` must change whenever the result would."""
    if folder is None:
        return make()
    home = (
        Path(folder).expanduser() / hashlib.sha256(f"{__version__}|{_LAYOUT}|{key}".encode()).hexdigest()[:32]
    )
    if not home.exists():
        recordings = make()
        home.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=home.parent))
        _store(draft, recordings)
        try:
            os.rename(draft, home)
        except OSError:  # Another process got there first.
            shutil.rmtree(draft)
    return _load(home)


def cached(folder: str | None, key: str, make: Callable[[], Recording]) -> Recording:
    return cached_list(folder, key, lambda: [make()])[0]
