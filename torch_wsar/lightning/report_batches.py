"""Reported times in a batch: their check, and their form for a head."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_wsar.functional.devices import as_seconds
from torch_wsar.lightning.batches import BatchForm
from torch_wsar.lightning.encoding import Frames


def check_times(name: str, times: Any, x: Tensor, rate: float, form: BatchForm) -> None:
    """Refuse times on another clock, or in a type too coarse to tell the samples apart."""
    known = times[~times.isnan()]
    seconds = x.shape[1] / rate
    if not len(known):
        return
    if known.min() < -seconds or known.max() > 2 * seconds:
        raise form.error(
            f"The batch's {name} run from {known.min():g} to {known.max():g}, but x lasts {seconds:g} s "
            f"at rate={rate:g}. Are they seconds from the first sample?"
        )
    if times.is_floating_point() and times.element_size() < 4:
        rounding = torch.finfo(times.dtype).eps / 2 * float(known.abs().max())
        if rounding > 1 / rate:
            raise form.error(
                f"The batch's {name} are {times.dtype}, which rounds them by up to {rounding:.2g} s. "
                'Use precision="bf16-mixed", which leaves them as they are.'
            )


def check_reports(
    name: str, reports: Any, kinds: Collection[str], x: Tensor, rate: float, form: BatchForm
) -> None:
    """``reports`` must have a tensor of times for each of these kinds, and for no other."""
    if not isinstance(reports, Mapping):
        raise form.error(f"The batch's {name} is a {type(reports).__name__}, not a mapping from kinds.")
    if set(reports) != set(kinds):
        raise form.error(f"The batch's {name} has the kinds {list(reports)}, not {list(kinds)}.")
    for kind, times in reports.items():
        form.check_shape(f"{name}[{kind!r}]", times, (len(x), "reports"))
        check_times(f"{name}[{kind!r}]", times, x, rate, form)


def counted(times: Tensor) -> tuple[Tensor, Tensor]:
    """Times padded with NaN anywhere, as sorted times and how many each sequence has."""
    counts = (~times.isnan()).sum(1)
    return as_seconds(times).sort(1).values.nan_to_num(), counts


def frame_starts(scores: Frames, rate: float) -> Tensor:
    """``[batch, frames]`` seconds from the first sample."""
    batch, frames = scores.values.shape[:2]
    ticks = as_seconds(torch.arange(frames, device=scores.values.device))
    return (ticks * (scores.stride / rate)).expand(batch, frames)


def anchor_offset(kind: str, stride: float) -> float:
    """The samples from the start of a frame to the moment that a report of this kind is about."""
    return {"start": 0, "end": stride, "event": (stride - 1) / 2}[kind]
