"""One training run, from a resolved config to the files in its folder."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from torch_wsar.cli.folder import sole_writer
from torch_wsar.cli.outputs import show, write_tables
from torch_wsar.cli.program import for_experiment, in_parallel, refuse_unknown, start_logging
from torch_wsar.cli.progress import RESULTS, Progress, flat, inputs_of
from torch_wsar.data import Corpus
from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.lightning.learner import log
from torch_wsar.report.reports import write_study_report, write_training_report
from torch_wsar.shipped import read_shipped
from torch_wsar.tasks.core.neural import NeuralTask
from torch_wsar.tasks.core.predictions import offset_table, tabulate
from torch_wsar.tasks.runs.building import options_of, resolve, task_class
from torch_wsar.tasks.runs.checkpoint import save_task
from torch_wsar.tasks.runs.choosing import settle
from torch_wsar.tasks.runs.cross_validation import cross_validate, prepare
from torch_wsar.tasks.runs.launch import from_first_rank, is_first_rank, join
from torch_wsar.tasks.runs.stopping import on_sigterm
from torch_wsar.tasks.runs.training import check_lightning_options
from torch_wsar.tasks.runs.workouts import needs_cutting

_SMALL_WIDTH = 128
_COUNTS = [f"trainer.{key}" for key in ("epochs", "steps_per_epoch", "batch_frames", "patience")]
_SIZES = ("score.tolerance", "score.bout_gap", "trainer.encoder_learning_rate")
_AMOUNTS = [
    "seed",
    *(
        f"trainer.{key}"
        for key in (
            "learning_rate",
            "structure_learning_rate",
            "weight_decay",
            "clip",
            "validation",
            "workers",
        )
    ),
]


def read_corpus(data: dict[str, Any]) -> Corpus:
    corpus: Corpus = resolve(data["_target_"], trust=True)(**options_of(data))
    return corpus


def _layout_of(config: dict[str, Any]) -> str | None:
    """The layout that the run is for. ``name`` is the user's to change, so the model's keys tell."""
    kinds = task_class(config, trust=True).kinds
    if len(kinds) == 1:
        return kinds[0]
    return "reports" if "picking" in config["model"] else "bags" if "omega" in config["model"] else None


def _check_keys(config: dict[str, Any]) -> None:
    usual = read_shipped("train") | {"trainer": read_shipped("trainer/default")}
    groups = ("data", "encoder", "model", "learner", "jobs", "backend", "search")
    refuse_unknown(config, [key for key in (*usual, *groups) if key not in ("defaults", "hydra")])
    for group in ("trainer", "tune", "score"):
        refuse_unknown(config[group], list(usual[group]), f"{group}.")


def _check_numbers(config: dict[str, Any]) -> None:
    for key, value in flat(config).items():
        if key == "test_every" and not (isinstance(value, int) and value > 1):
            raise ValueError(f"{key} is {value!r}, but must be a whole number, and at least 2.")
        if key in _SIZES and value is not None and not (isinstance(value, int | float) and value > 0):
            raise ValueError(f"{key} is {value!r}, but must be a number above zero.")
        if key in _COUNTS and value is not None and not (isinstance(value, int) and value > 0):
            raise ValueError(f"{key} is {value!r}, but must be a whole number above zero.")
        if key in _AMOUNTS and not (isinstance(value, int | float) and value >= 0):
            raise ValueError(f"{key} is {value!r}, but must be a number, and not negative.")


def _is_small(config: dict[str, Any]) -> bool:
    """Whether the network gains little from more threads, which then only wait for any that is held up."""
    encoder = config["encoder"]
    ours = encoder["_target_"].startswith("torch_wsar.nn.") and (encoder.get("width") or 0) <= _SMALL_WIDTH
    return ours and issubclass(task_class(config, trust=True), NeuralTask)


def train(config: dict[str, Any], folder: Path) -> dict[str, float]:
    start_logging()
    _check_keys(config)
    _check_numbers(config)
    check_lightning_options(config["trainer"]["lightning"])
    if threads := config["trainer"]["threads"] or int(_is_small(config)):
        torch.set_num_threads(threads)
    join(config["trainer"]["lightning"])
    with ExitStack() as stack:
        if is_first_rank():
            stack.enter_context(sole_writer(folder))
        stack.enter_context(on_sigterm())
        stack.enter_context(in_parallel(config))
        return _run(config, folder)


def _run(config: dict[str, Any], folder: Path) -> dict[str, float]:
    progress = Progress(folder, config)
    from_first_rank(progress.claim)
    inputs = {}
    if not config["study"]:
        corpus = read_corpus(for_experiment(config["data"], _layout_of(config)))
        config, inputs = settle(config, corpus), inputs_of(config, corpus)
        corpus = prepare(config, corpus)
    if (finished := from_first_rank(lambda: progress.begin(config, inputs))) is not None:
        print(f"The run in {folder} has already finished.")
        return finished
    if config["study"]:
        return _study(config, progress) if is_first_rank() else {}
    outcome = cross_validate(config, corpus, progress.folds)
    if not is_first_rank():
        return {}
    tables, metrics = tabulate(outcome.predictions, frames=False), outcome.scores.metrics
    with progress.output.drafting(RESULTS) as draft:
        save_task(outcome.task, outcome.config, draft / "model.ckpt")
        write_tables(draft, tables, offset_table(outcome.offsets))
        write_training_report(draft / "report.html", config["name"], outcome, tables)
        write_atomically(draft / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    of_sets = corpus.kind in ("sets", "unlabelled") or needs_cutting(corpus, type(outcome.task))
    if of_sets and not outcome.task.independent_labels:
        show(tables.segments, 200)
    _finish(metrics, progress)
    for warning in outcome.warnings:
        log.warning("Warning: %s", warning)
    return metrics


def _study(config: dict[str, Any], progress: Progress) -> dict[str, float]:
    study = resolve(config["study"]["_target_"], trust=True)(
        **options_of(config["study"]), seed=config["seed"], progress=config["trainer"]["progress"]
    )
    with progress.output.drafting(RESULTS) as draft:
        write_study_report(draft / "report.html", config["name"], study)
        write_atomically(draft / "metrics.json", json.dumps(study.metrics, indent=2) + "\n")
    return _finish(study.metrics, progress)


def _finish(metrics: dict[str, float], progress: Progress) -> dict[str, float]:
    progress.finish()
    print()
    for name, value in metrics.items():
        if "/" not in name and not name.endswith("_baseline"):
            line = f"{name}: {value:.4g}"
            if f"{name}_baseline" in metrics:
                line += f" (a trivial guess: {metrics[f'{name}_baseline']:.4g})"
            print(line)
    print(f"Results are in {progress.output.folder}")
    return metrics
