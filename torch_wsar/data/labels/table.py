"""Read a file of labels, in any known layout, as rows of text under the standard names."""

import re
import unicodedata

import polars as pl

from torch_wsar.data.labels import audacity, dense, diaries, elan, label_studio, workout_apps
from torch_wsar.data.labels.roles import KNOWN, assign_roles, title_key
from torch_wsar.data.labels.sheet import LabelTable, Sheet, bare_sheet, exact_table
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem, check_cells
from torch_wsar.data.tables.blocks import open_content, parse_text
from torch_wsar.data.tables.cells import SUBJECT, name_key, split_line
from torch_wsar.data.tables.sniffing import HEAD_LINES, declared_separator
from torch_wsar.data.tables.sources import LABEL_SUFFIXES, Entry
from torch_wsar.data.tables.text import refuse_undecoded

_KNOWN = KNOWN.union(*workout_apps.WORKOUT_APPS)
#: The folder that ``wsar-label`` saves in. Its ``labels/`` are for training.
PAGE_FOLDER = "wsar_label"
_BY_THE_PAGE = re.compile(rf"{PAGE_FOLDER}[\\/](labels[\\/])?\w+\.csv\|")


def page_options(options: ReadOptions) -> ReadOptions:
    """What the page saves is written in one way, whatever options the user's own files need."""
    return ReadOptions(label_times="clock", timezone=options.timezone, date_order=options.date_order)


def _find_header(name: str, lines: list[str], options: ReadOptions) -> tuple[int, str]:
    """The line and the separator that give the most known names."""
    given = {name_key(str(title)) for title in options.columns or ()}

    def score(place: tuple[int, str]) -> int:
        cells = split_line(lines[place[0]], place[1])
        known = [
            cell
            for cell in cells
            if title_key(cell) in _KNOWN
            or name_key(cell) in given
            or diaries.is_diary_title(cell)
            or SUBJECT.fullmatch(name_key(cell))
        ]
        return len({title_key(cell) for cell in known})

    marks = declared_separator(lines) or ",;\t|"
    best = max(((i, mark) for i in range(len(lines)) for mark in marks), key=score)
    if not score(best):
        first = next((line for line in lines if line.strip()), "")
        titles = max((split_line(first, mark) for mark in marks), key=len)
        raise DataError(
            f"{name}: no header was found. It needs a column named label, and its first row has "
            f"{', '.join(titles[:30])[:500]}. Give those their roles with data.columns."
        )
    return best


def _sheet(name: str, titles: list[str], frame: pl.DataFrame, line: int) -> Sheet:
    cells = frame[:, : len(titles)].select(pl.all().cast(pl.String).str.strip_chars().fill_null(""))
    return Sheet(name, titles, cells, pl.int_range(line + 2, line + 2 + frame.height, eager=True))


def _parse(name: str, text: str, options: ReadOptions) -> Sheet:
    lines = text.split("\n", HEAD_LINES)[:HEAD_LINES]
    line, separator = _find_header(name, lines, options)
    titles = split_line(lines[line], separator)
    check_cells(name, 1, len(titles))
    body = re.sub(r"(?m)^```\s*$", "", (text + "\n").split("\n", line + 1)[-1])
    frame = parse_text(name, body, separator, len(titles))
    spilled = frame[:, -1].str.strip_chars().str.len_bytes().fill_null(0) > 0
    if spilled.any():
        row = int(spilled.arg_max() or 0) + line + 2
        raise DataError(
            f"{name}, row {row}: it has more cells than the header. "
            f"Put quotes around a value that holds {separator!r}."
        )
    above = tuple(split_line(one, separator) for one in lines[:line])
    return _sheet(name, titles, frame, line)._replace(separator=separator, above=above)


def _read(entry: Entry, options: ReadOptions, notes: list[Problem]) -> LabelTable:
    name = entry.name
    if entry.suffix == ".txt" and entry.size < 10 and not entry.read().strip(b"\xef\xbb\xbf\r\n "):
        return exact_table(bare_sheet(name), [])  # As Audacity and ELAN export a recording with no labels.
    # These two formats are Unicode whatever the tables are.
    frames, texts = open_content(entry, None if entry.suffix in LABEL_SUFFIXES else options.encoding, notes)
    if frames is not None:
        frame = pl.concat(list(frames))
        sheet = _sheet(name, frame.columns, frame, 0)
    else:
        text = unicodedata.normalize("NFC", "".join(texts))
        refuse_undecoded(
            name, re.findall(r"\w{0,20}\ufffd[\w\ufffd]{0,20}", text[max(0, text.find("\ufffd") - 20) :][:50])
        )
        if re.match(r"\s*<(\?xml|ANNOTATION_DOCUMENT)", text):
            return elan.document(name, text, options, notes)
        if re.match(r'\s*(\[\s*[{\[\]]|\{\s*")', text):
            return label_studio.document(name, text, options, notes)
        lines = audacity.tabbed_lines(text)
        if bare := audacity.label_track(name, lines, options) or elan.without_header(name, lines, options):
            return bare
        sheet = _parse(name, text, options)
    known = (
        label_studio.task_table(sheet, notes)
        or elan.tier_columns(sheet, options)
        or workout_apps.workout_export(sheet, options)
        or diaries.advanced_sleep_log(sheet)
        or diaries.basic_sleep_log(sheet)
    )
    if known:
        return known
    table = assign_roles(sheet, options, notes)
    return dense.as_stretches(sheet, table) or table


def read_label_table(entry: Entry, options: ReadOptions, notes: list[Problem]) -> LabelTable:
    if _BY_THE_PAGE.search(entry.stamp):
        options = page_options(options)
        return _read(entry, options, notes)._replace(options=options, uncorrected=False)
    return diaries.with_clock_times(_read(entry, options, notes), options)
