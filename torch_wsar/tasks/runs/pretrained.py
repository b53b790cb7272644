"""Start an encoder from weights that were trained before."""

import pickle
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import nn

from torch_wsar.data import DataError


def load_encoder_weights(encoder: nn.Module, file: str) -> None:
    """From the encoder's own state dict, a Lightning checkpoint or a ``model.ckpt``. No code in it is run."""
    path = Path(file).expanduser()
    if not path.is_file():
        raise DataError(f"trainer.encoder_weights is {file}, but there is no such file.")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError):
        stored = None
    if not isinstance(stored, Mapping):
        raise DataError(
            f"{path}: it is not a state dict. Save one with torch.save(encoder.state_dict(), path)."
        )
    state = stored.get("state_dict", stored)
    inner = {
        name.removeprefix("encoder."): value for name, value in state.items() if name.startswith("encoder.")
    }
    if inner and set(state) != set(encoder.state_dict()):
        state = inner
    try:
        encoder.load_state_dict(state)
    except RuntimeError as error:
        raise DataError(f"{path}: its weights do not fit the encoder. {str(error)[:400]}") from None
