"""Writers of devices' own files, from the published formats."""

import io
import struct
import zipfile
from datetime import UTC, datetime, timedelta
from functools import reduce
from operator import xor

import numpy as np

START = datetime(2023, 11, 17, 22, 30)
EPOCH = START.replace(tzinfo=UTC).timestamp()


def counts(rows):
    """In 256ths of a g."""
    return (np.random.default_rng(0).integers(-90, 90, (rows, 3)) + np.array([0, 0, 240])).astype(np.int16)


def cwa(values, seconds_a_sector=1.0):
    """80 unpacked samples in each sector, at a nominal 100 Hz."""
    out = [b"MD" + struct.pack("<H", 1020) + bytes(32) + b"\x4a" + bytes(987)]
    for i, samples in enumerate(values.reshape(-1, 80, 3)):
        t = START + timedelta(seconds=i * seconds_a_sector)
        stamp = (t.year - 2000) << 26 | t.month << 22 | t.day << 17 | t.hour << 12 | t.minute << 6 | t.second
        before = -round(t.microsecond / 1e4)  # The sample at which that whole second fell.
        body = struct.pack("<2sHHIIIHHBBBBhH", b"AX", 508, 0, 1, i, stamp, 0, 0, 0, 0, 0x4A, 0x32, before, 80)
        body += samples.astype("<i2").tobytes()
        out.append(body + struct.pack("<H", -int(np.frombuffer(body, "<u2").sum()) % 65536))
    return b"".join(out)


def geneactiv(values):
    """300 samples in each page, at 100 Hz."""
    lines = [
        "Device Identity",
        "Device Type:GENEActiv",
        "",
        "Configuration Info",
        "Measurement Frequency:100 Hz",
    ]
    lines += ["Time Zone:GMT +01:00", "", "Calibration Data"]
    lines += [f"{axis} {part}" for axis in "xyz" for part in ("gain:25600", "offset:0")] + [
        "Volts:300",
        "Lux:800",
    ]
    lines += ["", "Memory Status", f"Number of Pages:{len(values) // 300}", ""]
    lines[2:2] = [""] + [f"Note {i}:" for i in range(58 - len(lines))]
    for i, page in enumerate(values.reshape(-1, 300, 3)):
        lines += ["Recorded Data", "Device Unique Serial Code:1", f"Sequence Number:{i}"]
        lines += [
            f"Page Time:{START + timedelta(seconds=3 * i):%F %T}:000",
            "Unassigned:",
            "Temperature:20.0",
        ]
        lines += ["Battery voltage:4.1", "Device Status:Recording", "Measurement Frequency:100.0"]
        lines.append("".join("".join(f"{int(one) % 4096:03X}" for one in sample) + "000" for sample in page))
    return "\r\n".join([*lines, ""]).encode()


def _record(kind, second, payload):
    body = struct.pack("<BBIH", 0x1E, kind, int(EPOCH) + second, len(payload)) + payload
    return body + bytes([reduce(xor, body) ^ 255])


def gt3x(values, kind=26, method=zipfile.ZIP_DEFLATED):
    """25 samples a second, an odd number, with a battery's record and a USB mark among them."""
    log = [_record(2, 0, b"\x10\x10"), _record(kind, 0, b"\x5a")]
    for second, samples in enumerate(values.reshape(-1, 25, 3)):
        nibbles = "".join(f"{int(one) % 4096:03x}" for one in samples[:, [1, 0, 2]].ravel()) + "0"
        log.append(_record(kind, second, samples.astype("<i2").tobytes() if kind else bytes.fromhex(nibbles)))
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in (
            ("log.bin", b"".join(log)),
            ("info.txt", "Sample Rate: 25\nTimeZone: -05:00:00\nAcceleration Scale: 256.0\n"),
        ):
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return stream.getvalue()


def edf(values):
    """Three channels at 20 Hz, and a ramp at 1 Hz."""
    seconds = len(values) // 20

    def fields(size, *texts):
        return b"".join(str(text).ljust(size).encode() for text in texts)

    head = (
        fields(8, 0)
        + fields(80, "X X X X", "Startdate 17-NOV-2023 X X X")
        + fields(8, "17.11.23", "22.30.00", 1280)
    )
    head += fields(44, "") + fields(8, seconds, 1) + fields(4, 4) + fields(16, "x", "y", "z", "ramp")
    head += fields(80, *[""] * 4) + fields(8, *"gggs", *[-8] * 4, *[8] * 4, *[-2048] * 4, *[2048] * 4)
    head += fields(80, *[""] * 4) + fields(8, 20, 20, 20, 1) + fields(32, *[""] * 4)
    records = np.column_stack(
        [values.reshape(seconds, 20, 3).transpose(0, 2, 1).reshape(seconds, -1), np.arange(seconds)]
    )
    return head + records.astype("<i2").tobytes()
