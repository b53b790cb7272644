"""Predicted segments in the files that ELAN, Audacity and Label Studio open, to be corrected there."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from torch_wsar.data import Span
from torch_wsar.data.labels.exported import PREDICTED, digest, file_name, marked_microseconds
from torch_wsar.data.labels.times import origin_of
from torch_wsar.data.time.spelling import as_written, resolution
from torch_wsar.tasks.core.predictions import Prediction

_SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}


def _spans(prediction: Prediction) -> list[Span]:
    """Segments; but for an activity of events, each event."""
    events = [span for span in prediction.repetitions if span.start == span.end]
    of_events = {span.label for span in events}
    return sorted([*events, *(Span(*one[:3]) for one in prediction.segments if one.label not in of_events)])


def _one_line(text: str) -> str:
    """Neither a line of Audacity's nor XML can hold a control character."""
    return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", text).strip()


def _audacity(prediction: Prediction) -> str:
    origin = origin_of(prediction.recording)
    spans = [
        (max(0, round(1e6 * (start - origin))), round(1e6 * (end - origin)), _one_line(label))
        for start, end, label in _spans(prediction)
    ]
    # An empty file would say that somebody had looked and found nothing.
    marked = marked_microseconds(spans or [(0, 0, "")])
    return "".join(f"{start / 1e6:.6f}\t{end / 1e6:.6f}\t{label}\n" for start, end, label in marked)


def _elan(prediction: Prediction) -> str:
    """A tier for each activity, as a tier's annotations may not overlap. An event lasts a millisecond."""
    about = {"AUTHOR": "torch_wsar", "DATE": "1970-01-01T00:00:00Z", "FORMAT": "3.0", "VERSION": "3.0"}
    root, origin = Element("ANNOTATION_DOCUMENT", about | _SCHEMA), origin_of(prediction.recording)
    header = SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    order = SubElement(root, "TIME_ORDER")
    tiers = {
        name: SubElement(root, "TIER", LINGUISTIC_TYPE_REF="activity", TIER_ID=_one_line(name))
        for name in prediction.labels
    }
    slots, written = [], []
    for i, (start, end, label) in enumerate(_spans(prediction), 1):
        first = max(0, round(1000 * (start - origin)))
        slots += [(first, f"ts{2 * i - 1}"), (max(first + 1, round(1000 * (end - origin))), f"ts{2 * i}")]
        written.append((first, first if slots[-1][0] == first + 1 else slots[-1][0], _one_line(label)))
        marks = {"ANNOTATION_ID": f"a{i}", "TIME_SLOT_REF1": slots[-2][1], "TIME_SLOT_REF2": slots[-1][1]}
        annotation = SubElement(SubElement(tiers[label], "ANNOTATION"), "ALIGNABLE_ANNOTATION", marks)
        SubElement(annotation, "ANNOTATION_VALUE").text = _one_line(label)
    SubElement(header, "PROPERTY", NAME=PREDICTED).text = digest(written)
    for time, name in sorted(slots):
        SubElement(order, "TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=str(time))
    SubElement(
        root,
        "LINGUISTIC_TYPE",
        GRAPHIC_REFERENCES="false",
        LINGUISTIC_TYPE_ID="activity",
        TIME_ALIGNABLE="true",
    )
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


def _label_studio(prediction: Prediction) -> str:
    """One task for Label Studio's own template of time series, with times as the recording writes them."""
    spans, clock = _spans(prediction), prediction.recording.clock
    first, last = (np.array([span[i] for span in spans], float) for i in (0, 1))
    last = np.where(
        last > first, np.maximum(last, first + resolution(clock)), last
    )  # Or it would be an event.
    starts, ends = as_written(clock, first), as_written(clock, last)
    regions: list[dict[str, Any]] = []
    for span, start, end in zip(spans, starts, ends, strict=True):
        value = {"start": start, "end": end, "instant": start == end, "timeserieslabels": [span.label]}
        regions.append({"from_name": "label", "to_name": "ts", "type": "timeserieslabels", "value": value})
    task = {
        "data": {"csv": f"{prediction.recording.name}.csv", "recording": prediction.recording.name},
        "predictions": [{"model_version": "torch_wsar", "result": regions}],
    }
    return json.dumps([task], ensure_ascii=False, indent=1) + "\n"


#: Each tool's suffix, and what makes its file.
TOOLS: dict[str, tuple[str, Callable[[Prediction], str]]] = {
    "elan": ("eaf", _elan),
    "audacity": ("txt", _audacity),
    "label_studio": ("json", _label_studio),
}


def chosen_tools(export: Any) -> list[str]:
    tools = export if isinstance(export, list) else [export] if export else []
    if not all(isinstance(tool, str) and tool in TOOLS for tool in tools):
        raise ValueError(f"export is {export!r}, but must be one or a list of {', '.join(TOOLS)}.")
    return tools


def files_for_tool(tool: str, predictions: Sequence[Prediction]) -> Iterator[tuple[str, str]]:
    """Each recording's path and text. A subject's name cannot lead out of the tool's folder."""
    (suffix, make), taken = TOOLS[tool], set[str]()
    for prediction in predictions:
        name = file_name(prediction.recording.name)
        if name.casefold() in taken:  # Some file systems ignore case.
            name = "".join(f"%{byte:02X}" for byte in prediction.recording.name.encode())
        taken.add(name.casefold())
        yield f"{tool}/{name}.{suffix}", make(prediction)
