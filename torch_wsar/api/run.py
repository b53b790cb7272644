"""One training run, from a config to a model, and to the files in its folder if it has one."""

import logging
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from omegaconf import OmegaConf

from torch_wsar.api.configs import for_layout
from torch_wsar.api.folder import sole_writer
from torch_wsar.api.outputs import write_json, write_tables
from torch_wsar.api.progress import BESIDE_RESULTS, RESULTS, Progress, inputs_of
from torch_wsar.data import Corpus
from torch_wsar.data.parallel import in_parallel
from torch_wsar.data.tables.writing import write_atomically, write_table
from torch_wsar.options.models import model_options, typed
from torch_wsar.options.run import RunOptions
from torch_wsar.report.reports import write_study_report, write_training_report
from torch_wsar.tasks.core.predictions import frame_table, offset_table, tabulate
from torch_wsar.tasks.runs.building import call
from torch_wsar.tasks.runs.checkpoint import save_predictor
from torch_wsar.tasks.runs.choosing import check_candidates
from torch_wsar.tasks.runs.cross_validation import Outcome, cross_validate, prepare
from torch_wsar.tasks.runs.fitting import Own
from torch_wsar.tasks.runs.recipes import Config, recipe_of, settle
from torch_wsar.tasks.runs.record import methods, values_used
from torch_wsar.tasks.training.launch import from_first_rank, is_first_rank, join
from torch_wsar.tasks.training.stopping import on_sigterm
from torch_wsar.tasks.training.trainer import check_lightning_options

log = logging.getLogger(__name__)
_SMALL_WIDTH = 128


class Finished(NamedTuple):
    metrics: dict[str, float]
    outcome: Outcome | None = None  #: None for a study, and for a run that had finished before.


def check(config: Config) -> None:
    check_lightning_options(typed(RunOptions, config).trainer.lightning)
    model_options(config["model"])
    if config["model"]["kind"] == "timeline":
        check_candidates(config)


def read_corpus(config: Config, **given: Any) -> Corpus:
    """``given`` are arguments of the reader that no config can hold."""
    layouts = recipe_of(config).layouts
    corpus: Corpus = call(
        for_layout(config["data"], layouts[0] if len(layouts) == 1 else config["layout"]), **given
    )
    return corpus


@contextmanager
def _threads(config: Config) -> Iterator[None]:
    """A small network gains little from more than one, since they wait for any that is held up."""
    encoder, before = config["encoder"], torch.get_num_threads()
    ours = (
        str(encoder["_target_"]).startswith("torch_wsar.nn.") and (encoder.get("width") or 0) <= _SMALL_WIDTH
    )
    torch.set_num_threads(
        config["trainer"]["threads"] or (1 if ours and recipe_of(config).dataset else before)
    )
    try:
        yield
    finally:
        torch.set_num_threads(before)


def record_of(outcome: Outcome) -> dict[str, Any]:
    """With the groups' names, which a checkpoint does not hold."""
    predictor, record = outcome.predictor, outcome.predictor.record
    folds = [
        {part: counts[part] | {"groups": names} for part, names in groups.items()}
        for counts, groups in zip(record["folds"], outcome.folds, strict=True)
    ]
    return record | {"folds": folds, "settings": asdict(predictor.settings)}


def _write(progress: Progress, outcome: Outcome) -> None:
    tables, verdict = tabulate(outcome.predictions, frames=False), outcome.verdict
    with progress.output.drafting((*RESULTS, *BESIDE_RESULTS)) as draft:
        save_predictor(outcome.predictor, draft / "model.ckpt")
        write_tables(draft, tables, offset_table(outcome.offsets))
        if outcome.tested:
            write_table(draft / "frames.csv", map(frame_table, outcome.predictions))
        for name, table in (
            ("activities", verdict.activities),
            ("groups", verdict.groups),
            ("labels", verdict.labels),
        ):
            if table.height:
                write_table(draft / f"held_out_{name}.csv", table)
        write_training_report(draft / "report.html", outcome, tables)
        write_atomically(draft / "config.yaml", OmegaConf.to_yaml(values_used(outcome.predictor)))
        write_atomically(draft / "methods.txt", methods(outcome.predictor))
        write_json(draft / "record.json", record_of(outcome))
        write_json(draft / "metrics.json", outcome.scores.metrics)
    progress.finish()


def _study(config: Config, progress: Progress | None) -> dict[str, float]:
    study = call(config["study"], seed=config["seed"], progress=config["trainer"]["progress"])
    if progress:
        with progress.output.drafting(RESULTS) as draft:
            write_study_report(draft / "report.html", config["name"], *study)
            write_json(draft / "metrics.json", study.metrics)
        progress.finish()
    return dict(study.metrics)


def run(
    config: dict[str, Any],
    folder: Path | None,
    given: Collection[str] = (),
    corpus: Corpus | None = None,
    own: Own = Own(),
) -> Finished:
    """``given`` are the keys that the user has set. Without a ``corpus``, it reads the config's data."""
    check(config)
    join(config["trainer"]["lightning"])
    with ExitStack() as stack:
        if folder and is_first_rank():
            stack.enter_context(sole_writer(folder))
        for context in (on_sigterm(), in_parallel(config["jobs"], config["backend"]), _threads(config)):
            stack.enter_context(context)
        if progress := Progress(folder, config) if folder else None:
            from_first_rank(progress.claim)
        inputs = {}
        if not config["study"]:
            corpus = corpus or read_corpus(config)
            config, inputs = settle(config, corpus, given), inputs_of(config, corpus) if progress else {}
            corpus = prepare(config, corpus)
        if progress and (metrics := from_first_rank(lambda: progress.begin(config, inputs))) is not None:
            log.warning("The run in %s has already finished.", folder)
            return Finished(metrics)
        if corpus is None:
            return Finished(_study(config, progress) if is_first_rank() else {})
        outcome = cross_validate(config, corpus, progress.folds if progress else None, own)
        outcome.predictor.figures = outcome.scores.metrics
        if progress and is_first_rank():
            _write(progress, outcome)
        return Finished(outcome.scores.metrics, outcome)
