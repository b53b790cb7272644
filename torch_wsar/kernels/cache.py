"""Compiled kernels on disk, safe for many processes and many kinds of CPU on one file system.

Numba numbers a function's files through an index, so two processes that compile different
signatures at once can claim the same number. Here a file is named for what it holds, and there is no
index. It also carries a checksum, so that a damaged one is compiled again.
"""

import hashlib
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelFiles:
    """Stands in for Numba's ``IndexDataCacheFile``. A key holds the signature, the CPU and the bytecode."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), name.replace("<", "").replace(">", "")

    def _path(self, key: Any) -> Path:
        about = repr((key, numba.__version__, sys.implementation.cache_tag, getattr(sys, "abiflags", "")))
        return self.folder / f"{self.name}.{hashlib.sha256(about.encode()).hexdigest()[:16]}.nbc"

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() != checksum:
            return None
        stored_key, data = pickle.loads(content)
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        """A full disk, or a colleague's file in the way, costs only a compilation in the next process."""
        content, path = dumps((key, data)), self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
        with suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}.*.nbc"):
            path.unlink(missing_ok=True)
