"""What a single cell of a table can hold."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import polars as pl

from torch_wsar.data.problems import DataError

#: As programs write them, and as German, French and Spanish exports and spreadsheets do.
MISSING = (
    *("", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "nil", "missing", ".", "-", "--", "---", "?"),
    *("inf", "-inf", "+inf", "infinity", "-infinity"),
    *("kz", "k.a.", "n.v.", "#nv", "n.a.", "n.d.", "nd", "n/d", "#n/d", "s/o", "neun"),
)
#: What R, pandas and spreadsheets write for an empty cell of text.
NOT_AVAILABLE = ("NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null")
_MONTH = r"[A-Za-zÀ-ÿ]{3,10}\.?"
#: A space or an apostrophe between thousands.
_GROUPED = r"^[-+−]?\d{1,3}(?:[ \u00a0\u202f'’]\d{3})+(?:[.,]\d+)?$"
DATE = (
    r"(?:[A-Za-z]{2,9},? )??(?:(?P<a>\d{1,4})(?P<mark>[-/.年]) ?(?P<b>\d{1,2})[-/.月] ?(?P<c>\d{1,4})[.日]?"
    rf"|(?P<day>\d{{1,2}})(?:st|nd|rd|th|\.)?[- /](?P<month>{_MONTH})[- /,]+(?P<year>\d{{4}}|\d\d)"
    rf"|(?P<month2>{_MONTH}) (?P<day2>\d{{1,2}})(?:st|nd|rd|th)?,? (?P<year2>\d{{4}}))"
)
TIME = (
    r"(?P<h>\d{1,3}):(?P<m>\d{1,2})(?::(?P<s>\d{1,2}))?"
    r"(?:(?P<point>[.,:_])(?P<f>\d+))?\s*(?P<half>[AaPp]\.?[Mm]\.?)?"
)
ZONE = r"\s*(?P<utc>Z|UTC|GMT)?\s*(?:(?P<sign>[+-])(?P<zh>\d{1,2}):?(?P<zm>\d\d)?)?"
ZONE += r"(?:\s*(?:\[[\w/+-]+\]|\([\w /+-]+\)|[A-Z]{2,4}T))?"  # Its name adds nothing to the time as written.
#: pandas writes an elapsed time with its days in front.
MOMENT = rf"^(?:{DATE}|(?P<days>\d{{1,4}}) days?)?(?:[T _,]*(?:at )?{TIME}{ZONE})?$"
COMPACT = r"^(\d{4})(\d\d)(\d\d)[T_ ](\d\d):?(\d\d):?(\d\d)"

#: By ``name_key``, the title of a column that names a person or an animal.
SUBJECT = re.compile(
    r"(?:subject|subj|participant|user|person|patient|child|athlete|volunteer|proband|teilnehmer|sujet|sujeto"
    r"|animal|individual|individuallocal|bird|cow|dog|horse|sheep|mouse|rat)"
    r"(?:id|identifier|no|nr|num|number|name|code)?|pid|eid|mesaid|seqn"
)

_ZEROS = str.maketrans("123456789", "0" * 9)
_MOMENT = re.compile(MOMENT)
_DATED = re.compile(rf"{DATE}[T _,]+\d|{COMPACT}")
_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?|" + _GROUPED)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not _MOMENT.match(cell)


def is_moment(cell: str) -> bool:
    """A date, a time of day, or both."""
    return bool(cell and (_MOMENT.match(cell) or _DATED.match(cell)))


@lru_cache(maxsize=4096)
def _is_value(shape: str) -> bool:
    return is_number(shape) or is_moment(shape)


def is_value(cell: str) -> bool:
    return _is_value(cell.translate(_ZEROS))  # Only the shape matters, and a table has few.


def split_line(line: str, separator: str) -> list[str]:
    """Stripped cells; a space as separator stands for any run of white space."""
    if separator == " ":
        line = " ".join(line.split())
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])
        ]
    except csv.Error:
        return [line]


@lru_cache(maxsize=16384)
def name_key(name: str) -> str:
    """A column's name without case, spacing, punctuation or a bracketed unit."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", re.sub(r"\s*[(\[].*[)\]]\s*$", "", name)) or name


def bracket(name: str) -> str:
    """What a name has in brackets at its end, which is mostly its unit."""
    found = re.search(r"[(\[](.*)[)\]]\s*$", unicodedata.normalize("NFKC", name).casefold())
    return found[1].strip() if found else ""


def columns_named(wanted: str, titles: Sequence[str]) -> list[int]:
    """Those with that name and that bracket; or failing that, if it has none, with that name."""
    key = name_key(wanted)
    alike = [i for i, title in enumerate(titles) if name_key(title) == key]
    same = [i for i in alike if bracket(titles[i]) == bracket(wanted)]
    return same or [i for i in alike if not (bracket(wanted) and bracket(titles[i]))]


def _ungrouped(cells: pl.Series) -> pl.Series:
    joined = cells.str.replace_all(r"[ \u00a0\u202f'’]", "")
    return joined.zip_with(cells.str.contains(_GROUPED).fill_null(False), cells)


def decimal_mark(where: str, cells: pl.Series, given: str | None, separator: str) -> str:
    """Whether these cells write one and a half as 1.5 or 1,5."""
    if given:
        return given
    if cells.filter(cells.str.contains(_GROUPED)).str.contains(",").any():
        return ","
    commas = cells.filter(cells.str.contains(r"^[-+−]?[\d.]*,[\d.,]*\d(?:[eE][-+]?\d+)?$"))
    if not len(commas):
        return "."
    both = commas.filter(commas.str.contains(".", literal=True))
    if len(both):
        return "," if both[0].rfind(",") > both[0].rfind(".") else "."
    if not commas.str.contains(r"^[-+−]?[1-9]\d{0,2}(,\d{3})+$").all():
        return ","
    if (
        commas.str.contains(",.*,").any()
        or cells.str.contains(r"^[-+−]?(\d*\.(\d{1,2}|\d{4,})|0\.\d+)$").any()
    ):
        return "."
    if separator == ";":  # Spreadsheets use it only where the comma is the decimal mark.
        return ","
    raise DataError(
        f"{where}: is the comma in {commas[0]!r} a decimal mark or a thousands mark? "
        'Set data.decimal to "\',\'" or ".".'
    )


def to_numbers(cells: pl.Series, decimal: str) -> pl.Series:
    """Floats, with null for whatever is not a number."""
    if cells.dtype == pl.Duration:
        return cells.dt.total_microseconds() / 1e6
    if cells.dtype != pl.String:
        return cells.cast(pl.Float64)
    if decimal == ",":
        marked = cells.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
        cells = marked.zip_with(cells.str.contains(",", literal=True).fill_null(False), cells)
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():
        cells = _ungrouped(cells.str.strip_chars(' \t\u00a0"')).str.replace("−", "-", literal=True)
        if decimal == ".":
            cells = cells.str.replace_all(r",(\d{3})", "${1}")
        numbers = cells.cast(pl.Float64, strict=False)
    return numbers
