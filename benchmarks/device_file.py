"""Read a week of Axivity's .cwa at 100 Hz, in a process of its own: ``python -m benchmarks.device_file``."""

import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

DAYS, RATE, SAMPLES = 7, 100, 120
_READ = """
import resource, sys, time
import actfast
from torch_wsar.data import read_recording
start = time.perf_counter()
rows = len(read_recording(sys.argv[1]).times)
ours, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
actfast.read(sys.argv[1])
bare = time.perf_counter() - start - ours
print(f"{rows:,} samples in {ours:.1f} s, {ours / bare:.1f} times actfast alone, and at most {peak:.2f} GB")
"""


def sectors(day: int) -> bytes:
    """Packed samples about one g, from a clock that runs a little slow, as real ones do."""
    count, rng = 86400 * RATE // SAMPLES, np.random.default_rng(day)
    seconds = (day * count + np.arange(count)) * SAMPLES / RATE * 1.01
    whole = seconds.astype(np.uint32)
    day_of_month, hour, minute = 1 + whole // 86400, whole // 3600 % 24, whole // 60 % 60
    stamps = 24 << 26 | 5 << 22 | day_of_month << 17 | hour << 12 | minute << 6 | whole % 60
    head = struct.pack("<2sH20xBBhH", b"AX", 508, 0x4A, 0x30, 0, SAMPLES)
    out = np.tile(np.frombuffer(head.ljust(512, b"\0"), np.uint8), (count, 1))
    out[:, 14:18] = stamps.astype("<u4")[:, None].view(np.uint8)
    out[:, 26:28] = (-(seconds - whole) * RATE).round().astype("<i2")[:, None].view(np.uint8)
    x, y, z = rng.integers(0, 40, (3, count, SAMPLES), np.uint32)
    out[:, 30:510] = (x | y << 10 | (z + 236) << 20).view(np.uint8)
    words = out.view("<u2")
    words[:, -1] -= words.sum(1, np.uint16)
    return out.tobytes()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "week.cwa"
        with path.open("wb") as stream:
            stream.write(struct.pack("<2sH32xB987x", b"MD", 1020, 0x4A))
            stream.writelines(sectors(day) for day in range(DAYS))
        subprocess.run([sys.executable, "-c", _READ, str(path)], check=True)


if __name__ == "__main__":
    main()
