"""One training run, from a resolved config to the files in its folder."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from torch_wsar.cli.outputs import TABLE_FILES, show, write_tables
from torch_wsar.cli.program import claim_output, for_experiment, in_parallel, sole_writer, start_logging
from torch_wsar.data import Corpus
from torch_wsar.data.tables.writing import write_atomically
from torch_wsar.lightning.learner import log
from torch_wsar.report.reports import write_study_report, write_training_report
from torch_wsar.tasks.core.predictions import offset_table, tabulate
from torch_wsar.tasks.runs.building import levels_are_open, options_of, resolve, task_class
from torch_wsar.tasks.runs.checkpoint import save_task
from torch_wsar.tasks.runs.choosing import settle
from torch_wsar.tasks.runs.cross_validation import cross_validate, prepare
from torch_wsar.tasks.runs.launch import from_first_rank, is_first_rank, join
from torch_wsar.tasks.runs.stopping import on_sigterm
from torch_wsar.tasks.runs.training import check_lightning_options

_RESULTS = ("model.ckpt", "metrics.json", "report.html", *TABLE_FILES)
_MAY_CHANGE = (
    "output",
    "resume",
    "overwrite",
    "jobs",
    "backend",
    "trainer.progress",
    "trainer.workers",
    "trainer.threads",
    "trainer.tensorboard",
    "score.tolerance",
    "score.bout_gap",
)
# Keys that a run begun by an earlier release lacks, with the values that it had in effect.
_ADDED_KEYS = {
    "test_every": 5,
    "trainer.freeze_encoder": False,
    "model.front_end": "frames",
    "model.context": 0,
    "model.clock_offset": 0,
    "model.clock_drift": 0,
    "model.boundaries": False,
    "model.l2": 0.0,
    "model.decoding": "marginal",
    "model.level": 0.0,
    "model.evidence": 1.0,
    "model.discriminative_steps": 0,
    "model.advance": 0.5,
    "model.mirror": [],
    "model.members": 1,
    "model.calibrate": False,
    "model.steady": False,
    "model.logarithms": False,
}
# Those of the model's that are now on by default. Such a run goes on without them.
_SWITCHED_ON = ("calibrate", "steady", "logarithms")
_COUNTS = [f"trainer.{key}" for key in ("epochs", "steps_per_epoch", "batch_frames", "patience")]
_SIZES = ("score.tolerance", "score.bout_gap", "trainer.encoder_learning_rate", "model.background")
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


def _flat(config: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(config, dict):
        return {prefix[:-1]: config}
    return {
        path: value for key, own in config.items() for path, value in _flat(own, f"{prefix}{key}.").items()
    }


def _claim_folder(config: dict[str, Any], folder: Path) -> None:
    if not is_first_rank():
        return
    # A run that stopped before its first step left only its config, which is nothing to protect.
    if any((folder / "resume").glob("*/*.ckpt")) and not config["overwrite"]:
        raise FileExistsError(
            f"{folder} holds an unfinished run. Pass resume=true to go on with it, or overwrite=true."
        )
    claim_output(folder, config["overwrite"], _RESULTS)


def _earlier_settings(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Those of the run that is being resumed, by dotted key."""
    if not (config["resume"] and (folder / "config.yaml").exists()):
        return {}
    return _flat(OmegaConf.to_container(OmegaConf.load(folder / "config.yaml")))


def _as_begun(config: dict[str, Any], before: dict[str, Any]) -> dict[str, Any]:
    model = dict(config["model"])
    for key in _SWITCHED_ON:
        if before and model.get(key) and not before.get(f"model.{key}"):
            log.warning("Warning: this run was begun without model.%s, and goes on without it.", key)
            model[key] = False
    encoder = dict(config["encoder"])
    if levels_are_open(config):  # Earlier releases did not measure them.
        encoder["levels"] = before.get("encoder.levels")
    return {**config, "model": model, "encoder": encoder}


def _check_unchanged(config: dict[str, Any], before: dict[str, Any], folder: Path) -> None:
    """A key that an earlier release did not have must be at its default."""
    if not before:
        return
    now = _flat(config)
    before = {key: value for key, value in _ADDED_KEYS.items() if key in now} | before
    changed = [
        f"{key} was {before.get(key)!r}"
        for key in now | before
        if before.get(key) != now.get(key) and key not in _MAY_CHANGE
    ]
    if changed:
        raise ValueError(
            f"The run in {folder} cannot be resumed with other settings: {'; '.join(changed[:5])}."
        )


def _check_numbers(config: dict[str, Any]) -> None:
    for key, value in _flat(config).items():
        if key == "test_every" and not (isinstance(value, int) and value > 1):
            raise ValueError(f"{key} is {value!r}, but must be a whole number, and at least 2.")
        if key in _SIZES and value is not None and not (isinstance(value, int | float) and value > 0):
            raise ValueError(f"{key} is {value!r}, but must be a number above zero.")
        if key in _COUNTS and value is not None and not (isinstance(value, int) and value > 0):
            raise ValueError(f"{key} is {value!r}, but must be a whole number above zero.")
        if key in _AMOUNTS and not (isinstance(value, int | float) and value >= 0):
            raise ValueError(f"{key} is {value!r}, but must be a number, and not negative.")


def train(config: dict[str, Any], folder: Path) -> dict[str, float]:
    start_logging()
    _check_numbers(config)
    check_lightning_options(config["trainer"]["lightning"])
    if config["trainer"]["threads"]:
        torch.set_num_threads(config["trainer"]["threads"])
    join(config["trainer"]["lightning"])
    with ExitStack() as stack:
        if is_first_rank():
            stack.enter_context(sole_writer(folder))
        stack.enter_context(on_sigterm())
        stack.enter_context(in_parallel(config))
        return _run(config, folder)


def _begin(config: dict[str, Any], folder: Path, resuming: bool) -> None:
    if is_first_rank():
        if not resuming:
            shutil.rmtree(folder / "resume", ignore_errors=True)
        (folder / "resume").mkdir(parents=True, exist_ok=True)
        write_atomically(folder / "config.yaml", OmegaConf.to_yaml(config))


def _run(config: dict[str, Any], folder: Path) -> dict[str, float]:
    if not config["resume"]:
        from_first_rank(lambda: _claim_folder(config, folder))
    if config["study"] and not is_first_rank():
        return {}
    before = _earlier_settings(config, folder)
    if not config["study"]:
        corpus = read_corpus(for_experiment(config["data"], _layout_of(config)))
        config = _as_begun(settle(config, corpus, before.get("model._target_")), before)
    _check_unchanged(config, before, folder)
    if config["resume"] and (folder / "metrics.json").exists() and not (folder / "resume").exists():
        print(f"The run in {folder} has already finished.")
        return dict(json.loads((folder / "metrics.json").read_text()))
    if config["study"]:
        study = resolve(config["study"]["_target_"], trust=True)(
            **options_of(config["study"]), seed=config["seed"], progress=config["trainer"]["progress"]
        )
        write_atomically(folder / "config.yaml", OmegaConf.to_yaml(config))
        write_study_report(folder / "report.html", config["name"], study)
        return _finish(study.metrics, folder)
    corpus = prepare(config, corpus)
    from_first_rank(lambda: _begin(config, folder, bool(before)))
    outcome = cross_validate(config, corpus, folder / "resume")
    if not is_first_rank():
        return {}
    save_task(outcome.task, outcome.config, folder / "model.ckpt")
    tables = tabulate(outcome.predictions, frames=False)
    write_tables(folder, tables, offset_table(outcome.offsets))
    write_training_report(folder / "report.html", config["name"], outcome, tables)
    if corpus.kind in ("sets", "unlabelled") and not outcome.task.independent_labels:
        show(tables.segments, 200)
    _finish(outcome.scores.metrics, folder)
    for warning in outcome.warnings:
        log.warning("Warning: %s", warning)
    return outcome.scores.metrics


def _finish(metrics: dict[str, float], folder: Path) -> dict[str, float]:
    write_atomically(folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    shutil.rmtree(folder / "resume", ignore_errors=True)
    print()
    for name, value in metrics.items():
        if "/" not in name and not name.endswith("_baseline"):
            line = f"{name}: {value:.4g}"
            if f"{name}_baseline" in metrics:
                line += f" (a trivial guess: {metrics[f'{name}_baseline']:.4g})"
            print(line)
    print(f"Results are in {folder}")
    return metrics
