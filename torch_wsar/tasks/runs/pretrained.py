"""Start an encoder, or a whole model, from weights that were trained before."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_wsar.data import DataError
from torch_wsar.lightning.learner import log
from torch_wsar.tasks.core.neural import NeuralTask
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.runs.building import Config, levels_are_open, task_class
from torch_wsar.tasks.runs.checkpoint import load_tensors, read_checkpoint, stored_schema

_BLOCK = re.compile(r"(?:encoder\.)?blocks\.\d+\.mix\.weight")


def _read(file: str) -> Mapping[str, Any]:
    """No code in the file is run."""
    path = Path(file).expanduser()
    if not path.is_file():
        raise DataError(f"trainer.encoder_weights is {file}, but there is no such file.")
    try:
        stored = load_tensors(path)
    except DataError as error:
        raise DataError(f"{error} A state dict is saved by torch.save(encoder.state_dict(), path).") from None
    if not isinstance(stored, Mapping):
        raise DataError(
            f"{path}: it is not a state dict. Save one with torch.save(encoder.state_dict(), path)."
        )
    return stored


def load_encoder_weights(encoder: nn.Module, file: str) -> None:
    """From the encoder's own state dict, a Lightning checkpoint or a ``model.ckpt``."""
    stored = _read(file)
    state = stored.get("state_dict", stored)
    inner = {
        name.removeprefix("encoder."): value for name, value in state.items() if name.startswith("encoder.")
    }
    if inner and set(state) != set(encoder.state_dict()):
        state = inner
    try:
        encoder.load_state_dict(state)
    except RuntimeError as error:
        raise DataError(f"{file}: its weights do not fit the encoder. {str(error)[:400]}") from None


class Earlier:
    """The checkpoint that ``start_from`` names. No class that it names is imported."""

    def __init__(self, config: Config) -> None:
        self.path, self.kind = Path(config["start_from"]).expanduser(), task_class(config, trust=True)
        if not issubclass(self.kind, NeuralTask):
            raise ValueError(f"start_from needs a model with an encoder, and {self.kind.__name__} has none.")
        stored = read_checkpoint(self.path)
        self.schema, self.state = stored_schema(stored), stored["state_dict"]
        ours, theirs = (one["model"]["_target_"] for one in (config, stored["config"]))
        if ours != theirs:
            raise DataError(
                f"{self.path}: it holds a {theirs}, and this run trains a {ours}. Choose that model, or take "
                "only its encoder with trainer.encoder_weights."
            )

    def activities(self, named: list[str]) -> list[str]:
        """Its own are all kept, unless the labels bring a new one."""
        return self.schema.labels if set(named) <= set(self.schema.labels) else named

    def carried_over(self, schema: Schema) -> Schema:
        """The signal is scaled as it was, since the encoder is used to that."""
        same = schema.labels == self.schema.labels
        settings = self.kind.carry_over(self.schema.settings, schema.settings, same)
        return replace(schema, mean=self.schema.mean, std=self.schema.std, settings=settings)

    def load_into(self, task: Task) -> None:
        """What either model lacks, such as a kind of report, is left as it is."""
        wanted = task.state_dict()
        if task.schema.labels != self.schema.labels:
            log.info("The labels name new activities, so only the encoder of %s is kept.", self.path)
            wanted = {name: value for name, value in wanted.items() if name.startswith("encoder.")}
        wanted = {name: value for name, value in wanted.items() if isinstance(value, torch.Tensor)}
        for name, value in wanted.items():
            if name not in self.state and not name.startswith("encoder."):
                continue
            if name not in self.state or self.state[name].shape != value.shape:
                raise DataError(
                    f"{self.path}: its {name} does not fit. Give this run the same model and encoder options."
                )
        task.load_state_dict({name: self.state[name] for name in wanted if name in self.state}, strict=False)


def _with_levels_of(state: Mapping[str, Any], config: Config, schema: Schema) -> Schema:
    if not levels_are_open(config):
        return schema
    blocks = sum(bool(_BLOCK.fullmatch(name)) for name in state)
    levels = blocks // config["encoder"].get("stacks", 1)
    return replace(schema, settings=schema.settings | {"levels": levels})


def suited_to_weights(config: Config, schema: Schema, earlier: Earlier | None) -> Schema:
    """An encoder that starts from stored weights has their levels and inputs, whatever was measured."""
    if earlier:
        return _with_levels_of(earlier.state, config, earlier.carried_over(schema))
    file = config["trainer"].get("encoder_weights")
    if not file:
        return schema
    stored = _read(file)
    if "format_version" in stored and "logarithms" in schema.settings:
        theirs = stored_schema(read_checkpoint(file))
        if len(theirs.channels) == len(schema.channels):
            logarithms = theirs.settings.get("logarithms")
            schema = replace(schema, settings=schema.settings | {"logarithms": logarithms})
    return _with_levels_of(stored.get("state_dict", stored), config, schema)


def seen_before(config: Config) -> set[str] | None:
    """The marks of what the first weights were trained on; None if their ``model.ckpt`` does not say."""
    files = [config["start_from"]] if config.get("start_from") else []
    if (weights := config["trainer"].get("encoder_weights")) and "format_version" in _read(weights):
        files.append(weights)
    seen = [read_checkpoint(file)["seen"] for file in files]
    return None if None in seen else set().union(*seen)
