"""One run of ``wsar-predict``: each input by itself, and then the tables and the report of all."""

import logging
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
import torch

from torch_wsar.api.findings import Findings, Wishes, find_out
from torch_wsar.api.folder import Output, refuse_earlier
from torch_wsar.api.model import Model
from torch_wsar.api.outputs import FINDINGS_FILES, TABLE_FILES, printable, show, write_findings, write_tables
from torch_wsar.api.parts import Part, StoredPredictions, open_parts, save_parts
from torch_wsar.data import DataError, Label, Recording
from torch_wsar.data.cache import entry_name
from torch_wsar.data.layout import name_apart
from torch_wsar.data.parallel import each
from torch_wsar.data.problems import report_problems
from torch_wsar.data.tables.sources import Entry
from torch_wsar.data.tables.writing import write_atomically, write_table
from torch_wsar.report.for_tools import TOOLS, chosen_tools, files_for_tool
from torch_wsar.report.reports import write_prediction_report
from torch_wsar.report.viewer import REPORT_BYTES
from torch_wsar.tasks.core.files import file_digest
from torch_wsar.tasks.core.predictions import frame_table, offset_table, tabulate
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.summary import summary_table
from torch_wsar.tasks.runs.checkpoint import checkpoint_file
from torch_wsar.tasks.runs.inference import predict_one, ready
from torch_wsar.tasks.runs.inputs import InputReader, find_inputs, given_labels
from torch_wsar.tasks.scoring.diagnosis import unclear_sets
from torch_wsar.tasks.timeline.questions import question_table

log = logging.getLogger(__name__)
_RESULTS = (*TABLE_FILES, "questions.csv", "summary.csv", "report.html", "skipped.csv", *FINDINGS_FILES)
# The folder of each input's predictions. Until every input is done, it holds a file that says whose they are.
_PARTS, _UNFINISHED = "parts", "unfinished"
_NAMED = 10

Inputs = Mapping[str, list[Entry]]


class _Job(NamedTuple):
    name: str
    entries: list[Entry]
    labels: Sequence[Sequence[Label]] | None  #: For each of its recordings.
    home: Path
    share: float  #: Of the bytes that the report has for recordings.


@dataclass(frozen=True)
class _Worker:
    """Each method gives the reason, as text, if its input cannot be used."""

    predictor: Predictor
    reader: InputReader

    def read(self, files: tuple[str, list[Entry]]) -> list[Recording] | str:
        try:
            return self.reader(files)
        except (Exception, pl.exceptions.PanicException) as error:  # A damaged file can fail in any parser.
            return _reason(files[0], error)

    def predict(self, job: _Job) -> list[Part] | str:
        recordings = self.read((job.name, job.entries))
        if isinstance(recordings, str):
            return recordings
        predictions = []
        for recording, labels in zip(recordings, job.labels or [[]] * len(recordings), strict=True):
            named = recording.renamed(labels[0].recording) if labels else recording
            try:
                predictions.append(replace(predict_one(self.predictor, (named, labels)), recording=recording))
            except (ValueError, MemoryError) as error:
                return _reason(job.name, error)
        return save_parts(job.home, predictions, job.share / len(predictions))


def _reason(name: str, error: BaseException) -> str:
    if os.environ.get("WSAR_DEBUG"):
        raise error
    return str(error) if isinstance(error, DataError) else f"{name}: {error or type(error).__name__}"


def _load(config: Mapping[str, Any]) -> Predictor:
    model = Model.load(config["checkpoint"], trust=config["trust"])
    try:
        model.to(torch.zeros(1, device=config["device"]).device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device is {config['device']!r}, which cannot be used: {str(error)[:200]}"
        ) from None
    return ready(model.predictor, config["workout"])


def _claim(output: Output, config: Mapping[str, Any], run: str, tools: Sequence[str]) -> None:
    """An unfinished run of the same model on the same input goes on unasked."""
    marker = output.state / _PARTS / _UNFINISHED
    if not (config["overwrite"] or config["resume"] or (marker.exists() and marker.read_text() == run)):
        refuse_earlier(output.folder, (*_RESULTS, *tools))
    if config["overwrite"] and not config["resume"]:
        shutil.rmtree(output.state / _PARTS, ignore_errors=True)
    write_atomically(marker, run)


def _labels_by_input(
    worker: _Worker, inputs: Inputs, files: Any, skipped: dict[str, str]
) -> dict[str, list[list[Label]]]:
    """Labels are read beside all the recordings, on whose clocks they are."""
    found = {}
    for name, result in zip(inputs, each(worker.read, inputs.items(), "Reading"), strict=True):
        if isinstance(result, str):
            skipped[name] = result
        else:
            found[name] = result
    if not found:
        return {}
    recordings = name_apart(found)
    given, names = given_labels(worker.predictor, files, recordings, worker.reader.options), iter(recordings)
    return {name: [given.get(next(names), []) for _ in own] for name, own in found.items()}


def _predict_inputs(
    worker: _Worker, inputs: Inputs, label_files: Any, folder: Path, model: str
) -> tuple[list[Part], dict[str, str]]:
    """The predictions, which ``folder`` keeps, and what was skipped."""
    skipped, jobs = dict[str, str](), []
    labels = _labels_by_input(worker, inputs, label_files, skipped) if label_files else {}
    for name, entries in inputs.items():
        if name not in skipped:
            home = folder / entry_name(f"{model}|{worker.reader.key(name, entries)}|{labels.get(name)}")
            jobs.append(_Job(name, entries, labels.get(name), home, REPORT_BYTES / len(inputs)))
    done = {job.name: open_parts(job.home) for job in jobs}
    missing = [job for job in jobs if done[job.name] is None]
    if len(missing) < len(jobs):
        log.info("%d of %d inputs were predicted before.", len(jobs) - len(missing), len(inputs))
    for job, result in zip(missing, each(worker.predict, missing, "Predicting"), strict=True):
        if isinstance(result, str):
            skipped[job.name] = result
        else:
            done[job.name] = result
    found = {name: parts for name, parts in done.items() if parts is not None}
    recordings = name_apart({name: [part.light.recording for part in own] for name, own in found.items()})
    parts = [part for own in found.values() for part in own]
    for part, recording in zip(parts, recordings.values(), strict=True):
        part.light.recording = recording
        report_problems(recording.notes)
    return parts, skipped


def _write_results(
    folder: Path,
    parts: Sequence[Part],
    findings: Findings,
    skipped: Mapping[str, str],
    tools: Sequence[str],
    questions: pl.DataFrame | None,
) -> None:
    predictions = StoredPredictions(parts, findings.budget.recalibration)
    write_findings(folder, findings)
    tables = tabulate(predictions, frames=False)
    offsets = offset_table({part.light.recording.name: part.light.offset for part in parts})
    write_tables(folder, tables, offsets)
    write_table(folder / "frames.csv", map(frame_table, predictions))
    write_table(folder / "summary.csv", summary_table(predictions))
    for tool in tools:
        for name, text in files_for_tool(tool, predictions):
            write_atomically(folder / name, text)
    if questions is not None:
        write_table(folder / "questions.csv", questions)
    if skipped:
        write_table(
            folder / "skipped.csv", pl.DataFrame({"input": [*skipped], "reason": [*skipped.values()]})
        )
    words = [f"Warning: {len(skipped):,} input(s) were skipped; skipped.csv says why."] * bool(skipped)
    words += findings.words
    budget, signals = findings.budget.table, [part.outline() for part in parts]
    write_prediction_report(
        folder / "report.html", predictions, tables, budget, words, findings.methods, signals
    )
    for warning in unclear_sets(predictions):
        log.warning("Warning: %s", warning)
    show(tables.segments, 30)
    print()
    columns = ["label", "share", "low", "high"] if findings.budget.accuracy else ["label", "share"]
    show(budget.filter(pl.col("group").is_null()).select(columns), 30)
    print("", *map(printable, findings.words[1:]), sep="\n")


def _reasons(skipped: Mapping[str, str]) -> str:
    more = [f"... and {len(skipped) - _NAMED:,} more."] if len(skipped) > _NAMED else []
    return "\n".join([*list(skipped.values())[:_NAMED], *more])


def predict(config: Mapping[str, Any], folder: Path) -> None:
    """If some input cannot be used, this writes the results of the others before it raises."""
    if not isinstance(config["questions"], int) or config["questions"] < 0:
        raise ValueError(f"questions is {config['questions']!r}, but must be a whole number, or 0 for none.")
    (wishes := Wishes(**{key: config[key] for key in Wishes._fields})).check()
    tools, predictor, options = chosen_tools(config["export"]), _load(config), dict(config["data"])
    editable = ("questions.csv", "spot_checks.csv", *(f"{tool}/" for tool in TOOLS))
    output = Output(folder.absolute(), config["overwrite"], editable)
    spare = output.state / _PARTS / "recordings"  # With labels, each recording is needed twice.
    cache = options.pop("cache") or (str(spare) if config["labels"] else None)
    worker = _Worker(predictor, InputReader(predictor.schema, options, cache))
    inputs: Any = find_inputs(config["input"], predictor.schema)
    model = f"{file_digest(checkpoint_file(config['checkpoint']))}|{config['workout']}"
    _claim(output, config, entry_name(f"{model}|{Path(config['input']).expanduser().resolve()}"), tools)
    parts, skipped = _predict_inputs(worker, inputs, config["labels"], output.state / _PARTS, model)
    if not parts:
        raise DataError(_reasons(skipped))
    findings = find_out(predictor, StoredPredictions(parts), wishes, config["labels"], worker.reader.options)
    with output.drafting((*_RESULTS, "figures/", *(f"{tool}/" for tool in tools))) as draft:
        questions = None
        if config["questions"] and predictor.config["model"]["kind"] == "timeline":
            questions = question_table(StoredPredictions(parts), config["questions"], predictor.schema.tapped)
        _write_results(draft, parts, findings, skipped, tools, questions)
    print(f"Results are in {folder}")
    if skipped:
        raise DataError(
            f"{_reasons(skipped)}\n{len(skipped):,} of {len(inputs):,} inputs were skipped; the others are "
            f"in the results. Repeat the command with output={folder} to predict only what is missing."
        )
    shutil.rmtree(spare, ignore_errors=True)
    (output.state / _PARTS / _UNFINISHED).unlink()
