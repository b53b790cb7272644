"""Each input's predictions on disk, so that many need not be in memory and none is worked out twice."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, overload

from torch_wsar.arrays import Array
from torch_wsar.data import Label, Span
from torch_wsar.data.cache import describe, restore
from torch_wsar.data.store import ArrayFile, Stored, load_array, open_entry, save_entry
from torch_wsar.report.outline import Outline
from torch_wsar.report.viewer import signal_outline
from torch_wsar.tasks.budgets.recalibration import Recalibration
from torch_wsar.tasks.core.predictions import Correction, Offset, Prediction, Segment

_OUTLINE = ("outline_times", "outline_low", "outline_high")
_ARRAYS = ("times", "values", "frame_times", "probabilities", *_OUTLINE)


class Part(NamedTuple):
    """One prediction. Of its recording it keeps the first and the last sample."""

    light: Prediction  #: Without its frames.
    files: Mapping[str, ArrayFile]

    def outline(self) -> Outline:
        return Outline(*(load_array(self.files[name]) for name in _OUTLINE))


def _label(fields: Sequence[Any]) -> Label:
    label = Label(*fields)
    return label._replace(names=tuple(label.names))


def _segment(fields: Sequence[Any]) -> Segment:
    segment = Segment(*fields)
    if segment.counts is None:
        return segment
    return segment._replace(counts={int(count): chance for count, chance in segment.counts.items()})


def _part(about: Mapping[str, Any], files: Mapping[str, ArrayFile]) -> Part:
    nothing: Any = None
    light = Prediction(
        restore(about["recording"], files),
        about["labels"],
        nothing,
        about["step"],
        nothing,
        [_segment(fields) for fields in about["segments"]],
        [Span(*fields) for fields in about["repetitions"]],
        [Correction(_label(report), *times) for report, *times in about["corrections"]],
        offset=Offset(*about["offset"]) if about["offset"] else None,
        given=list(map(_label, about["given"])),
        likeliest=about["likeliest"],
        novelty=about["novelty"],
    )
    return Part(light, files)


def _parts(stored: Stored) -> list[Part]:
    return [
        _part(about, {name: stored.arrays[f"{name}_{i}"] for name in _ARRAYS})
        for i, about in enumerate(stored.about)
    ]


def open_parts(home: Path) -> list[Part] | None:
    stored = open_entry(home)
    return None if stored is None else _parts(stored)


def save_parts(home: Path, predictions: Sequence[Prediction], share: float) -> list[Part]:
    """``share`` is the bytes that the report has for each recording."""
    abouts, arrays = [], dict[str, Array]()
    for i, prediction in enumerate(predictions):
        recording, ends = prediction.recording, [0, -1]
        fields = (
            "labels",
            "step",
            "segments",
            "repetitions",
            "corrections",
            "offset",
            "given",
            "likeliest",
            "novelty",
        )
        about = {name: getattr(prediction, name) for name in fields}
        abouts.append(about | {"recording": describe(recording)})
        values = recording.times[ends], recording.values[ends], prediction.times, prediction.probabilities
        kept = *values, *signal_outline(recording, share)
        arrays |= {f"{name}_{i}": array for name, array in zip(_ARRAYS, kept, strict=True)}
    return _parts(save_entry(home, abouts, arrays))


class StoredPredictions(Sequence[Prediction]):
    """Each one's frames are opened, and recalibrated, when it is asked for."""

    def __init__(self, parts: Sequence[Part], recalibration: Recalibration | None = None) -> None:
        self.parts, self.recalibration = parts, recalibration

    def __len__(self) -> int:
        return len(self.parts)

    @overload
    def __getitem__(self, index: int) -> Prediction: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Prediction]: ...

    def __getitem__(self, index: int | slice) -> Prediction | Sequence[Prediction]:
        if isinstance(index, slice):
            return StoredPredictions(self.parts[index], self.recalibration)
        light, files = self.parts[index]
        times, probabilities = load_array(files["frame_times"]), load_array(files["probabilities"])
        prediction = replace(light, times=times, probabilities=probabilities)
        return self.recalibration(prediction) if self.recalibration else prediction
