"""Files of tensors and plain values, written whole and read with ``weights_only=True``."""

import hashlib
import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from torch_wsar.data import DataError
from torch_wsar.data.tables.sources import check_archive
from torch_wsar.data.tables.writing import write_atomically


def save_tensors(stored: Any, path: Path) -> None:
    torch.save(stored, content := io.BytesIO())  # torch would hide the error of a full disk.
    write_atomically(path, content.getvalue())


def load_tensors(path: Path) -> Any:
    """What ``torch.save`` wrote, once its checksums are found right. ``torch.load`` does not read them."""
    content, damaged = path.read_bytes(), f"{path}: it is cut short or damaged, or is not a checkpoint."
    try:
        # torch reads fields of a zip that no checksum covers, so it is given a fresh one.
        with (
            zipfile.ZipFile(io.BytesIO(content)) as archive,
            zipfile.ZipFile(sound := io.BytesIO(), "w") as copy,
        ):
            check_archive(str(path), archive)
            for member in archive.infolist():
                copy.writestr(member.filename, archive.read(member))
        sound.seek(0)
        return torch.load(sound, map_location="cpu", weights_only=True)
    except DataError:
        raise
    except pickle.UnpicklingError:
        raise DataError(
            f"{path}: it holds more than tensors and plain values, so it is not a torch_wsar "
            "checkpoint and was not loaded."
        ) from None
    except Exception:  # Damage can make a parser raise anything.
        raise DataError(f"{damaged} Copy it again.") from None


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
