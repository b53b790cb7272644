"""``model.ckpt``: tensors and plain values only, so that it loads with ``weights_only=True``."""

import pickle
import zipfile
from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from torch_wsar import __version__
from torch_wsar.data import DataError
from torch_wsar.data.tables.sources import check_archive
from torch_wsar.data.tables.writing import atomic
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.building import Config, build_task

# Formats 1 to 9 have one layout. Each may name models and keys that those before lack.
FORMAT_VERSION = 9
_SCHEMA = ("labels", "channels", "rate", "mean", "std", "settings")


def save_task(task: Task, config: Config, path: Path) -> None:
    # torch.compile wraps a module, and would leave its mark in the names.
    state = {name.replace("_orig_mod.", ""): value for name, value in task.state_dict().items()}
    with atomic(path) as stream:
        torch.save(
            {
                "format_version": FORMAT_VERSION,
                "torch_wsar": __version__,
                "config": dict(config),
                **asdict(task.schema),
                "state_dict": state,
            },
            stream,
        )


def checkpoint_file(path: str | PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / "model.ckpt" if path.is_dir() else path


def read_checkpoint(path: str | PathLike[str]) -> dict[str, Any]:
    """What a ``model.ckpt``, or the one in a run's folder, holds."""
    path = checkpoint_file(path)
    if not path.is_file():
        raise DataError(f"{path}: there is no such checkpoint.")
    try:
        with zipfile.ZipFile(path) as archive:
            check_archive(str(path), archive)
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise DataError(
            f"{path}: it holds more than tensors and plain values, so it is not a torch_wsar "
            "checkpoint and was not loaded."
        ) from None
    except (zipfile.BadZipFile, RuntimeError, EOFError):
        raise DataError(
            f"{path}: it is cut short or damaged, or is not a checkpoint. Copy it again."
        ) from None
    if not isinstance(stored, dict) or not isinstance(stored.get("format_version"), int):
        raise DataError(f"{path}: it is not a model.ckpt that wsar-train wrote.")
    if stored["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"{path}: it has format {stored['format_version']}, and this torch_wsar reads up to "
            f"{FORMAT_VERSION}. Upgrade torch_wsar."
        )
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
