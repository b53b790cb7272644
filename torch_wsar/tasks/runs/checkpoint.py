"""``model.ckpt``: tensors and plain values only. Its ``settings`` are the model's resolved arguments."""

from dataclasses import asdict, fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from torch_wsar import __version__
from torch_wsar.data import DataError
from torch_wsar.tasks.core.files import file_digest, load_tensors, save_tensors
from torch_wsar.tasks.core.framing import Framing, MakeNetwork, make_encoder
from torch_wsar.tasks.core.predictor import NeuralPredictor, Predictor
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.runs.building import Encoder, build, network_maker
from torch_wsar.tasks.runs.migration import migrate
from torch_wsar.tasks.runs.recipes import recipe_of

FORMAT_VERSION = 10


def save_predictor(predictor: Predictor, path: Path) -> None:
    config = dict(predictor.config)
    if isinstance(predictor, NeuralPredictor):
        config["encoder"] = predictor.encoder_config
    stored = {"format_version": FORMAT_VERSION, "torch_wsar": __version__, "config": config}
    stored |= {**asdict(predictor.schema), "settings": asdict(predictor.settings)}
    stored |= {"history": predictor.history, "figures": predictor.figures, "record": predictor.record}
    # torch.compile wraps a module, and would leave its mark in the names.
    stored["state_dict"] = {
        name.replace("_orig_mod.", ""): value for name, value in predictor.state_dict().items()
    }
    save_tensors(stored, path)


def checkpoint_file(path: str | PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / "model.ckpt" if path.is_dir() else path


def read_checkpoint(path: str | PathLike[str]) -> dict[str, Any]:
    """What a ``model.ckpt``, or the one in a run's folder, holds, in whatever format it has."""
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
    return stored


def _thinning(channels: int, make_network: MakeNetwork, framing: dict[str, Any]) -> int:
    return make_encoder(Framing(**framing), channels, make_network)[2]


def unpack(stored: dict[str, Any], make_network: MakeNetwork) -> tuple[dict[str, Any], Any, Schema]:
    """A checkpoint in the present format, with its settings and its schema."""
    if stored["format_version"] < FORMAT_VERSION:
        stored = migrate(stored, partial(_thinning, len(stored["channels"]), make_network))
    if stored["config"]["model"]["kind"] == "timeline":  # One that does not list any was not chosen.
        stored = stored | {"settings": {"candidates": []} | stored["settings"]}
    settings = dict(stored["settings"])
    if "framing" in settings:
        settings["framing"] = Framing(**settings["framing"])
    schema = Schema(**{one.name: stored[one.name] for one in fields(Schema) if one.name in stored})
    return stored, recipe_of(stored["config"]).settings(**settings), schema


def load_task(path: str | PathLike[str], trust: bool = False, encoder: Encoder | None = None) -> Predictor:
    """Load a ``model.ckpt``, or the one in a run's folder, ready to predict on the CPU.

    No code in the file is run. If its config names an encoder from outside this library, that is imported
    only with ``trust``. One that was given to training as a module has to be given again, as ``encoder``.
    """
    stored = read_checkpoint(path)
    try:
        with torch.random.fork_rng(devices=[]):
            make_network = network_maker(stored["config"], trust, encoder)
            stored, settings, schema = unpack(stored, make_network)
            predictor = build(stored["config"], settings, schema, make_network)
        predictor.load_state_dict(stored["state_dict"])
        predictor.history, predictor.figures = stored["history"], stored["figures"]
        predictor.record = stored["record"]
    except (KeyError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path}: its parts do not fit together ({type(error).__name__}: {str(error)[:300]})."
        ) from None
    predictor.source = f"{checkpoint_file(path)} (SHA-256 {file_digest(checkpoint_file(path))[:12]})"
    return predictor.eval()
