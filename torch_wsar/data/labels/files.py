"""Find the files of labels that a user names, and read those that hold somebody's word."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from torch_wsar.data.corpus import SOME, Label
from torch_wsar.data.labels.owners import find_recording
from torch_wsar.data.labels.rows import Labels
from torch_wsar.data.labels.sheet import LabelTable
from torch_wsar.data.labels.table import read_label_table
from torch_wsar.data.memory import Tabular, listed, table_entry
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem, passed_over
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.sources import LABEL_SUFFIXES, Entry, file_entry, list_entries

#: Files, each with whether it was found in a folder.
LabelFiles = Sequence[tuple[Entry, bool]]


def may_hold_labels(entry: Entry) -> bool:
    return entry.is_table or entry.suffix in LABEL_SUFFIXES


def label_files(path: str | PathLike[str], problems: list[Problem]) -> LabelFiles:
    """A file, or those in a folder."""
    if not Path(path).expanduser().is_dir():
        return [(file_entry(path), False)]
    entries = list_entries(path)
    problems += passed_over([entry.name for entry in entries if not may_hold_labels(entry)])
    return [(entry, True) for entry in entries if may_hold_labels(entry)]


def read_tables(
    files: LabelFiles, recordings: Mapping[str, object], options: ReadOptions, problems: list[Problem]
) -> list[LabelTable]:
    """Without the model's own exports, unless somebody has corrected them."""
    by_name = any(find_recording(entry.name, recordings) for entry, _ in files)
    tables = [
        read_label_table(entry, options, problems)._replace(one_of_many=in_folder or by_name)
        for entry, in_folder in files
    ]
    skipped = [table.name for table in tables if table.uncorrected and options.uncorrected != "use"]
    why = "just as a model wrote them, so are not taken as labels unless data.uncorrected=use"
    if skipped and len(skipped) == len(tables):
        raise DataError(f"Nobody has corrected or filled in the labels. {passed_over(skipped, why)[0]}")
    problems += passed_over(skipped, why)
    return [table for table in tables if not table.uncorrected or options.uncorrected == "use"]


def tables_from(
    sources: Tabular | Sequence[Tabular],
    recordings: Mapping[str, object],
    options: ReadOptions,
    problems: list[Problem],
) -> list[LabelTable]:
    """Of paths and DataFrames."""
    files = list[tuple[Entry, bool]]()
    for place, one in enumerate(listed(sources)):
        files += (
            label_files(one, problems)
            if isinstance(one, str | PathLike)
            else [(table_entry(one, place), False)]
        )
    if not files:
        raise DataError(f"{sources}: it holds no file of labels.")
    return read_tables(files, recordings, options, problems)


def labels_in(recordings: Mapping[str, Recording], options: ReadOptions) -> Labels:
    """Those of the recordings that have a label for each row, as exact stretches."""
    kind = SOME["exact"] if options.exact == "some" else "exact"
    labels = [
        Label(
            name,
            (span.label,),
            span.start,
            span.end,
            kind,
            where=f"{name}, row {recording.index(span.start) + 1}",
        )
        for name, recording in recordings.items()
        for span in recording.spans
    ]
    return Labels("exact", labels, [""] * len(labels), () if options.exact else ["exact"])
