"""ActiGraph's .gt3x, by the format that ActiGraph publishes: a zip of info.txt and log.bin.

A record of the log is a separator, a type, a second, a size, that many bytes, and a checksum.
"""

import re
import struct
import zlib
from collections import Counter
from typing import NamedTuple

import numpy as np

from torch_wsar.arrays import Array
from torch_wsar.data.devices.raw.samples import ACCELERATION, Samples
from torch_wsar.data.problems import DataError, Problem, check_bytes, check_cells, check_expansion
from torch_wsar.data.tables.sources import Entry
from torch_wsar.data.time.preamble import stated_offset

_RECORD, _SEPARATOR = struct.Struct("<BBIH"), b"\x1e"
_MEMBER, _MEMBER_MARK = struct.Struct("<4xHHH4xIIIHH"), b"PK\x03\x04"
# The types that hold a second of samples: 12 bits each in the order y, x, z; and 16 or 12 bits in x, y, z.
_ACTIVITY, _ACTIVITY2, _ACTIVITY3 = 0, 26, 27
# An event says, among other things, that the device began to idle. A parameter, its counts in one g.
_EVENT, _BEGAN_TO_IDLE = 3, 8
_PARAMETERS, _PARAMETER, _SCALE_KEY = 21, struct.Struct("<HH3sb"), (0, 55)
# The counts in one g that ActiGraph's devices use, by the start of their serial numbers.
_SCALES = {"NEO": 341.0, "CLE": 341.0, "MOS": 256.0, "TAS": 256.0}
_STEP, _RECORDS_AT_ONCE = 1 << 16, 20_000


class _Record(NamedTuple):
    kind: int
    size: int
    time: int
    place: int  #: Of its content in the log.


def _inflate(name: str, packed: memoryview) -> bytes:
    """As much as can be had."""
    inflater, parts, size = zlib.decompressobj(-zlib.MAX_WBITS), [], 0
    for first in range(0, len(packed), _STEP):
        try:
            parts.append(inflater.decompress(packed[first : first + _STEP]))
        except zlib.error:
            break
        size += len(parts[-1])
        check_bytes(name, size)
        check_expansion(name, size, first + _STEP)
        if inflater.eof:
            break
    return b"".join(parts)


def _member(name: str, content: bytes, wanted: bytes) -> tuple[bytes, bool]:
    """A file of the zip, and whether it is as it was written. ``zipfile`` gives nothing of a cut zip."""
    pattern = re.escape(_MEMBER_MARK) + b".{%d}" % (_MEMBER.size - len(_MEMBER_MARK)) + re.escape(wanted)
    found = re.search(pattern, content, re.DOTALL)
    if not found:
        return b"", False
    _, flags, method, check, size, _, name_size, extra_size = _MEMBER.unpack_from(content, found.start())
    rest = memoryview(content)[found.start() + _MEMBER.size + name_size + extra_size :]
    data = _inflate(name, rest) if method else bytes(rest[: size or None])
    unchecked = flags & 8  # Its checksum then follows the data.
    return data, bool(unchecked) or zlib.crc32(data) == check


def _records(log: bytes) -> tuple[list[_Record], int]:
    """The whole records, and the bytes that belong to no whole record."""
    # Over a whole record the exclusive or is 255, and a running one gives that for any range at once.
    running = memoryview(np.bitwise_xor.accumulate(np.frombuffer(b"\0" + log, np.uint8)))  # type: ignore[arg-type]
    records, place, lost = [], 0, 0
    while place + _RECORD.size < len(log):
        separator, kind, time, size = _RECORD.unpack_from(log, place)
        end = place + _RECORD.size + size + 1
        whole = separator == _SEPARATOR[0] and end <= len(log) and running[place] ^ running[end] == 255
        if whole and (end == len(log) or log[end] in b"\0\x1e" or not lost):
            records.append(_Record(kind, size, time, place + _RECORD.size))
        else:
            end = log.find(_SEPARATOR, place + 1) % (len(log) + 1)
            lost += end - place - log.count(0, place, end)  # Zeros pad the log.
        place = end
    return records, lost + len(log[place:].strip(b"\0"))


def _counts(kind: int, rows: Array) -> Array:
    """``[samples, 3]`` from ``[seconds, bytes]``."""
    if kind == _ACTIVITY2:
        return np.asarray(rows[:, : rows.shape[1] // 6 * 6].copy().view("<i2").reshape(-1, 3))
    nibbles = np.stack([rows >> 4, rows & 15], 2).reshape(len(rows), -1)
    high, middle, low = nibbles[:, : nibbles.shape[1] // 9 * 9].reshape(-1, 3).astype(np.int16).T
    counts = ((high << 12 | middle << 8 | low << 4) >> 4).reshape(-1, 3)
    return np.asarray(counts[:, [1, 0, 2]] if kind == _ACTIVITY else counts)


def _recorded_scale(log: bytes, records: list[_Record]) -> float | None:
    """It is stored as a signed fraction of 24 bits, and a power of two."""
    for record in (one for one in records if one.kind == _PARAMETERS):
        payload = log[record.place : record.place + record.size - record.size % _PARAMETER.size]
        for space, key, fraction, power in _PARAMETER.iter_unpack(payload):
            scale = int.from_bytes(fraction, "little", signed=True) * 2.0 ** (power - 23)
            if (space, key) == _SCALE_KEY and scale > 0:
                return float(scale)
    return None


def _idle_until(log: bytes, records: list[_Record], last: _Record) -> float | None:
    """The time of the last record, if the device began to idle after its ``last`` samples."""
    later = [one for one in records if one.place > last.place]
    idle = any(one.kind == _EVENT and one.size and log[one.place] == _BEGAN_TO_IDLE for one in later)
    return later[-1].time if idle and later[-1].time > last.time + 1 else None


def _scale(name: str, info: str, counts: Array, notes: list[Problem]) -> float:
    stated = re.search(r"Acceleration Scale: *([1-9]\d{0,4})", info)
    serial = re.search(r"Serial Number: *(\w{3})", info)
    if stated:
        return float(stated[1])
    if serial and serial[1] in _SCALES:
        return _SCALES[serial[1]]
    usual = np.median(np.linalg.norm(counts[:: 1 + len(counts) // 10_000], axis=1))
    scale = min(_SCALES.values(), key=lambda one: abs(one - usual))
    notes.append(
        Problem(name, f"it does not say its scale. By gravity, {scale:g} counts were taken as one g.")
    )
    return scale


def read_gt3x(entry: Entry, notes: list[Problem]) -> Samples:
    name, content = entry.name, entry.read()
    (log, whole), (about, trusted) = (_member(name, content, part) for part in (b"log.bin", b"info.txt"))
    if not log:
        if b"activity.bin" in content:
            raise DataError(
                f"{name}: it is of the older kind, with activity.bin. Export it from ActiLife as CSV."
            )
        raise DataError(f"{name}: it is not a .gt3x file, or is cut off before its data.")
    del content
    records, lost = _records(log)
    # A record of one byte marks a USB connection.
    found = [one for one in records if one.kind in (_ACTIVITY, _ACTIVITY2, _ACTIVITY3) and one.size > 1]
    if not found:
        raise DataError(f"{name}: its log holds no whole second of acceleration.")
    kind, size = Counter(second[:2] for second in found).most_common(1)[0][0]
    seconds, rate = (
        [second for second in found if second[:2] == (kind, size)],
        size // 6 if kind == _ACTIVITY2 else size * 2 // 9,
    )
    lost += sum(second.size for second in found) - size * len(seconds)
    if lost or not whole or not trusted:
        what = f"{lost:,} bytes of its log were left out" if lost else "its end may be missing"
        notes.append(Problem(name, f"it is damaged or cut off: {what}, and {len(seconds):,} s were read."))
    check_cells(name, rate * len(seconds), 3)
    values = np.empty((rate * len(seconds), 3), np.float32)
    for first in range(0, len(seconds), _RECORDS_AT_ONCE):
        some = seconds[first : first + _RECORDS_AT_ONCE]
        rows = np.frombuffer(b"".join(log[one.place : one.place + size] for one in some), np.uint8)
        values[rate * first :][: rate * len(some)] = _counts(kind, rows.reshape(len(some), size))
    info = about.decode("utf-8", "replace") if trusted else ""
    if len(values):
        values /= _recorded_scale(log, records) or _scale(name, info, values, notes)
    if re.search(r"Serial Number: *MOS", info) and re.search(r"Firmware: *1\.6\.0\b", info):
        values[:, :2] = values[:, [1, 0]] * (1, -1)  # That firmware turns the axes by a right angle.
    times = np.array([second.time for second in seconds], float)[:, None] + np.arange(rate) / max(rate, 1)
    return Samples(
        times.ravel(),
        values,
        ACCELERATION,
        stated_offset(info),
        idle_until=_idle_until(log, records, found[-1]),
    )
