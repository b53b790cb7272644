"""Give the columns of a table of labels their roles: by their names, or as ``data.columns`` says."""

import re

import polars as pl

from torch_wsar.data.labels.sheet import LabelTable, Sheet
from torch_wsar.data.options import LABEL_ROLES, ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import name_key

# For each role, the names that it goes by. The first that a table has is taken.
_NAMES = {
    "recording": "recording file filename observationid recordingid",
    "group": "group subject participant",
    "who": "id subjectid participantid patientid userid pid",
    "label": "label labels activity exercise behavior behaviour annotation exercisename class trialtype type "
    "aktivität activité actividad",
    "start": "start starttime begin begintime startdatetime startdate onset from von beginn début inicio",
    "end": "end endtime stop stoptime enddatetime enddate stopdate offset to finish bis ende fin",
    "duration": "duration dauer durée duración",
    "time": "time timestamp datetime zeit uhrzeit heure hora",
    "date": "date startdate datum fecha",
    "end_date": "enddate stopdate",
    "kind": "kind",
    "marked": "marked",
    "repetitions": "repetitions reps",
    "proportion": "proportion",
}
_BED = (
    "bedtime bed inbed timeinbed timetobed wenttobed lightsout lightsoff sleeponset sleepstart onset "
    "bettzeit coucher"
)
_RISE = (
    "risetime rise waketime wakeuptime wakeup wake getuptime getup gotup outofbed lightson sleepend "
    "aufstehzeit lever"
)
# These are times beyond doubt. The other names count only where the table has the rest of a layout.
_SURE = ("start", "starttime", "begin", "end", "endtime", "stop", "time", "timestamp")
_PARTNERS = {"start": {"end", "duration"}, "end": {"start"}, "time": {"kind"}}
#: Every name by which a header is known.
KNOWN = {name for names in (*_NAMES.values(), _BED, _RISE) for name in names.split()}
# The words of BORIS and others for a kind, and the columns that may hold them.
_KINDS = {
    "start": "start",
    "stop": "end",
    "end": "end",
    "point": "event",
    "event": "event",
    "state": "",
    "": "",
}
_KIND_NAMES = ("status", "behaviortype", "eventtype", "type", "event")
# What R, pandas and spreadsheets write for an empty cell.
_NOT_AVAILABLE = ("NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null")
_NO_SUBJECT = "No focal subject"


def title_key(title: str) -> str:
    """Without a unit, in brackets or after a dash."""
    return name_key(re.sub(r"(?i)\s+-?\s+(hh.mm.ss.ms|ss.msec|msec)$", "", title))


def _first_named(sheet: Sheet, keys: list[str], names: str, taken: set[int]) -> int | None:
    for name in names.split():
        found = [i for i, key in enumerate(keys) if key == name and i not in taken]
        if len(found) > 1:
            raise DataError(f"{sheet.name}: two columns are named {name!r}.")
        if found:
            return found[0]
    return None


def _places(sheet: Sheet, options: ReadOptions) -> tuple[dict[str, int], bool]:
    """Each role's column, and whether it is a diary of nights."""
    keys, places = [title_key(title) for title in sheet.titles], dict[str, int]()
    given = {i: role for i, title in enumerate(sheet.titles) if (role := options.role_of(title))}
    for i, role in given.items():
        if role in (*LABEL_ROLES, "subject"):
            places["who" if role == "subject" else role] = i
    taken = {i for i, role in given.items() if role != "channel"}
    for i, key in enumerate(keys):
        words = set(sheet.column(i).str.to_lowercase()) if key in _KIND_NAMES and i not in taken else {"?"}
        if "kind" not in {*keys, *places} and words <= set(_KINDS) and words != {""}:
            places["kind"] = i
    bed, rise = (_first_named(sheet, keys, names, taken) for names in (_BED, _RISE))
    nights = bed is not None and rise is not None and not {"start", "end"} & {*keys, *places}
    if nights and bed is not None and rise is not None:
        places |= {"start": bed, "end": rise}
    for role, names in _NAMES.items():
        place = None if role in places else _first_named(sheet, keys, names, {*taken, *places.values()})
        if place is not None:
            places[role] = place
    for role, partners in _PARTNERS.items():
        doubtful = role in places and places[role] not in given and keys[places[role]] not in _SURE
        if doubtful and not partners & set(places):
            del places[role]
    return places, nights


def _named_above(sheet: Sheet) -> str | None:
    """As in ``Subject ID,p1`` over the header."""
    names = f"{_NAMES['recording']} {_NAMES['who']}".split()
    return next((cells[1] for cells in sheet.above if len(cells) > 1 and name_key(cells[0]) in names), None)


def _as_boris(table: LabelTable) -> LabelTable:
    """Its subject is the animal in view, and its times count from the start of the video."""
    cells, titles = table.cells, dict(table.titles)
    if "group" in titles:
        cells = cells.with_columns(pl.col("group").replace(_NO_SUBJECT, ""))
        subjects = pl.col("group").filter(pl.col("group") != "").n_unique()
        owner = next((role for role in ("recording", "who") if role in titles), None)
        if cells.select(subjects.over(owner) if owner else subjects).to_series().max() not in (None, 0, 1):
            raise DataError(
                f"{table.name}: an observation has several subjects. If each has a recording of its name, "
                f"set data.columns='{{{titles['group']}:recording}}'. To pool them, give it the role ignore."
            )
    return table._replace(cells=cells, titles=titles, stretches="exact", elapsed=True, whole_study=True)


def assign_roles(sheet: Sheet, options: ReadOptions, notes: list[Problem]) -> LabelTable:
    places, nights = _places(sheet, options)
    if not places:
        raise DataError(
            f"{sheet.name}: it needs a column named label, but has {', '.join(sheet.titles)}. "
            "Give them their roles with data.columns."
        )
    columns = {role: sheet.column(i) for role, i in places.items()}
    if (
        "label" in columns
        and (marks := columns["label"].filter(columns["label"].is_in(_NOT_AVAILABLE))).len()
    ):
        notes.append(
            Problem(sheet.name, f"the label {marks[0]} was read as an empty one, in {len(marks):,} row(s).")
        )
    blanked = {
        role: cells.replace(_NOT_AVAILABLE, "") for role, cells in columns.items() if role != "recording"
    }
    cells = pl.DataFrame(columns | blanked).with_columns(row=sheet.rows)
    cells = cells.filter(pl.any_horizontal(pl.exclude("row") != ""))
    titles = {role: sheet.titles[i] for role, i in places.items()}
    if "kind" in titles:
        cells = cells.with_columns(pl.col("kind").str.to_lowercase().replace(_KINDS))
    added = {}
    if "recording" not in titles and (who := _named_above(sheet)):
        added["who"] = who
    if nights:
        added |= {"next_day_before": "12"} | ({} if "label" in titles else {"label": "sleep"})
    cells = cells.with_columns(**{role: pl.lit(value) for role, value in added.items()})
    titles |= dict.fromkeys(added, "")
    ignored = tuple(title for title in sheet.titles if options.role_of(title) == "ignore")
    table = LabelTable(sheet.name, sheet.separator, titles, cells, tuple(sheet.titles), consumed=ignored)
    keys = {name_key(title) for title in sheet.titles}
    if "behavior" in keys and keys & {"observationid", "behaviortype", "status", "mediafilepath"}:
        return _as_boris(table)
    return table._replace(stretches="reports") if nights else table
