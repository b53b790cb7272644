"""Label Studio's exports: a task for each recording, with its regions as JSON."""

import json
import re
from collections.abc import Iterator
from typing import Any

from torch_wsar.data.labels.sheet import NOTHING, LabelTable, Sheet, bare_sheet, exact_table
from torch_wsar.data.options import ReadOptions
from torch_wsar.data.problems import DataError, Problem
from torch_wsar.data.tables.sources import TABLE_SUFFIXES

Record = dict[str, object]
# Its own regions lie five deep.
_DEEPEST = 20


def _regions(where: str, value: Any, depth: int = 0) -> Iterator[Record]:
    """Wherever they lie in a task's JSON."""
    if depth > _DEEPEST:
        raise DataError(
            f"{where}: its JSON is nested more than {_DEEPEST} deep, which Label Studio's is not."
        )
    if isinstance(value, dict) and {"start", "end"} <= set(value):
        names = next(
            (own for key, own in value.items() if key.endswith("labels") and isinstance(own, list)), []
        )
        fields = [value["start"], value["start" if value.get("instant") else "end"], *names]
        if any(isinstance(field, list | dict) for field in fields):
            raise DataError(
                f"{where}: a region's start, end or label is nested, which Label Studio's are not."
            )
        yield from ({"start": fields[0], "end": fields[1], "label": label} for label in names)
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _regions(where, item, depth + 1)


def _source(fields: dict[str, Any]) -> str:
    """The recording that a task shows, which may have a video or somebody's address beside it."""
    if isinstance(fields.get("recording"), str):
        return str(fields["recording"])
    texts = [value for value in fields.values() if isinstance(value, str)]
    paths = [text.partition("?d=")[2] or text.partition("?")[0] for text in texts]
    tables = [path for path in paths if path.lower().endswith((*TABLE_SUFFIXES, ".json"))]
    files = [path for path in paths if re.search(r"\.[A-Za-z]\w{1,6}$", path) and "@" not in path]
    return next(iter(tables + files), "")


def _parsed(where: str, text: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise DataError(f"{where}: its JSON is nested far deeper than Label Studio's is.") from None
    except ValueError as error:
        raise DataError(f"{where}: its JSON is damaged or cut off ({error}).") from None


def _tasks(
    sheet: Sheet, tasks: list[tuple[int, str, Any]], notes: list[Problem], **about: object
) -> LabelTable:
    """Each is a row, a source and its regions. Of several people's work on one source, the first is used."""
    records, first = list[Record](), dict[str, int]()
    for row, source, regions in tasks:
        where = f"{sheet.name}, row {row}"
        found = [NOTHING] if regions == [[]] else list(_regions(where, regions))
        if found and first.setdefault(source, row) != row:
            notes.append(Problem(where, f"{source} was labelled before, so this is not used."))
            continue
        records += [{**region, "row": row, **({"recording": source} if source else {})} for region in found]
    if not records:
        raise DataError(f"{sheet.name}: its JSON holds no region with a start, an end and labels.")
    return exact_table(sheet, records, None, consumed=tuple(sheet.titles), **about)


def task_table(sheet: Sheet, notes: list[Problem]) -> LabelTable | None:
    """A row for each task, with its regions in one cell."""
    holding = [
        i for i in range(len(sheet.titles)) if sheet.column(i).str.contains(r'^\[\s*\{.*"start"').any()
    ]
    if not holding:
        return None
    tasks = []
    for row, cells in zip(sheet.rows, sheet.cells.iter_rows(), strict=True):
        regions = [_parsed(f"{sheet.name}, row {row}", cells[i]) for i in holding if cells[i]]
        others = {sheet.titles[i]: cell for i, cell in enumerate(cells) if i not in holding}
        tasks.append((row, _source(others), regions))
    return _tasks(sheet, tasks, notes)


def _results(task: dict[str, Any], key: str) -> list[Any]:
    """Only those that are marked as the ground truth, if any is."""
    listed = task[key] if isinstance(task.get(key), list) else []
    done = [one for one in listed if isinstance(one, dict) and not one.get("was_cancelled")]
    return [one.get("result") for one in [one for one in done if one.get("ground_truth")] or done]


def document(name: str, text: str, options: ReadOptions, notes: list[Problem]) -> LabelTable:
    """The full export or the short one."""
    parsed, tasks, predicted = _parsed(name, text), list[tuple[int, str, Any]](), list[tuple[int, str, Any]]()
    for row, task in enumerate(parsed if isinstance(parsed, list) else [parsed], 1):
        if not isinstance(task, dict):
            continue
        if not isinstance(task.get("data"), dict):
            tasks.append((row, _source(task), task))
        elif results := _results(task, "annotations"):
            if len(results) > 1:
                notes.append(
                    Problem(
                        f"{name}, row {row}", f"only the first of its {len(results)} annotations is used."
                    )
                )
            tasks.append((row, _source(task["data"]), results[:1]))
        elif results := _results(task, "predictions"):
            predicted.append((row, _source(task["data"]), results[:1]))
    if not tasks or options.uncorrected == "use":
        return _tasks(bare_sheet(name), tasks + predicted, notes, uncorrected=not tasks)
    return _tasks(bare_sheet(name), tasks, notes)
