"""Start an encoder, or a whole model, from weights that were trained before."""

import logging
import re
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import nn

from torch_wsar.data import DataError
from torch_wsar.tasks.core.files import load_tensors
from torch_wsar.tasks.core.framing import MakeNetwork
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.recipe import Setup
from torch_wsar.tasks.runs.building import levels_are_open
from torch_wsar.tasks.runs.checkpoint import read_checkpoint, unpack
from torch_wsar.tasks.runs.recipes import Config, recipe_of

log = logging.getLogger(__name__)
# Where the encoder's weights lie in a model.ckpt, in a Lightning checkpoint of its module, and in any other.
_NETWORK = "module.encoder.network."
_OTHERS = "module.encoder.others."
_PREFIXES = (_NETWORK, "encoder.network.", "encoder.")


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
    stored = _read(file)
    state = stored.get("state_dict", stored)
    if set(state) != set(encoder.state_dict()):
        prefix = next((one for one in _PREFIXES if any(name.startswith(one) for name in state)), "")
        state = {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
    try:
        encoder.load_state_dict(state)
    except RuntimeError as error:
        raise DataError(f"{file}: its weights do not fit the encoder. {str(error)[:400]}") from None


def _levels(config: Config, state: Mapping[str, Any]) -> dict[str, int]:
    blocks = sum(bool(re.search(r"blocks\.\d+\.mix\.weight$", name)) for name in state if _OTHERS not in name)
    return (
        {"levels": blocks // config["encoder"].get("stacks", 1)} if levels_are_open(config["encoder"]) else {}
    )


class Earlier:
    """The checkpoint that ``start_from`` names, under this run's encoder. Nothing that it names is run."""

    def __init__(self, config: Config, make_network: MakeNetwork) -> None:
        self.path, ours = Path(config["start_from"]).expanduser(), config["model"]["kind"]
        if not recipe_of(config).dataset:
            raise ValueError(f"start_from needs a model with an encoder, and model={ours} has none.")
        stored = read_checkpoint(self.path)
        self.levels = _levels(config, stored["state_dict"])
        stored, self.settings, self.schema = unpack(
            stored, lambda inputs, levels, other=None: make_network(inputs, self.levels.get("levels"), other)
        )
        self.state, theirs = stored["state_dict"], stored["config"]["model"]["kind"]
        if ours != theirs:
            raise DataError(
                f"{self.path}: it holds a model={theirs}, and this run trains a model={ours}. Choose that "
                "model, or take only its encoder with trainer.encoder_weights."
            )

    def continued(self, setup: Setup) -> Setup:
        """The signal is scaled and framed as it was, since the encoder is used to that."""
        framing, same = asdict(self.settings.framing), setup.schema.labels == self.schema.labels
        fixed = {key: framing[key] for key in ("grouped", "stride", "magnitudes", "logarithms", "others")}
        fixed |= self.levels
        schema = replace(setup.schema, mean=self.schema.mean, std=self.schema.std)
        return replace(setup, schema=schema, fixed=fixed, earlier=self.settings if same else None)

    def load_into(self, predictor: Predictor) -> None:
        """What either model lacks, such as a kind of report, is left as it is. Calibration is not kept."""
        same = predictor.schema.labels == self.schema.labels
        if not same:
            log.info("The labels name new activities, so only the encoder of %s is kept.", self.path)
        kept = {}
        for name, value in predictor.state_dict().items():
            if name.startswith((_NETWORK, _OTHERS)) or (same and name in self.state and name != "slopes"):
                if name not in self.state or self.state[name].shape != value.shape:
                    raise DataError(
                        f"{self.path}: its {name} does not fit. Give the same model and encoder options."
                    )
                kept[name] = self.state[name]
        predictor.load_state_dict(kept, strict=False)


def suited_to_weights(config: Config, setup: Setup) -> Setup:
    """An encoder that starts from ``trainer.encoder_weights`` has their levels and inputs."""
    stored = _read(config["trainer"]["encoder_weights"])
    fixed: dict[str, Any] = _levels(config, stored.get("state_dict", stored))
    if config["model"]["kind"] == "timeline" and len(stored.get("channels", ())) == len(
        setup.schema.channels
    ):
        fixed["logarithms"] = stored["settings"].get("framing", stored["settings"]).get("logarithms")
    return replace(setup, fixed=fixed)


def seen_before(config: Config) -> set[str] | None:
    """The marks of what the first weights were trained on; None if their ``model.ckpt`` does not say."""
    files = [config["start_from"]] if config.get("start_from") else []
    if (weights := config["trainer"].get("encoder_weights")) and "format_version" in _read(weights):
        files.append(weights)
    seen: list[Any] = [read_checkpoint(file).get("seen") for file in files]
    return None if None in seen else set().union(*seen)
