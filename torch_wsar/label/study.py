"""A study as the page shows it: whole recordings, the labels that it came with, and its videos."""

import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from torch_wsar.data import DataError, Label, Problem, ReadOptions, Recording
from torch_wsar.data.labels.files import labels_in, read_tables
from torch_wsar.data.labels.groups import listed_groups, only_groups
from torch_wsar.data.labels.owners import find_recording
from torch_wsar.data.labels.rows import read_labels
from torch_wsar.data.labels.table import PAGE_FOLDER
from torch_wsar.data.layout import read_recordings, study_files
from torch_wsar.data.memory import listed
from torch_wsar.data.problems import report_problems
from torch_wsar.data.tables.sources import list_entries
from torch_wsar.report.outline import Pyramid, limits_of

_VIDEOS = (".mp4", ".m4v", ".webm", ".mov", ".ogv", ".mkv")
_PYRAMIDS_KEPT = 4


def saving_folder(root: Path, output: str | None) -> Path:
    """In the study, or beside its zip. The readers know the page's files by the end of its name."""
    if output:
        return Path(output).expanduser().absolute() / PAGE_FOLDER
    return root / PAGE_FOLDER if root.is_dir() else root.with_name(f"{root.stem}.{PAGE_FOLDER}")


class Study:
    """``data`` has the keys of ``wsar-train``'s. With its ``cache`` in ``folder``, a new start is quick."""

    def __init__(self, data: Mapping[str, Any], output: str | None = None) -> None:
        self.root = Path(data["root"]).expanduser().absolute()
        self.folder, problems = saving_folder(self.root, output), list[Problem]()
        self.cache = data["cache"] or str(self.folder / ".wsar" / "cache")
        self.options = ReadOptions.of({key: data[key] for key in ReadOptions.__dataclass_fields__})
        files = study_files(self.root, data["labels"], None, None, problems)
        read = read_recordings(files.recordings, self.options, data["channels"], self.cache, problems)
        self.recordings = {name: recording for name, recording in read.items() if recording}
        own = f"{self.folder.resolve()}{os.sep}"
        earlier = [(entry, in_folder) for entry, in_folder in files.labels if not entry.stamp.startswith(own)]
        #: The files of the earlier labels, as ``data.labels`` takes them.
        self.label_files: list[str] = listed(data["labels"] or [entry.name for entry, _ in earlier])
        #: Each recording's earlier labels, and the group that they give each.
        self.labels: dict[str, list[tuple[Label, str]]] = {name: [] for name in self.recordings}
        tables = read_tables(earlier, read, self.options, problems)
        self.groups = listed_groups(list(filter(only_groups, tables)), read, problems)
        parts = [read_labels(one, read, self.options, problems) for one in tables if not only_groups(one)]
        for part in parts or [labels_in(self.recordings, self.options)]:
            for label, group in zip(part.labels, part.groups, strict=True):
                self.labels[label.recording].append((label, group))
        report_problems(problems)
        self.activities = sorted(
            {name for own in self.labels.values() for one, _ in own for name in one.names}
        )
        self.videos = self._videos()
        self.pyramid = lru_cache(_PYRAMIDS_KEPT)(self._pyramid)

    def _videos(self) -> dict[str, Path]:
        """A link that leads out of the study is not followed."""
        found: dict[str, Path] = {}
        for entry in list_entries(self.root) if self.root.is_dir() else ():
            path = (self.root / entry.name).resolve()
            if entry.suffix in _VIDEOS and path.is_relative_to(self.root.resolve()):
                written = entry.name.rpartition(".")[0]
                in_its_folder = find_recording(written.rpartition("/")[0] or written, self.recordings)
                if name := find_recording(written, self.recordings) or in_its_folder:
                    found.setdefault(name, path)
        return found

    def recording(self, name: Any) -> Recording:
        if not isinstance(name, str) or name not in self.recordings:
            raise DataError(f"There is no recording {name!r}.")
        return self.recordings[name]

    def _pyramid(self, name: str) -> Pyramid:
        recording = self.recording(name)
        return Pyramid(recording.times, recording.values, 1 / recording.rate, limits_of(recording.values))

    def group_at(self, name: str, time: float) -> str:
        """That of the nearest earlier label, since a recording's labels can lie in several groups."""
        grouped = [(np.nan_to_num(abs(one.start - time)), group) for one, group in self.labels[name] if group]
        return min(grouped)[1] if grouped else ""

    def given_group(self, name: str) -> str:
        """Empty if the study does not say whose a recording is."""
        first = float(self.recordings[name].times[0])
        return self.group_at(name, first) or self.groups.get(name) or self.recordings[name].subject
