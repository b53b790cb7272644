"""Read recordings from a device's export, or from its own binary file."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from torch_wsar.data.devices.exports import read_export
from torch_wsar.data.devices.raw import is_raw, read_raw
from torch_wsar.data.devices.repairs import note_holes
from torch_wsar.data.devices.wear import mend_stillness
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, passed_over
from torch_wsar.data.recording import Recording
from torch_wsar.data.signals.resampling import align
from torch_wsar.data.signals.units import scaled
from torch_wsar.data.tables.sources import ARRAY_SUFFIXES, Entry, file_entry, list_entries


def is_recording(entry: Entry) -> bool:
    return entry.is_table or entry.suffix in ARRAY_SUFFIXES or is_raw(entry)


def _read_file(entry: Entry, options: ReadOptions, several: bool) -> list[Recording]:
    found = [read_raw(entry, options)] if is_raw(entry) else read_export(entry, options, several)
    recordings = []
    for recording in found:
        where = entry.name if len(found) == 1 else f"{entry.name} ({recording.name})"
        recordings.append(mend_stillness(where, recording, options))
        note_holes(where, recordings[-1])
    return recordings


def read_entry(entry: Entry, options: ReadOptions) -> Recording:
    return _read_file(entry, options, several=False)[0]


def read_entries(name: str, entries: Sequence[Entry], options: ReadOptions) -> Recording:
    """One file, or one file for each sensor."""
    if not entries:
        raise DataError(f"{name}: it holds no table and no device's file.")
    if len(entries) == 1:
        return scaled(replace(read_entry(entries[0], options), name=name), options.scale)
    if len({entry.stem for entry in entries}) < len(entries):
        raise DataError(
            f"{name}: these files have the same name, so keep one of them: "
            f"{', '.join(entry.name for entry in entries)}."
        )
    return scaled(align(name, {entry.stem: read_entry(entry, options) for entry in entries}), options.scale)


def read_subjects(name: str, entries: Sequence[Entry], options: ReadOptions) -> list[Recording]:
    """As :func:`read_entries`; but a table of several people gives one recording each, named for them."""
    if len(entries) != 1:
        return [read_entries(name, entries, options)]
    found = [scaled(one, options.scale) for one in _read_file(entries[0], options, several=True)]
    return found if len(found) > 1 else [replace(found[0], name=name)]


def read_recording(path: str | PathLike[str] | Sequence[str | PathLike[str]], **options: Any) -> Recording:
    """Read a table or a device's own file, working out its layout from its content; see docs/files.md.

    Args:
        path: A file; or a folder or list of files, one for each sensor, which are aligned.
        **options: The fields of :class:`ReadOptions`.

    Raises:
        DataError: If the file is damaged or ambiguous. The message names the option that settles it.
    """
    others = []
    if not isinstance(path, str | PathLike):
        entries = [file_entry(one) for one in path]
        name = entries[0].stem if entries else "path"
    elif (folder := Path(path).expanduser()).is_dir():
        name, listed = folder.resolve().name, list_entries(folder)
        entries = list(filter(is_recording, listed))
        others = [entry.name for entry in listed if entry not in entries]
    else:
        entries = [file_entry(path)]
        name = entries[0].stem
    recording = read_entries(name, entries, ReadOptions.of(options))
    recording.notes.extend(passed_over(others))
    return recording
