"""Keep parsed recordings on disk, so that a data set need not fit in memory."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch_wsar import __version__
from torch_wsar.arrays import Array
from torch_wsar.data.problems import Problem
from torch_wsar.data.recording import Recording, Span
from torch_wsar.data.store import ArrayFile, Stored, load_array, open_entry, save_entry
from torch_wsar.data.time.clock import Clock, Notation

# Raise this when a file would be read differently, or stored differently.
_LAYOUT = 6
_ARRAYS = ("times", "values")


class _StoredRecording(Recording):
    """It opens its ``times`` and ``values`` at each use, and so travels to other processes as file names."""

    def __getattr__(self, name: str) -> Array:
        if name not in _ARRAYS:
            raise AttributeError(name)
        return load_array(vars(self)["files"][name])


def source_of(recording: Recording) -> str | None:
    """The file in a cache that holds its values, if there is one."""
    files = vars(recording).get("files")
    return files["values"].path if files else None


def describe(recording: Recording) -> dict[str, Any]:
    """All but its arrays, as plain values."""
    fields = {
        name: getattr(recording, name)
        for name in ("channels", "name", "notes", "subject", "spans", "settled", "unworn")
    }
    return fields | {"clock": asdict(recording.clock), "rate": recording.rate}


def restore(about: Mapping[str, Any], files: Mapping[str, ArrayFile]) -> Recording:
    clock = dict(about["clock"])
    clock.update(offsets=tuple(map(tuple, clock["offsets"])), notation=Notation(*clock["notation"]))
    recording = object.__new__(_StoredRecording)
    vars(recording).update(about, clock=Clock(**clock), files=files)
    vars(recording).update(
        notes=[Problem(*note) for note in about["notes"]], spans=[Span(*span) for span in about["spans"]]
    )
    return recording


def entry_name(key: str) -> str:
    return hashlib.sha256(f"{__version__}|{_LAYOUT}|{key}".encode(errors="backslashreplace")).hexdigest()[:32]


def _save(home: Path, recordings: Sequence[Recording]) -> Stored:
    arrays = {f"{part}{i or ''}": getattr(one, part) for i, one in enumerate(recordings) for part in _ARRAYS}
    return save_entry(home, [describe(recording) for recording in recordings], arrays)


def cached_list(folder: str | None, key: str, make: Callable[[], list[Recording]]) -> list[Recording]:
    """``make()``, by way of ``folder`` if there is one. ``key`` must change whenever the result would."""
    if folder is None:
        return make()
    home = Path(folder).expanduser() / entry_name(key)
    abouts, arrays = open_entry(home) or _save(home, make())
    return [
        restore(about, {part: arrays[f"{part}{i or ''}"] for part in _ARRAYS})
        for i, about in enumerate(abouts)
    ]


def cached(folder: str | None, key: str, make: Callable[[], Recording]) -> Recording:
    return cached_list(folder, key, lambda: [make()])[0]
