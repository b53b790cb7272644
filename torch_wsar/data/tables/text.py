"""A table file's bytes as clean text: decoded, with plain line ends and no NUL."""

import codecs
import io
import itertools
import re
import zipfile
from collections.abc import Iterator

import charset_normalizer
import fastexcel
import polars as pl

from torch_wsar.data.problems import MAX_LINE, DataError, Problem
from torch_wsar.data.tables.sources import check_archive

_ENOUGH_TO_GUESS = 1000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("wsar_western", _as_western)


def _encoding(name: str, head: bytes, given: str | None, notes: list[Problem], names_matter: bool) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given:
        return given
    start = head[:200]
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
        return "utf-8"
    except UnicodeDecodeError:
        pass
    # Western text has single accents among plain letters; other scripts have runs of high bytes.
    runs = re.findall(rb"[\x80-\xff]+", head[: 1 << 20])
    valid = sum(len(run.decode("utf-8", "ignore").encode()) == len(run) for run in runs)
    encoding = "utf-8" if 2 * valid >= len(runs) else "cp1252"
    high = b"".join(runs)
    if encoding == "cp1252" and (
        len(high) > 2 * len(runs) or 2 * sum(byte < 0xA0 for byte in high) > len(high) > 4
    ):
        if names_matter and len(high) < _ENOUGH_TO_GUESS:
            raise DataError(
                f"{name}: it is in a code page that cannot be told from so little text. "
                "Set data.encoding (such as cp1251 or gbk), or save it as UTF-8."
            )
        guess = charset_normalizer.from_bytes(head[: 1 << 20]).best()
        encoding = guess.encoding if guess else encoding
    shown = "UTF-8 with stray cp1252 letters" if encoding == "utf-8" else encoding
    notes.append(
        Problem(name, f"it is not UTF-8, and was read as {shown}. If names look wrong, set data.encoding.")
    )
    return encoding


def _sheet(name: str, content: bytes, notes: list[Problem]) -> str:
    """A workbook's first sheet that holds anything, as CSV."""
    try:
        if content.startswith(b"PK"):
            check_archive(name, zipfile.ZipFile(io.BytesIO(content)))
        book = fastexcel.read_excel(content)
        sheets = {
            title: book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for title in book.sheet_names
        }
    except (zipfile.BadZipFile, fastexcel.FastExcelError) as error:
        raise DataError(
            f"{name}: it is not a readable workbook ({str(error).splitlines()[0]}). Is it encrypted?"
        ) from None
    filled = [title for title, sheet in sheets.items() if sheet.height]
    if len(filled) > 1:
        notes.append(
            Problem(name, f"only the sheet {filled[0]!r} was read, not {', '.join(map(repr, filled[1:]))}.")
        )
    if not filled:
        return ""
    # A cell that holds only a time of day comes back on Excel's day zero, or as OpenDocument's duration.
    cells = pl.all().str.replace(r"^1899-12-3[01] ", "").str.replace(r"^PT(\d+)H(\d+)M([\d.]+)S$", "$1:$2:$3")
    return sheets[filled[0]].select(cells).write_csv(include_header=False)


def text_blocks(
    name: str, blocks: Iterator[bytes], encoding: str | None, notes: list[Problem], names_matter: bool = False
) -> Iterator[str]:
    """Blocks of whole lines. If ``names_matter``, a doubtful code page is refused, not guessed."""
    head = next(blocks, b"")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield _sheet(name, b"".join([head, *blocks]), notes)
        return
    chosen = _encoding(name, head, encoding, notes, names_matter)
    decoder = codecs.getincrementaldecoder(chosen)(
        "wsar_western" if chosen in ("utf-8", "cp1252") and not encoding else "strict"
    )
    rest = ""
    for block in itertools.chain([head], blocks, [None]):
        try:
            text = rest + decoder.decode(block or b"", final=block is None).replace("\0", "").replace(
                "\ufeff", ""
            )
        except UnicodeError as error:
            raise DataError(f"{name}: it is not valid {chosen} ({error}). Set data.encoding.") from None
        # A "\r" at the very end may be half of a line end, so it waits for the next block.
        cut = len(text) if block is None else max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
        text, rest = text[:cut], text[cut:]
        if len(rest) > MAX_LINE:
            raise DataError(f"{name}: a line is longer than {MAX_LINE:,} characters. Is this a table?")
        if text:
            yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
