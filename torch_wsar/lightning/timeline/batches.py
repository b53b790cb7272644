"""The batch of a :class:`TimelineModule`: its keys, its check, and its form for one head."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_wsar.lightning.batches import Batch, BatchForm, Key
from torch_wsar.lightning.report_batches import check_reports, check_times
from torch_wsar.nn import TimelineLabels

#: The log-weight of a class that a known frame is not. Finite, as a bout may be too short for its stages.
RULED_OUT = -20.0
_LABELS = ("labels", "reports", "known", "log", "taps")
_NEEDS = {
    "proportions": "labels",
    "reported": "reports",
    "log_times": "log",
    "logged": "log",
    "repetitions": "log",
    "taps": "tap_labels",
    "tap_labels": "taps",
}
_SECONDS = "seconds from the first sample, padded with NaN"


def timeline_keys(activities: int, kinds: Sequence[str]) -> dict[str, Key]:
    reports = (
        f"for each of {activities} activities, a mapping from {list(kinds)} to [batch, reports] {_SECONDS}"
    )
    return {
        "labels": Key((activities,), "1 if it occurs somewhere in the sequence, 0 if not, -1 if unknown"),
        "proportions": Key((activities,), "the share that each named activity fills, NaN if unknown"),
        "reports": Key(None, reports),
        "reported": Key((), "false where nobody was reporting"),
        "known": Key(("time", activities), "1 or 0 where a frame's label is known, -1 elsewhere"),
        "log": Key(("items",), "the activity of every bout in order, padded with -1"),
        "log_times": Key(("items",), f"a tap during each of those bouts, in {_SECONDS}"),
        "repetitions": Key(("items",), "in each of those bouts; 0 or less if not counted"),
        "logged": Key((), "false where there is no log"),
        "taps": Key(("taps",), f"moments that say nothing of any other, in {_SECONDS}"),
        "tap_labels": Key(("taps",), "the activity at each of those, or -1 for none"),
    }


def _reports(batch: Batch) -> Any:
    """A mapping for each activity, or None."""
    reports = batch.get("reports")
    return [reports] if isinstance(reports, Mapping) else reports


def check_timeline_batch(
    batch: Batch,
    form: BatchForm,
    kinds: Sequence[Sequence[str]],
    rate: float,
    supervision: str,
    constrained: bool,
) -> None:
    """``kinds`` has the kinds of report for each activity."""
    if "margin" in batch:
        raise form.error("A timeline cuts its own crops, so its batch takes no margin.")
    if supervision != "full" and not constrained and not any(key in batch for key in _LABELS):
        raise form.error(f"The batch lacks a label: it needs one of {list(_LABELS)}.")
    for key in {"reports", "log", "taps"} & set(batch) if supervision == "naive" else ():
        raise form.error(f"Naive supervision takes {key} at their word as known frames, not as {key}.")
    for key, needs in _NEEDS.items():
        if key in batch and needs not in batch:
            raise form.error(f"The batch has {key} but lacks {needs}.")
    for key in {"labels", "known"} & set(batch):
        form.check_whole(key, batch[key], -1, 1)
    for key, times in (("log", "log_times"), ("tap_labels", "taps")):
        if key in batch:
            form.check_whole(key, batch[key], -1, len(kinds) - 1)
        if times in batch:
            form.check_shape(times, batch[times], batch[key].shape)
            check_times(times, batch[times], batch["x"], rate, form)
    form.check_shares(batch)
    reports = _reports(batch)
    if reports is None:
        return
    if not isinstance(reports, Sequence) or len(reports) != len(kinds):
        raise form.error(f"The batch's reports are not one mapping for each of {len(kinds)} activities.")
    for given, wanted in zip(reports, kinds, strict=True):
        check_reports("reports", given, wanted, batch["x"], rate, form)


def _own(numbers: Tensor, activities: slice) -> Tensor:
    """Activities as one head numbers them; -1 for those of other heads."""
    inside = (numbers >= activities.start) & (numbers < activities.stop)
    return torch.where(inside, numbers.long() - activities.start, -1)


def labels_for(activities: slice, batch: Batch, tap_error: float) -> TimelineLabels:
    """What a batch says of one head's activities. Its ``known`` must be by frame."""
    labels = TimelineLabels(tap_error=tap_error)
    if "labels" in batch:
        labels = labels._replace(named=batch["labels"][:, activities].long())
    if "proportions" in batch:
        named = batch["labels"][:, activities] == 1
        share = torch.where(named, batch["proportions"][:, activities], 0.0).sum(1).clamp(max=1)
        labels = labels._replace(share=torch.where(named.any(1), share, torch.nan))
    if "reports" in batch:
        labels = labels._replace(reports=_reports(batch)[activities], reported=batch.get("reported"))
    if "known" in batch:
        known = batch["known"][..., activities]
        some = (known == 1).any(2, keepdim=True)
        barred = torch.cat([some, (known == 0) | (some & (known != 1))], 2)
        labels = labels._replace(frames=RULED_OUT * barred)
    if "log" in batch:
        log = _own(batch["log"], activities)
        labels = labels._replace(log=log, log_times=batch.get("log_times"), logged=batch.get("logged"))
    if "taps" in batch:
        tapped = _own(batch["tap_labels"], activities)
        elsewhere = (tapped < 0) & (batch["tap_labels"] >= 0)
        labels = labels._replace(taps=batch["taps"].masked_fill(elsewhere, torch.nan), tap_labels=tapped)
    return labels
