"""``model.ckpt``: tensors and plain values only, so that it loads with ``weights_only=True``."""

import io
import pickle
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, fields
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from torch_wsar import __version__
from torch_wsar.data import DataError
from torch_wsar.data.tables.sources import check_archive
from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.building import Config, build_task
from torch_wsar.tasks.runs.migration import migrate

FORMAT_VERSION = 10
_SCHEMA = [one.name for one in fields(Schema)]


def save_task(task: Task, config: Config, path: Path) -> None:
    # torch.compile wraps a module, and would leave its mark in the names.
    state = {name.replace("_orig_mod.", ""): value for name, value in task.state_dict().items()}
    about = {"format_version": FORMAT_VERSION, "torch_wsar": __version__, "config": dict(config)}
    content = io.BytesIO()  # torch would hide the error of a full disk.
    torch.save({**about, **asdict(task.schema), "state_dict": state}, content)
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


def checkpoint_file(path: str | PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / "model.ckpt" if path.is_dir() else path


def read_checkpoint(path: str | PathLike[str]) -> dict[str, Any]:
    """What a ``model.ckpt``, or the one in a run's folder, holds."""
    path = checkpoint_file(path)
    if not path.is_file():
        raise DataError(f"{path}: there is no such checkpoint.")
    stored = load_tensors(path)
    if not isinstance(stored, dict) or not isinstance(stored.get("format_version"), int):
        raise DataError(f"{path}: it is not a model.ckpt that wsar-train wrote.")
    if stored["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"{path}: it has format {stored['format_version']}, and this torch_wsar reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_wsar."
        )
    if stored["format_version"] < 10:
        stored = migrate(stored)
    missing = [key for key in ("config", "state_dict", *_SCHEMA) if key not in stored]
    if missing:
        raise DataError(f"{path}: its parts do not fit together (it lacks {', '.join(missing)}).")
    return stored


def stored_schema(stored: Mapping[str, Any]) -> Schema:
    return Schema(**{key: stored[key] for key in _SCHEMA})


def load_task(path: str | PathLike[str], trust: bool = False) -> Task:
    """Load a ``model.ckpt``, or the one in a run's folder, ready to predict on the CPU.

    No code in the file is run. If its config names a class from outside this library, such as
    your own encoder, that is imported only with ``trust``.
    """
    stored = read_checkpoint(path)
    try:
        with torch.random.fork_rng(devices=[]):
            task = build_task(stored["config"], stored_schema(stored), trust)
        task.load_state_dict(stored["state_dict"])
    except (KeyError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path}: its parts do not fit together ({type(error).__name__}: {str(error)[:300]})."
        ) from None
    return task.eval()
