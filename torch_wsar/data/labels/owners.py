"""Find the recording that each row of labels is about."""

import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np
import polars as pl

from torch_wsar.data.labels.sheet import LabelTable
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.recording import Recording
from torch_wsar.data.tables.sources import table_stem
from torch_wsar.data.time.dates import split_moments, wall_seconds

#: A recording given as None exists, but is not to be labelled.
Recordings = Mapping[str, Recording | None]


def _extends(name: str, written: str) -> bool:
    return bool(written) and name.startswith((f"{written}_", f"{written} "))


def find_recording(written: str, known: Collection[str]) -> str | None:
    """Spreadsheets change case and drop leading zeros, people add the suffix, and tools the whole path."""
    path = table_stem(written.replace("\\", "/").removeprefix("recordings/"))
    last = path.rpartition("/")[2]
    uploaded = re.sub(r"^[0-9a-f]{8}-", "", last)  # Label Studio puts that mark before an upload.
    for name in (written, path, last, uploaded):
        if name in known:
            return name
        alike = [
            own
            for own in known
            if own.casefold() == name.casefold()
            or (own.isdecimal() and name.isdecimal() and own.lstrip("0") == name.lstrip("0"))
        ]
        if len(alike) == 1:
            return alike[0]
    # A device's software puts more after a person's identifier, as in 101_left wrist.
    longer = [own for own in known if _extends(own, written)]
    return longer[0] if len(longer) == 1 else None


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
            from_wall = recording.clock.from_wall
            during = (from_wall(starts) < recording.end) & (from_wall(stops) >= recording.times[0])
        for i in np.flatnonzero(during).tolist():
            if owners[i] is not None:
                raise DataError(
                    f"{table.where(i)}: both {owners[i]!r} and {name!r} were recorded during its workout. "
                    "Add a column named recording."
                )
            owners[i] = name
    if missed := {start for start, owner in zip(starts, owners, strict=True) if owner is None}:
        message = (
            f"{len(missed):,} of its {len(set(starts)):,} workouts fall in no recording, and are not used."
        )
        none = not any(owners)
        advice = " Do the recordings have dates, and is data.timezone set?" if none else ""
        problems.append(Problem(table.name, message + advice, fatal=none))
    return owners


def _written_owners(table: LabelTable, recordings: Recordings) -> tuple[list[str], str | None]:
    """And the role of the column that they come from."""
    if "recording" in table.titles:
        return table.cells["recording"].to_list(), "recording"
    for role in ("who", "group"):
        if role in table.titles and any(find_recording(one, recordings) for one in set(table.cells[role])):
            return table.cells[role].to_list(), role
    own_name = find_recording(table.name, recordings)
    if own_name is None and len(recordings) != 1:
        has = (
            f" It has {', '.join(table.written)}; give one that role with data.columns."
            if table.written
            else ""
        )
        raise DataError(f"{table.name}: it needs a column named recording, or its recording's own name.{has}")
    return [own_name or next(iter(recordings))] * table.cells.height, None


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
        names, role = _written_owners(table, recordings)
        written = list(names)
    by_name, found = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
    for i, name in enumerate(written):
        if name is not None:
            by_name[name].append(i)
    matches = {name: find_recording(name, recordings) for name in by_name}
    unknown = [name for name, match in matches.items() if match is None]
    misnamed = 2 * len(unknown) > len(matches) and len(matches) - len(unknown) < len(recordings)
    every_name_counts = role == "recording" and not table.whole_study
    for name, rows in by_name.items():
        if (match := matches[name]) is not None:
            found[match] += rows
            if _extends(match, name):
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
