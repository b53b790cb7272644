"""A table file's bytes as clean text: decoded, with plain line ends and no NUL."""

import codecs
import itertools
import json
from collections.abc import Iterable, Iterator

from torch_wsar.data.problems import MAX_LINE, DataError, Problem
from torch_wsar.data.tables.workbooks import WORKBOOK_MARKS, workbook_text

#: Stands for a byte that could not be decoded. Numbers are the same in every code page, so only names matter.
UNDECODED = "\ufffd"


def refuse_undecoded(where: str, names: Iterable[str]) -> None:
    for name in names:
        if UNDECODED in name:
            raise DataError(
                f"{where}: {name[:60]!r} cannot be decoded, and a code page cannot be told for sure. "
                "Set data.encoding (such as cp1252, cp1250, cp1251 or gbk), or save it as UTF-8."
            )


def text_blocks(
    name: str, blocks: Iterator[bytes], encoding: str | None, notes: list[Problem]
) -> Iterator[str]:
    """Blocks of whole lines. ``encoding`` is for a file that does not show which form of Unicode it has."""
    head = next(blocks, b"")
    if head.startswith(WORKBOOK_MARKS):
        yield workbook_text(name, b"".join([head, *blocks]), notes)
        return
    shown = json.detect_encoding(head)
    decoder = codecs.getincrementaldecoder(encoding if encoding and shown == "utf-8" else shown)("replace")
    rest = ""
    for block in itertools.chain([head], blocks, [None]):
        try:
            text = decoder.decode(block or b"", final=block is None)
        except UnicodeError as error:
            raise DataError(f"{name}: it is not {encoding} ({error}). Check data.encoding.") from None
        text = rest + text.replace("\0", "").replace("\ufeff", "")
        # A "\r" at the very end may be half of a line end, so it waits for the next block.
        cut = len(text) if block is None else max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
        text, rest = text[:cut], text[cut:]
        if len(rest) > MAX_LINE:
            raise DataError(f"{name}: a line is longer than {MAX_LINE:,} characters. Is this a table?")
        if text:
            yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
