"""Find the recording that each row of labels is about."""

import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import lru_cache
from urllib.parse import unquote

import numpy as np
import polars as pl

from torch_wsar.data.labels.exported import file_name
from torch_wsar.data.labels.sheet import LabelTable
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.cells import SUBJECT, name_key
from torch_wsar.data.tables.sources import table_stem
from torch_wsar.data.time.dates import split_moments, wall_seconds

#: A recording given as None exists, but is not to be labelled.
Recordings = Mapping[str, Recording | None]
_MEDIA = re.compile(r"\.(mp4|avi|mov|mkv|mpe?g|mts|m4v|wmv|webm|wav|mp3|h5)$", re.IGNORECASE)
_MORE = re.compile(r"[_ ]|\.\D|(?<![A-Z])[A-Z]{3}")
# A log lists a whole workout, so a recording must hold most of one. Apps are started early and stopped late.
_OF_A_WORKOUT = 0.5


@lru_cache(maxsize=65536)
def loosely(name: str) -> tuple[str, ...]:
    """A name's words and numbers, without case, punctuation or leading zeros."""
    return tuple(part.lstrip("0") or "0" for part in re.findall(r"\d+|[^\W\d_]+|[+#]", name.casefold())) or (
        name,
    )


def _path(written: str) -> str:
    path = re.sub(r"^(.*/)?recordings/", "", written.replace("\\", "/"))
    return _MEDIA.sub("", table_stem(path))


def _extends(name: str, written: str) -> bool:
    """Software puts more after an identifier, as in ``101_left wrist`` and ``vole1DLC_net``."""
    stem = _path(written).rpartition("/")[2]
    return bool(stem) and name.startswith(stem) and bool(_MORE.match(name, len(stem)))


def find_recording(written: str, known: Collection[str]) -> str | None:
    """Spreadsheets change case and drop leading zeros, people add the suffix, and tools the whole path."""
    path = _path(written)
    last = path.rpartition("/")[2]
    uploaded = re.sub(r"^[0-9a-f]{8}-", "", last)  # Label Studio puts that mark before an upload.
    forms = list(dict.fromkeys((written, path, last, unquote(last), uploaded)))
    if exact := next((name for name in forms if name in known), None):
        return exact
    for name in forms:
        key = loosely(name)
        alike = [own for own in known if loosely(own) == key or file_name(own) == name]
        if len(alike) == 1:
            return alike[0]
    longer = [own for own in known if _extends(own, written)]
    return longer[0] if len(longer) == 1 else None


def _matches(names: Collection[str], recordings: Recordings) -> dict[str, str | None]:
    """``siteB/p1.csv`` is ``p1`` only if no other name, from another folder or from none, is."""
    matches, folders = {name: find_recording(name, recordings) for name in names}, defaultdict(set)

    def folder(name: str) -> str:
        return "" if loosely(_path(name)) == loosely(matches[name] or "") else _path(name).rpartition("/")[0]

    for name, match in matches.items():
        folders[match].add(folder(name))
    return {
        name: None if folder(name) and len(folders[match]) > 1 else match for name, match in matches.items()
    }


def _by_workout(
    table: LabelTable, recordings: Recordings, options: ReadOptions, problems: list[Problem]
) -> list[str | None]:
    """The recording that was running during each row's workout."""
    cells = table.cells
    ends = (
        cells["until"].zip_with(cells["until"] != "", cells["when"])
        if "until" in cells.columns
        else cells["when"]
    )
    walls = wall_seconds(
        table.name, split_moments(pl.concat([cells["when"], ends.alias("when")])), options.date_order
    )
    starts, stops = walls.reshape(2, -1)
    if np.isnan(walls).any():
        raise DataError(
            f"{table.where(int(np.isnan(starts + stops).argmax()))}: its workout's time cannot be read."
        )
    if "lasting" in cells.columns:
        stops = starts + cells["lasting"].cast(pl.Float64).to_numpy()
    owners: list[str | None] = [None] * len(starts)
    for name, recording in recordings.items():
        if recording is None:
            continue
        if recording.clock.kind == "seconds":
            during = np.full(len(starts), len(recordings) == 1 and len(set(starts)) == 1)
        else:
            first, last = recording.clock.from_wall(starts), recording.clock.from_wall(stops)
            shared = np.minimum(last, recording.end) - np.maximum(first, recording.times[0])
            # An app's timer is often left running, so it is enough that the recording lies in the workout.
            lasting, recorded = stops - starts, recording.end - recording.times[0]
            during = shared >= np.clip(_OF_A_WORKOUT * recorded, 0.1 * lasting, _OF_A_WORKOUT * lasting)
        for i in np.flatnonzero(during).tolist():
            if owners[i] is not None:
                raise DataError(
                    f"{table.where(i)}: both {owners[i]!r} and {name!r} were recorded during its workout. "
                    "Add a column named recording."
                )
            owners[i] = name
    if missed := {start for start, owner in zip(starts, owners, strict=True) if owner is None}:
        message = (
            f"{len(missed):,} of its {len(set(starts)):,} workouts fall in no recording, "
            "or mostly outside it, and are not used."
        )
        none = not any(owners)
        advice = (
            " Do the recordings have dates, and is data.timezone set? Or add a column named recording."
            if none
            else ""
        )
        problems.append(Problem(table.name, message + advice, fatal=none))
    return owners


def subject_role(table: LabelTable) -> str | None:
    """That of the column which names people or animals. A bare ID does unless it numbers the rows."""
    if "group" in table.titles and SUBJECT.fullmatch(name_key(table.titles["group"])):
        return "group"
    if "who" not in table.titles:
        return None
    cells, bare = table.cells["who"], name_key(table.titles["who"]) == "id"
    if bare and "recording" in table.titles:
        return (
            "who"
            if table.cells.select("recording", "who").n_unique() == table.cells["recording"].n_unique()
            else None
        )
    numbering = bare and len(cells) > 1 and cells.is_unique().all() and cells[0] in ("0", "1")
    return None if numbering else "who"


def _is_anothers(name: str, recording: str) -> bool:
    """As ``p2`` is beside ``p1``."""
    ours, theirs = loosely(_path(name).rpartition("/")[2]), loosely(recording)
    return ours != theirs and [part.isdecimal() or part for part in ours] == [
        part.isdecimal() or part for part in theirs
    ]


def _written_owners(
    table: LabelTable, recordings: Recordings, problems: list[Problem]
) -> tuple[list[str], str | None]:
    """And the role of the column that they come from."""
    if "recording" in table.titles:
        return table.cells["recording"].to_list(), "recording"
    whose, own_name = subject_role(table), find_recording(table.name, recordings)
    for role in (
        role for role in ("who", "group") if role in table.titles and (role == whose or not own_name)
    ):
        if any(find_recording(one, recordings) for one in set(table.cells[role])):
            return table.cells[role].to_list(), role
    people = set(table.cells[whose]) - {""} if whose else set()
    if whose and len(people) > 1:
        return table.cells[whose].to_list(), whose
    if own_name:
        return [table.name] * table.cells.height, None
    if table.one_of_many:
        problems.append(Problem(table.name, "no recording has its name, so it is not used."))
        return [], None
    if len(recordings) != 1:
        has = f" It has {', '.join(table.written)}; give one that role with data.columns." * bool(
            table.written
        )
        raise DataError(f"{table.name}: it needs a column named recording, or its recording's own name.{has}")
    ((only, recording),) = recordings.items()
    for name in (*people, table.name):
        if _is_anothers(name, only) or (
            name in people and recording and recording.subject and loosely(recording.subject) != loosely(name)
        ):
            raise DataError(
                f"{table.name}: it is about {name!r}, and the only recording is {only!r}. If those are the "
                "same, "
                "name the file as the recording is named."
            )
    return [only] * table.cells.height, None


def rows_by_recording(
    table: LabelTable,
    recordings: Recordings,
    options: ReadOptions,
    problems: list[Problem],
    skip_unknown: bool,
) -> tuple[dict[str, list[int]], str | None]:
    """And the role of the column that named them. A few unknown names are a warning, and more an error."""
    written: list[str | None]
    if "when" in table.titles and "recording" not in table.titles:
        own_name = find_recording(table.name, recordings)
        candidates = {own_name: recordings[own_name]} if own_name else recordings
        written, role = _by_workout(table, candidates, options, problems), None
    else:
        names, role = _written_owners(table, recordings, problems)
        written = list(names)
    by_name, found = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
    for i, name in enumerate(written):
        if name is not None:
            by_name[name].append(i)
    matches = _matches(by_name, recordings)
    unknown = [name for name, match in matches.items() if match is None]
    misnamed = 2 * len(unknown) > len(matches) and len(matches) - len(unknown) < len(recordings)
    every_name_counts = role == "recording" and not table.whole_study
    for name, rows in by_name.items():
        if (match := matches[name]) is not None:
            found[match] += rows
            if _extends(match, name) and match != name:
                message = f"there is no recording {name!r}, so it was taken to mean {match!r}."
                problems.append(Problem(table.where(rows[0]), message))
            continue
        hint = "".join(
            f" Did you mean {close!r}?" for close in difflib.get_close_matches(name, list(recordings), 1)
        )
        others = f" ({len(rows) - 1} more rows name it)" if len(rows) > 1 else ""
        fatal = not skip_unknown and (misnamed or (every_name_counts and len(rows) > 1))
        problems.append(
            Problem(table.where(rows[0]), f"there is no recording {name!r}{others}.{hint}", fatal)
        )
    return {name: sorted(rows) for name, rows in found.items()}, role
