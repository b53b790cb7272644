"""A command's output folder, in which only what the program wrote, and nobody has changed, is replaced."""

import json
import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torch_wsar.data.tables.writing import naming, write_atomically
from torch_wsar.tasks.core.files import file_digest

log = logging.getLogger(__name__)

#: The sub-folder that is the program's own.
STATE = ".wsar"


def refuse_earlier(folder: Path, names: Sequence[str]) -> None:
    if earlier := [name for name in names if (folder / name).exists()]:
        raise FileExistsError(
            f"{folder} already holds {earlier[0]}. Choose another output, or pass overwrite=true."
        )


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Refuse a folder that another process is writing to, where the file system can tell."""
    from filelock import FileLock, Timeout

    with naming(folder):
        (folder / STATE).mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / STATE / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FileExistsError(
            f"Another run is writing to {folder}. Choose another output; or, for processes of srun or "
            "torchrun that are to train one model together, add trainer=ddp."
        ) from None
    except (NotImplementedError, OSError):  # Some cluster file systems have no locks.
        pass
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            (folder / STATE / "lock").unlink()


class Output:
    """Keeps the digest of each file that it writes. Any other file of that name is somebody's work.

    Such a file stays, and the new one goes under ``new/``. With ``overwrite`` it is moved under ``kept/``
    instead, unless its name starts with one of ``editable``.
    """

    def __init__(self, folder: Path, overwrite: bool, editable: tuple[str, ...] = ()) -> None:
        self.folder, self.overwrite, self.editable = folder, overwrite, editable
        self.state = folder / STATE
        self.ledger = self.state / "written.json"
        self.written: dict[str, list[str]] = (
            json.loads(self.ledger.read_text()) if self.ledger.exists() else {}
        )

    def is_foreign(self, name: str) -> bool:
        path = self.folder / name
        return path.exists() and not (path.is_file() and file_digest(path) in self.written.get(name, []))

    def _set_aside(self, name: str) -> None:
        kept = f"kept/{name}"
        while (self.folder / kept).exists():
            kept = f"kept/{kept}"
        (self.folder / kept).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).rename(self.folder / kept)
        log.warning("Warning: %s is not as this program left it, so it was moved to %s.", name, kept)

    def _place_for(self, name: str) -> str:
        if self.overwrite and not name.startswith(self.editable) and self.is_foreign(name):
            self._set_aside(name)
        place = name
        while self.is_foreign(place):
            place = f"new/{place}"
        if place != name:
            log.warning(
                "Warning: %s is not as this program left it, and stays. The new one is %s.", name, place
            )
        return place

    @contextmanager
    def drafting(self, outdated: tuple[str, ...] = ()) -> Iterator[Path]:
        """A folder whose files become results once all are written.

        The program's own files whose names start with one of ``outdated`` go, if there is no new one.
        """
        draft = self.state / "draft"
        shutil.rmtree(draft, ignore_errors=True)
        try:
            yield draft
            files = {
                self._place_for(path.relative_to(draft).as_posix()): (path, file_digest(path))
                for path in sorted(draft.rglob("*"))
                if path.is_file()
            }
            stale = [name for name in self.written if name.startswith(outdated) and name not in files]
            for name in stale:
                if not self.is_foreign(name):
                    (self.folder / name).unlink(missing_ok=True)
            # The last version is listed too, in case the run is killed before it is replaced.
            for name, (_, digest) in files.items():
                self.written[name] = [*self.written.get(name, [])[-1:], digest]
            write_atomically(self.ledger, json.dumps(self.written))
            for name, (path, _) in files.items():
                with naming(self.folder / name):
                    (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.move(path, self.folder / name)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
