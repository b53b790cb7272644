"""Files in a folder or a zip, behind one interface. Nothing is ever unpacked to disk."""

import gzip
import os
import unicodedata
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from os import PathLike
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any, NamedTuple

from tqdm import tqdm

from torch_wsar.data.problems import MAX_ENTRIES, DataError, check_bytes, check_expansion

TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".tab",
    ".dat",
    ".parquet",
    ".pq",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".ods",
    ".awd",
    ".trc",
)
#: Files that only labels come in, and that only recordings do.
LABEL_SUFFIXES = (".json", ".eaf")
ARRAY_SUFFIXES, _DEVICE_SUFFIXES = (".npy", ".npz", ".mat"), (".cwa", ".bin", ".gt3x", ".edf")
_BLOCK = 16 << 20


class Entry(NamedTuple):
    name: str
    size: int
    open: Callable[[], IO[bytes]]  #: It can be sent to another process.
    stamp: str  #: Changes when the content does.
    packing: float = 1.0  #: The bytes that it takes in its zip, for each of its own.

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name.lower().removesuffix(".gz")).suffix

    @property
    def stem(self) -> str:
        return table_stem(PurePosixPath(self.name).name)

    @property
    def is_table(self) -> bool:
        return self.suffix in TABLE_SUFFIXES

    def blocks(self) -> Iterator[bytes]:
        """The content, gunzipped if need be, with a progress bar if it is slow to come."""
        check_bytes(self.name, self.size)
        try:
            with (
                self.open() as raw,
                tqdm(total=self.size, desc=self.name, unit="B", unit_scale=True, delay=2, leave=False) as bar,
            ):
                zipped, total = raw.read(2) == b"\x1f\x8b", 0
                raw.seek(0)
                stream = gzip.GzipFile(fileobj=raw) if zipped else raw
                while block := stream.read(_BLOCK):
                    total += len(block)
                    check_bytes(self.name, total)
                    check_expansion(self.name, total, round(raw.tell() * self.packing))
                    bar.update(raw.tell() - bar.n)
                    yield block
        except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, NotImplementedError) as error:
            raise DataError(f"{self.name}: the compressed data is damaged or cut short ({error}).") from None

    def head(self, size: int) -> bytes:
        """The first bytes, gunzipped if need be."""
        with self.open() as raw, suppress(zlib.error, zipfile.BadZipFile):
            start = raw.read(size + 1024)
            return (zlib.decompressobj(31).decompress(start, size) if start[:2] == b"\x1f\x8b" else start)[
                :size
            ]
        return b""

    def read(self) -> bytes:
        return b"".join(self.blocks())


def table_stem(name: str) -> str:
    """A file's name without a table's suffixes. Other dots are part of the name."""
    for suffixes in ((".gz",), TABLE_SUFFIXES + LABEL_SUFFIXES + ARRAY_SUFFIXES + _DEVICE_SUFFIXES):
        if name.lower().endswith(suffixes):
            name = name.rpartition(".")[0]
    return name


def file_entry(path: str | PathLike[str], name: str | None = None) -> Entry:
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"{path}: there is no such file.")
    status = path.stat()
    stamp = f"{path.resolve()}|{status.st_size}|{status.st_mtime_ns}"
    opener: Callable[[], Any] = partial(path.absolute().open, "rb")
    return Entry(unicodedata.normalize("NFC", name or path.name), status.st_size, opener, stamp)


def check_archive(name: str, archive: zipfile.ZipFile) -> None:
    members = archive.infolist()
    if len(members) > MAX_ENTRIES:
        raise DataError(f"{name}: it holds {len(members):,} files, and the limit is {MAX_ENTRIES:,}.")
    check_expansion(
        name, sum(member.file_size for member in members), sum(member.compress_size for member in members)
    )
    for member in members:
        check_expansion(f"{name} ({member.filename})", member.file_size, member.compress_size)
        path = PureWindowsPath(member.filename)
        if path.anchor or ".." in path.parts:
            raise DataError(f"{name}: the entry {member.filename!r} points outside the archive.")
        if member.flag_bits & 1:
            raise DataError(f"{name}: it is protected by a password. Unpack it first.")


@lru_cache(maxsize=4)
def _archive(path: Path, listing: str, process: int) -> zipfile.ZipFile:
    """Opened anew for each listing, as it may have changed, and after a fork, which shares the position."""
    return zipfile.ZipFile(path)


def _open_member(path: Path, listing: str, member: zipfile.ZipInfo) -> IO[bytes]:
    return _archive(path, listing, os.getpid()).open(member)


def _zip_entries(path: Path) -> list[Entry]:
    whole, listing = path.resolve(), uuid.uuid4().hex
    try:
        archive = _archive(whole, listing, os.getpid())
    except zipfile.BadZipFile:
        raise DataError(f"{path}: it is neither a folder nor a whole zip file.") from None
    check_archive(path.name, archive)
    entries = []
    for member in archive.infolist():
        name = member.filename.replace("\\", "/")
        if not member.flag_bits & 0x800:  # Some tools write UTF-8 names without saying so.
            with suppress(UnicodeError):
                name = name.encode("cp437").decode()
        if not name.endswith("/"):
            stamp = f"{whole}|{name}|{member.file_size}|{member.CRC}"
            opener = partial(_open_member, whole, listing, member)
            packing = min(1.0, member.compress_size / max(member.file_size, 1))
            entries.append(
                Entry(unicodedata.normalize("NFC", name), member.file_size, opener, stamp, packing)
            )
    return entries


def list_entries(root: str | PathLike[str]) -> list[Entry]:
    """Every file below a folder or in a zip, sorted, without what operating systems leave behind."""
    root = Path(root).expanduser()
    if not root.exists():
        raise DataError(f"{root}: there is no such folder or zip file.")
    if root.is_dir():
        walk = (Path(folder, name) for folder, _, names in os.walk(root, followlinks=True) for name in names)
        entries = [file_entry(path, path.relative_to(root).as_posix()) for path in walk if path.is_file()]
    else:
        entries = _zip_entries(root)
    visible = (
        entry
        for entry in entries
        if not any(part.startswith((".", "__MACOSX", "~$")) for part in entry.name.split("/"))
    )
    return sorted(visible, key=lambda entry: entry.name)
