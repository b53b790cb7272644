"""Give the columns of a table of labels their roles: by their names, or as ``data.columns`` says."""

import re

import polars as pl

from torch_wsar.data.labels.sheet import LabelTable, Sheet
from torch_wsar.data.options import LABEL_ROLES, ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.cells import NOT_AVAILABLE, SUBJECT, name_key, to_numbers
from torch_wsar.data.tables.writing import GUARDED
from torch_wsar.data.time.dates import split_moments
from torch_wsar.data.time.stamps import counted_unit

# For each role, the names that it goes by. The first that a table has is taken.
_NAMES = {
    "recording": "recording file filename observationid recordingid",
    "group": "group subject participant",
    "who": "id",
    "label": "label labels activity exercise behavior behaviour annotation exercisename class trialtype type "
    "aktivität activité actividad",
    "start": "start starttime begin begintime startdatetime startdate onset from von beginn début inicio "
    "startframe framestart onsetframe startsample samplestart onsetsample startindex startidx",
    "end": "end endtime stop stoptime enddatetime enddate stopdate offset to finish bis ende fin "
    "endframe frameend stopframe offsetframe endsample sampleend stopsample offsetsample endindex endidx",
    "duration": "duration dauer durée duración",
    "time": "time timestamp datetime zeit uhrzeit heure hora frame frameidx frameindex sample",
    "date": "date eveningdate nightof morningdate wakedate todaysdate startdate datum fecha",
    "end_date": "enddate stopdate",
    "kind": "kind",
    "marked": "marked",
    "repetitions": "repetitions reps",
    "proportion": "proportion",
}
_BED = (
    "bedtime bed inbed intobed timeinbed timetobed wenttobed lightsout lightsoff triedtosleep sleeponset "
    "sleepstart onset bettzeit coucher"
)
_RISE = (
    "risetime rise waketime wakeuptime wakeup wake getuptime getup gotup outofbed lightson sleepend "
    "finalawakening aufstehzeit lever"
)
# These are times beyond doubt. The other names count only where the table has the rest of a layout.
_SURE = ("start", "starttime", "begin", "end", "endtime", "stop", "time", "timestamp")
_PARTNERS = {"start": {"end", "duration"}, "end": {"start"}, "time": {"kind"}}
# None of these is a better name for the labels than another.
_RIVAL_LABELS = ("activity", "exercise", "behavior", "behaviour", "annotation", "class")
# Beside these, BORIS writes the user's own variables, which may be called anything.
_OF_BORIS = "observationid subject behavior behaviortype status start stop duration time"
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
_OF_QUESTIONS = ("recording", "time", "label", "kind", "marked")
_NO_SUBJECT = "No focal subject"


def title_key(title: str) -> str:
    """Without a unit, in brackets or after a dash."""
    return name_key(re.sub(r"(?i)\s+-?\s+(hh.mm.ss.ms|ss.msec|msec)$", "", title))


def _first_named(sheet: Sheet, keys: list[str], names: str, taken: set[int]) -> int | None:
    for name in names.split():
        found = [i for i, key in enumerate(keys) if key == name and i not in taken]
        found = [i for i in found if not counted_unit(sheet.titles[i])] or found
        if len(found) > 1:
            titles = " and ".join(repr(sheet.titles[i]) for i in found)
            raise DataError(
                f"{sheet.name}: two columns are named {name!r} ({titles}). Choose one with data.columns."
            )
        if found:
            return found[0]
    return None


def _is_boris(sheet: Sheet) -> bool:
    keys = {name_key(title) for title in sheet.titles}
    return "behavior" in keys and bool(keys & {"observationid", "behaviortype", "status", "mediafilepath"})


def _refuse_rival_labels(sheet: Sheet, keys: list[str], chosen: int, taken: set[int]) -> None:
    for i in (i for i, key in enumerate(keys) if key in _RIVAL_LABELS and i not in taken):
        if (
            keys[chosen] in _RIVAL_LABELS
            and ((sheet.column(i) != sheet.column(chosen)) & (sheet.column(i) != "")).any()
        ):
            first, second = sheet.titles[chosen], sheet.titles[i]
            raise DataError(
                f"{sheet.name}: are its labels in {first!r} or in {second!r}? Say so, as in "
                f"data.columns='{{{first}:label}}'."
            )


def _places(sheet: Sheet, options: ReadOptions) -> tuple[dict[str, int], bool]:
    """Each role's column, and whether it is a diary of nights."""
    keys, places = [title_key(title) for title in sheet.titles], dict[str, int]()
    given = options.roles(sheet.name, sheet.titles)
    if _is_boris(sheet):
        keys = [key if key in _OF_BORIS.split() or key in ("recording", "group") else "" for key in keys]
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
        if role == "who":  # A column that says whose ID it is comes before a bare one.
            names = " ".join([*filter(SUBJECT.fullmatch, keys), names])
        place = None if role in places else _first_named(sheet, keys, names, {*taken, *places.values()})
        if place is not None:
            places[role] = place
    for role, partners in _PARTNERS.items():
        doubtful = role in places and places[role] not in given and keys[places[role]] not in _SURE
        if (
            doubtful
            and not partners & set(places)
            and not (role == "time" and counted_unit(sheet.titles[places[role]]) and "start" not in places)
        ):
            del places[role]
    if "label" in places and places["label"] not in given:
        _refuse_rival_labels(sheet, keys, places["label"], taken)
    # A survey's own start and end, beside the date that it asks for, say only when it was filled in.
    if (
        places.get("end_date") not in given
        and "startdate" in keys
        and keys.index("startdate") not in places.values()
    ):
        places.pop("end_date", None)
    return places, nights


def _named_above(sheet: Sheet) -> str | None:
    """As in ``Subject ID,p1`` over the header."""
    names = f"{_NAMES['recording']} id subjectid participantid patientid userid pid".split()
    return next((cells[1] for cells in sheet.above if len(cells) > 1 and name_key(cells[0]) in names), None)


def _dated_if_live(sheet: Sheet, table: LabelTable) -> LabelTable:
    """A live observation may count seconds from midnight, and then none is before it began."""
    keys, roles = (
        [name_key(title) for title in sheet.titles],
        [role for role in ("start", "end", "time") if role in table.titles],
    )
    if not {"observationtype", "observationdate"} <= set(keys) or not roles:
        return table
    kept = sheet.rows.is_in(table.cells["row"].to_list())
    kinds, dates = (
        sheet.column(keys.index(key)).filter(kept) for key in ("observationtype", "observationdate")
    )
    begun = split_moments(dates).seconds
    seconds = {role: to_numbers(table.cells[role].str.replace(",", "."), ".") for role in roles}
    first = seconds[roles[0]].to_numpy()
    if not (
        kinds.str.contains("(?i)live").all()
        and ((first > begun - 60) & (first < 2 * 86400) & (begun > 1800)).all()
    ):
        return table
    days = dates.str.extract(r"^(\S+?)(?:[ T]|$)")
    clocks = {
        role: own.map_elements(
            lambda time: f"{time // 3600:02.0f}:{time % 3600 // 60:02.0f}:{time % 60:06.3f}", pl.String
        )
        for role, own in seconds.items()
    }
    cells = table.cells.with_columns(
        **{role: (days + " " + own).fill_null("") for role, own in clocks.items()}
    )
    return table._replace(cells=cells, elapsed=False)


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
    if "label" in columns and (marks := columns["label"].filter(columns["label"].is_in(NOT_AVAILABLE))).len():
        notes.append(
            Problem(sheet.name, f"the label {marks[0]} was read as an empty one, in {len(marks):,} row(s).")
        )
    blanked = {
        role: cells.replace(NOT_AVAILABLE, "") for role, cells in columns.items() if role != "recording"
    }
    cells = pl.DataFrame(columns | blanked).with_columns(row=sheet.rows)
    names = [role for role in ("recording", "who", "group", "label") if role in places]
    cells = cells.with_columns(pl.col(names).str.replace(GUARDED, "${1}"))
    cells = cells.filter(pl.any_horizontal(pl.exclude("row") != ""))
    titles = {role: sheet.titles[i] for role, i in places.items()}
    if "kind" in titles:
        cells = cells.with_columns(pl.col("kind").str.to_lowercase().replace(_KINDS))
    added = {}
    if "recording" not in titles and (who := _named_above(sheet)):
        added["who"] = who
    if "label" not in titles and (options.activity or nights):
        added["label"] = options.activity or "sleep"
    nights |= added.get("label") == "sleep" and {"start", "end"} <= set(titles)
    if nights:
        added["next_day_before"] = "12"
    cells = cells.with_columns(**{role: pl.lit(value) for role, value in added.items()})
    titles |= dict.fromkeys(added, "")
    ignored = tuple(
        sheet.titles[i] for i, role in options.roles(sheet.name, sheet.titles).items() if role == "ignore"
    )
    table = LabelTable(sheet.name, sheet.separator, titles, cells, tuple(sheet.titles), consumed=ignored)
    if _is_boris(sheet):
        return _dated_if_live(sheet, _as_boris(table))
    if cells.height > 1 and set(titles) == set(_OF_QUESTIONS) and (cells["label"] == "").all():
        return table._replace(uncorrected=True)
    return table._replace(stretches="reports", nights=True) if nights else table
