"""Predicted segments in the files that ELAN, Audacity and Label Studio open, to be corrected there."""

import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from torch_wsar.data import Span
from torch_wsar.data.labels.times import origin_of
from torch_wsar.data.tables.writing import write_atomically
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
    return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", text)


def _audacity(prediction: Prediction) -> str:
    origin = origin_of(prediction.recording)
    return "".join(
        f"{start - origin:.6f}\t{end - origin:.6f}\t{_one_line(label)}\n"
        for start, end, label in _spans(prediction)
    )


def _elan(prediction: Prediction) -> str:
    """A tier for each activity, as a tier's annotations may not overlap. An event lasts a millisecond."""
    about = {"AUTHOR": "torch_wsar", "DATE": "1970-01-01T00:00:00Z", "FORMAT": "3.0", "VERSION": "3.0"}
    root, origin = Element("ANNOTATION_DOCUMENT", about | _SCHEMA), origin_of(prediction.recording)
    SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    order = SubElement(root, "TIME_ORDER")
    tiers = {
        name: SubElement(root, "TIER", LINGUISTIC_TYPE_REF="activity", TIER_ID=_one_line(name))
        for name in prediction.labels
    }
    slots = []
    for i, (start, end, label) in enumerate(_spans(prediction), 1):
        first = max(0, round(1000 * (start - origin)))
        slots += [(first, f"ts{2 * i - 1}"), (max(first + 1, round(1000 * (end - origin))), f"ts{2 * i}")]
        marks = {"ANNOTATION_ID": f"a{i}", "TIME_SLOT_REF1": slots[-2][1], "TIME_SLOT_REF2": slots[-1][1]}
        annotation = SubElement(SubElement(tiers[label], "ANNOTATION"), "ALIGNABLE_ANNOTATION", marks)
        SubElement(annotation, "ANNOTATION_VALUE").text = _one_line(label)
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
    starts, ends = (clock.format(np.array([span[i] for span in spans])).to_list() for i in (0, 1))
    regions: list[dict[str, Any]] = []
    for span, start, end in zip(spans, starts, ends, strict=True):
        value = {"start": start, "end": end, "instant": start == end, "timeserieslabels": [span.label]}
        regions.append({"from_name": "label", "to_name": "ts", "type": "timeserieslabels", "value": value})
    task = {
        "data": {"csv": f"{prediction.recording.name}.csv"},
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


def write_for_tool(folder: Path, tool: str, predictions: Sequence[Prediction]) -> None:
    """A file for each recording, in a folder named for the tool. A subject's name cannot lead out of it."""
    (suffix, make), taken = TOOLS[tool], set[str]()
    (folder / tool).mkdir(exist_ok=True)
    for prediction in predictions:
        name = re.sub(r'[\x00-\x1f<>:"/\\|?*]|^\.', "_", prediction.recording.name)[:200] or "_"
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        write_atomically(folder / tool / f"{name}.{suffix}", make(prediction))
