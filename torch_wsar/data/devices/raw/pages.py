"""Axivity's .cwa and GENEActiv's .bin, through actfast. Both stamp pages of samples, and not each one."""

import re
import tempfile
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.devices.raw.samples import ACCELERATION, Samples, needed
from torch_wsar.data.problems import DataError, Problem, check_cells
from torch_wsar.data.tables.sources import Entry
from torch_wsar.data.tables.writing import naming
from torch_wsar.data.time.preamble import stated_offset

GENEACTIV = b"Device Identity"
_CWA, _CWA_HEADER, _SECTOR, _SAMPLES_IN_A_SECTOR = b"MD", 1024, 512, 120
_PAGE_MARK, _SAMPLES_IN_A_PAGE = b"Recorded Data", 300
# A page, or the whole samples of a last one that is cut off.
_PAGE = re.compile(
    rb"Recorded Data\r?\n(?:[^\r\n]{0,80}\r?\n){2}Page Time:\d{4}-\d\d?-\d\d? \d\d?:\d\d:\d\d:\d{1,3}\r?\n"
    rb"(?:[^\r\n]{0,80}\r?\n){4}Measurement Frequency:[\d.,]+\r?\n"
    rb"(?:[0-9A-Fa-f]{3600}|(?:[0-9A-Fa-f]{12})+(?=[0-9A-Fa-f]{0,11}\Z))"
)
# A device's true rate is within this share of its nominal one. A page that seems further off precedes a gap.
_RATE_SLACK = 0.1
_ROWS_AT_ONCE = 1 << 22


class _Copied(NamedTuple):
    pages: int
    lost: int
    header: str


def _copy_sectors(entry: Entry, out: BinaryIO) -> _Copied:
    """Those whose words add up to zero, as the format's checksum makes them."""
    rest, pages, lost = b"", 0, 0
    for i, block in enumerate(entry.blocks()):
        if i == 0:
            if not block.startswith(_CWA) or len(block) < _CWA_HEADER:
                raise DataError(f"{entry.name}: it is not a .cwa file, or is cut off in its header.")
            out.write(block[:_CWA_HEADER])
            block = block[_CWA_HEADER:]
        block = rest + block
        count = len(block) // _SECTOR
        sectors, rest = (
            np.frombuffer(block, "<u2", count * _SECTOR // 2).reshape(-1, _SECTOR // 2),
            block[count * _SECTOR :],
        )
        whole = (sectors[:, 0] == int.from_bytes(b"AX", "little")) & (sectors.sum(1, np.uint16) == 0)
        unwritten = (sectors == sectors[:, :1]).all(1)
        pages, lost = pages + int(whole.sum()), lost + int((~whole & ~unwritten).sum())
        check_cells(entry.name, pages * _SAMPLES_IN_A_SECTOR, 3)
        out.write(sectors[whole].tobytes())
    return _Copied(pages, lost + bool(rest), "")


def _copy_pages(entry: Entry, out: BinaryIO) -> _Copied:
    """Those that are well formed."""
    content = entry.read()
    header = content[: max(0, content.find(_PAGE_MARK))]
    # actfast takes only ASCII and decimal points, and the maker's software writes as the computer's locale
    # does.
    out.write(re.sub(rb"(?<=\d),(?=\d)", b".", header.decode("ascii", "ignore").encode()))
    pages = 0
    for found in _PAGE.finditer(content):
        out.write(found[0].replace(b",", b".") + b"\r\n")
        pages += len(found[0].rpartition(b"\n")[2]) == 12 * _SAMPLES_IN_A_PAGE
    check_cells(entry.name, pages * _SAMPLES_IN_A_PAGE, 3)
    begun = max(content.count(_PAGE_MARK), content.count(b"Page Time:"))
    return _Copied(pages, begun - pages, header.decode("latin-1"))


def _read(entry: Entry, notes: list[Problem]) -> tuple[dict[str, Any], _Copied]:
    """actfast takes only a path, and stops at the first damage. So it is given a copy of the whole pages."""
    actfast = needed(entry.name, "actfast")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "whole"
        with naming(path), path.open("wb") as out:
            copied = (_copy_pages if GENEACTIV in entry.head(64) else _copy_sectors)(entry, out)
        if not copied.pages:
            raise DataError(f"{entry.name}: it holds no whole page of samples.")
        try:
            read = actfast.read(path, lenient=True)
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # A panic in its Rust is no Exception.
            raise DataError(f"{entry.name}: it is damaged ({error}).") from None
    if copied.lost:
        message = f"{copied.lost:,} page(s) were damaged or cut off; {copied.pages:,} are whole."
        notes.append(Problem(entry.name, message))
    notes += [Problem(entry.name, f"part of it could not be read ({one}).") for one in read["warnings"][:3]]
    return read["timeseries"].get("high_frequency", {}), copied


def even_times(stamps: Array) -> Array:
    """Seconds, from nanoseconds that run at the nominal rate from each page's own stamp.

    The true rate is a little off, so pages would overlap or leave holes. Each is stretched to meet the next.
    """
    step = float(np.median(np.diff(stamps[:1000])))
    chunks = range(0, len(stamps), _ROWS_AT_ONCE)
    breaks = [
        a + 1 + np.flatnonzero(np.abs(np.diff(stamps[a : a + _ROWS_AT_ONCE + 1]) - step) > 1000)
        for a in chunks
    ]
    firsts = np.concatenate([[0], *breaks])
    lasts = np.append(firsts[1:], len(stamps)) - 1
    jumps = np.abs(stamps[firsts[1:]] - stamps[lasts[:-1]] - step)
    before_a_gap = np.append(
        jumps > _RATE_SLACK * step * np.diff(firsts).clip(max=_SAMPLES_IN_A_SECTOR), True
    )
    knots = np.union1d(firsts, lasts[before_a_gap])
    seconds, times = stamps[knots] / 1e9, stamps.view(np.float64)  # In place: a week is half a gigabyte.
    for a in chunks:
        rows = np.arange(a, min(a + _ROWS_AT_ONCE, len(stamps)))
        times[a : a + _ROWS_AT_ONCE] = np.interp(rows, knots, seconds)
    return times


def read_pages(entry: Entry, notes: list[Problem]) -> Samples:
    table, copied = _read(entry, notes)
    if len(table.get("datetime", ())) < 2:
        raise DataError(f"{entry.name}: it holds no samples.")
    values, channels = table["acceleration"], ACCELERATION
    if len(table.get("gyroscope", ())) == len(values):
        values, channels = np.hstack([values, table["gyroscope"]]), [*channels, "gyro_x", "gyro_y", "gyro_z"]
    values[np.isinf(values)] = np.nan
    return Samples(even_times(table["datetime"]), values, channels, stated_offset(copied.header))
