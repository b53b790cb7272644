"""Make batches from ragged examples, and refuse one that is not what a module wants."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_wsar.functional.devices import has_float64

Batch = Mapping[str, Any]
# Keys whose padding must say "nothing here". Other keys are padded with zeros.
_TIMES = ("reports", "log_times", "taps")
_UNKNOWN = ("frames", "known", "between", "log", "tap_labels")
_NUMBERS = (*_UNKNOWN, "x", "lengths", "labels", "proportions", "repetitions", "weight")


def _as_times(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.double()
    return torch.from_numpy(np.array(value, np.float64))


def _join(key: str, parts: list[Any]) -> Any:
    if key in _TIMES or key in _NUMBERS:
        return _padded(key, parts)
    try:
        return _padded(key, parts)
    except (TypeError, ValueError, RuntimeError):  # It is the user's own, and no array of numbers.
        return parts


def _padded(key: str, parts: list[Any]) -> Any:
    if isinstance(parts[0], Mapping):
        if any(part.keys() != parts[0].keys() for part in parts):
            raise ValueError(
                f"The examples' {key} have different kinds. Give each kind, with an empty list for none."
            )
        return {name: _padded(key, [part[name] for part in parts]) for name in parts[0]}
    if isinstance(parts[0], list | tuple) and parts[0] and isinstance(parts[0][0], Mapping):
        return [_padded(key, list(column)) for column in zip(*parts, strict=True)]
    if key in _TIMES:
        tensors = [torch.atleast_1d(_as_times(part)) for part in parts]
        return pad_sequence(tensors, batch_first=True, padding_value=torch.nan)
    tensors = [torch.as_tensor(part) for part in parts]
    if tensors[0].dim() == 0:
        return torch.stack(tensors)
    if key in _UNKNOWN:
        if any(tensor.is_floating_point() and tensor.numel() for tensor in tensors):
            signed = [tensor if tensor.is_floating_point() else tensor.float() for tensor in tensors]
        else:
            signed = [tensor.long() for tensor in tensors]
        return pad_sequence(signed, batch_first=True, padding_value=-1)
    if key in ("labels", "proportions") and len({tensor.shape[-1] for tensor in tensors}) > 1:
        raise ValueError(
            f"Each example's {key} must have one entry for every activity, but their sizes differ."
        )
    return pad_sequence(tensors, batch_first=True)


def collate(examples: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A ``collate_fn`` for signals of any length with any number of reports.

    Each example has a batch's keys without the batch axis, as tensors, arrays or lists. Signals are
    padded and their ``lengths`` added. Times are padded with NaN, and may be an empty list. A key of your
    own becomes a tensor if it holds numbers, and otherwise a list of its values as they are.
    """
    for example in examples:
        if not isinstance(example, Mapping):
            raise TypeError(
                f"Each example must be a mapping with x and its labels, not a {type(example).__name__}."
            )
        if example.keys() != examples[0].keys():
            raise ValueError(f"One example has the keys {list(examples[0])}, and another {list(example)}.")
    batch = {key: _join(key, [example[key] for example in examples]) for key in examples[0]}
    if "x" in batch and "lengths" not in batch:
        batch["lengths"] = torch.tensor([len(example["x"]) for example in examples])
    return batch


def fit_for(batch: Any, device: torch.device) -> Any:
    """With float32 in place of float64, if it is bound for a device that has none."""
    if has_float64(device):
        return batch
    return apply_to_collection(batch, Tensor, lambda one: one.float() if one.dtype == torch.float64 else one)


class Key(NamedTuple):
    """One entry of a batch."""

    #: The sizes after the batch axis, with a name where any size will do. None: it is not one tensor.
    shape: tuple[int | str, ...] | None
    meaning: str
    needed: bool = False


class BatchForm:
    """The batch that a module wants."""

    def __init__(self, owner: str, keys: Mapping[str, Key]) -> None:
        self.owner, self.keys = owner, keys

    def error(self, fault: str) -> ValueError:
        lines = [f"{fault} {self.owner} wants a mapping with:"]
        for name, key in self.keys.items():
            shape = "" if key.shape is None else f"[{', '.join(map(str, ('batch', *key.shape)))}] "
            lines.append(f"  {name}{'' if key.needed else ' (optional)'}: {shape}{key.meaning}")
        return ValueError("\n".join(lines))

    def check_shape(self, name: str, value: Any, shape: Sequence[int | str]) -> None:
        if not isinstance(value, Tensor):
            raise self.error(f"The batch's {name} is a {type(value).__name__}, not a tensor.")
        fits = value.dim() == len(shape) and all(
            isinstance(wanted, str) or size == wanted for size, wanted in zip(value.shape, shape, strict=True)
        )
        if not fits:
            raise self.error(
                f"The batch's {name} has shape {list(value.shape)}, not [{', '.join(map(str, shape))}]."
            )

    def check_whole(self, name: str, value: Tensor, low: int, high: int) -> None:
        numbers = value.float()
        bad = (numbers < low) | (numbers > high) | (numbers != numbers.round())
        if bad.any():
            found = numbers[bad][0].item()
            raise self.error(f"The batch's {name} holds {found:g}, not a whole number from {low} to {high}.")

    def check_shares(self, batch: Mapping[str, Any]) -> None:
        if "proportions" in batch and ((batch["proportions"] < 0) | (batch["proportions"] > 1)).any():
            raise self.error("The batch's proportions do not all lie between 0 and 1.")

    def check(self, batch: Any, labelled: bool) -> None:
        """Unless it must be ``labelled``, only ``x`` is needed."""
        if not isinstance(batch, Mapping):
            raise self.error(f"The batch is a {type(batch).__name__}.")
        absent = [name for name in self.keys if name not in batch]
        for name in (name for name in batch if name not in self.keys):
            for meant in get_close_matches(str(name), absent, 1, 0.85):  # Any other key is the user's own.
                raise self.error(f"The batch has the key {name!r}. Did you mean {meant!r}?")
        needed = [name for name, key in self.keys.items() if key.needed] if labelled else ["x"]
        missing = [name for name in needed if name not in batch]
        if missing:
            raise self.error(f"The batch lacks {missing}.")
        x = batch["x"]
        self.check_shape("x", x, ("batch", "samples", "channels"))
        if not x.is_floating_point():
            raise self.error(f"The batch's x holds {x.dtype}, not floating-point numbers.")
        for name, key in self.keys.items():
            if name in batch and key.shape is not None:
                self.check_shape(name, batch[name], (len(x), *key.shape))
        if "lengths" in batch:
            self.check_whole("lengths", batch["lengths"], 1, x.shape[1])
