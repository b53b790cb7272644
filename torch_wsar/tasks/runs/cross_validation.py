"""A whole run: check the data, train on each fold, pool the test predictions, and keep one model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torch_wsar.data import Corpus, DataError, Label, Recording, check_corpus
from torch_wsar.data.parallel import each
from torch_wsar.data.problems import report_problems
from torch_wsar.lightning.learner import log
from torch_wsar.tasks.core.predictions import Offset, Prediction
from torch_wsar.tasks.core.schema import marks, regularise
from torch_wsar.tasks.core.scoring import MetricUpdate, Pooled, pool
from torch_wsar.tasks.core.task import Task
from torch_wsar.tasks.core.yardstick import measure_yardstick
from torch_wsar.tasks.runs.building import Config, options_of, task_class
from torch_wsar.tasks.runs.checkpoint import load_task, read_checkpoint, save_task
from torch_wsar.tasks.runs.diagnosis import diagnose
from torch_wsar.tasks.runs.launch import from_first_rank, is_first_rank
from torch_wsar.tasks.runs.pretrained import Earlier, seen_before
from torch_wsar.tasks.runs.training import fit
from torch_wsar.tasks.runs.tuning import tune
from torch_wsar.tasks.runs.workouts import cut_workouts, needs_cutting


class Outcome(NamedTuple):
    task: Task
    config: Config  #: With any tuned options filled in.
    scores: Pooled
    predictions: list[Prediction]
    tested: bool  #: Whether the predictions are for recordings that their model had not seen.
    warnings: list[str]  #: Signs that it did not work.
    offsets: dict[str, Offset | None]  #: Of each recording's labels, tested on or not.


def prepare(config: Config, corpus: Corpus) -> Corpus:
    """Refuse faulty data, and put the rest in the form that the task learns from."""
    kind, options = task_class(config, trust=True), options_of(config["model"])
    problems = check_corpus(corpus)
    if not any(problem.fatal for problem in problems):
        if corpus.kind not in kind.kinds and not needs_cutting(corpus, kind):
            suits = corpus.kind if corpus.kind in ("bags", "reports", "sets") else "timeline"
            if any(label.kind == "event" for label in corpus.labels):
                suits = "reports"
            found = "no labels.csv" if corpus.kind == "unlabelled" else f"labels for experiment={suits}"
            hint = (
                " If they are in another file, name it with data.labels."
                if corpus.kind == "unlabelled"
                else ""
            )
            raise DataError(
                f"This experiment learns from {' or '.join(kind.kinds)}, but data.root has {found}.{hint}"
            )
        problems += kind.problems(corpus, options)
    report_problems(problems)
    if corpus.kind != "unlabelled" and not corpus.names:
        raise DataError("No label names an activity.")
    if not kind.uses_unlabelled and len(corpus.labelled().recordings) < len(corpus.recordings):
        log.warning("Warning: data.unlabelled is set, but is ignored by %s.", kind.__name__)
        corpus = corpus.labelled()
    corpus = replace(corpus, yardstick=measure_yardstick(corpus, **config.get("score", {})))
    like = Earlier(config).schema if config.get("start_from") else None
    corpus = regularise(corpus, config["model"].get("max_rate"), config["data"].get("cache"), like)
    if config["develop"]:
        corpus = corpus.split(0, config["test_every"])[0]
    return corpus if needs_cutting(corpus, kind) else kind.adapt(corpus, options)


def _unseen_splits(
    config: Config, splits: list[tuple[Corpus, Corpus]], corpus: Corpus
) -> list[tuple[Corpus, Corpus]]:
    """A group that the first weights were trained on is trained on again, and never tested on."""
    before, groups = seen_before(config), set(corpus.groups.values())
    if not splits or before == set():
        return splits
    seen = {
        group
        for name, group in corpus.groups.items()
        if before is None or before & marks(group, corpus.recordings[name])
    }
    held = [set(test.groups.values()) for _, test in splits]
    if before is None:
        log.warning(
            "Warning: the first weights do not say whom they were trained on, so nobody is tested on."
        )
    elif dropped := sorted(seen & set().union(*held)):
        log.warning(
            "Warning: the first weights were trained on %s, so these are not tested on.", ", ".join(dropped)
        )
    return [
        (corpus.only(groups - (own - seen)), corpus.only(own - seen).labelled()) for own in held if own - seen
    ]


def _as_learned(config: Config, corpus: Corpus, train: Corpus) -> Corpus:
    """Workouts are cut into sets by a timeline that has seen only ``train``."""
    kind = task_class(config, trust=True)
    if not needs_cutting(corpus, kind):
        return corpus
    return kind.adapt(cut_workouts(config, corpus, train), options_of(config["model"]))


def _group_splits(corpus: Corpus, folds: int | None, test_every: int) -> list[tuple[Corpus, Corpus]]:
    groups = len(corpus.sorted_groups)
    if folds is not None and (not isinstance(folds, int) or folds < 0 or folds == 1):
        raise ValueError(f"folds is {folds!r}, but must be 0 (train on everything) or at least 2.")
    if groups < (folds if folds is not None else 2):
        raise DataError(
            f"There are {groups} group(s), too few for {folds or 'testing on unseen'} "
            f"{'folds' if folds else 'groups'}. Lower folds, or train on everything with folds=0."
        )
    return [corpus.split(fold, folds or test_every) for fold in range(1 if folds is None else folds)]


def _shuffled_splits(corpus: Corpus, folds: int, seed: int) -> Iterator[tuple[Corpus, Corpus]]:
    place = np.random.default_rng(seed).permutation(len(corpus.labels)) % max(folds, 1)
    for fold in range(folds):
        train, test = (
            replace(
                corpus,
                labels=[
                    label for label, own in zip(corpus.labels, place, strict=True) if (own == fold) == held
                ],
            )
            for held in (False, True)
        )
        yield train, test


def _train(config: Config, corpus: Corpus, labels: list[str], folder: Path) -> tuple[Task, Config]:
    """A finished fold is kept, so that a resumed run does not train it again."""
    done = folder / "model.ckpt"
    if from_first_rank(done.exists):
        return load_task(done, trust=True), read_checkpoint(done)["config"]
    log.info("Training %s on %d recordings.", folder.name.replace("_", " "), len(corpus.recordings))
    config = tune(config, corpus, labels)
    task = fit(config, corpus, labels, folder)
    if is_first_rank():
        save_task(task, config, done)
    return task, config


def _predict_and_compare(task: Task, labelled: tuple[Recording, list[Label]]) -> Prediction:
    recording, labels = labelled
    with torch.no_grad():
        plain = task.predict(recording)
        return replace(plain, given=labels, offset=task.clock_offset(recording, labels, plain.scores))


def _offset(task: Task, labelled: tuple[Recording, list[Label]]) -> Offset | None:
    return task.clock_offset(*labelled)


@torch.no_grad()
def _test(task: Task, corpus: Corpus, scored: bool = True) -> tuple[list[Prediction], list[MetricUpdate]]:
    if not is_first_rank():
        return [], []
    labelled, predictions = corpus.with_labels(), []
    found = each(partial(_predict_and_compare, task), labelled, "Predicting")
    for (recording, _), prediction in zip(labelled, found, strict=True):
        predictions.append(replace(prediction, recording=recording))  # Another process sends back a copy.
    return predictions, list(task.evidence(corpus, predictions)) if scored else []


def _offsets(task: Task, corpus: Corpus, predictions: list[Prediction]) -> dict[str, Offset | None]:
    offsets = {prediction.recording.name: prediction.offset for prediction in predictions}
    if is_first_rank() and getattr(task, "clock", None) is not None:
        others = corpus.with_recordings(set(corpus.recordings) - set(offsets))
        found = each(partial(_offset, task), others.with_labels(), "Comparing clocks")
        offsets |= zip(others.recordings, found, strict=True)
    return {name: offsets.get(name) for name in corpus.recordings}


def _pool_folds(folds: list[list[MetricUpdate]], labels: list[str]) -> Pooled:
    pooled = pool((update for fold in folds for update in fold), labels)
    if len(folds) > 1:
        first = pool(folds[0], labels).metrics
        pooled.metrics.update({f"first_fold/{name}": first[name] for name in first if "/" not in name})
    return pooled


def _with_shuffled_folds(by_group: Pooled, config: Config, corpus: Corpus, folder: Path) -> Pooled:
    updates = list[MetricUpdate]()
    for fold, (train, test) in enumerate(_shuffled_splits(corpus, config["shuffled_folds"], config["seed"])):
        task, _ = _train(config, train, corpus.names, folder / f"shuffled_fold_{fold + 1}")
        updates += task.evidence(test, [])
    shuffled = pool(updates, corpus.names)
    return by_group._replace(
        metrics={"accuracy_shuffled": shuffled.metrics["accuracy"], **by_group.metrics},
        confusion=by_group.confusion or shuffled.confusion,
    )


def _training_figures(task: Task) -> dict[str, float]:
    figures = {name: values[-1] for name, values in task.history.items()}
    if "validation_loss" in figures:  # The best epoch is the one that was kept.
        figures["validation_loss"] = min(task.history["validation_loss"])
    if task.impossible:
        figures["impossible_examples"] = task.impossible
    return figures | task.figures()


def cross_validate(config: Config, corpus: Corpus, folder: Path) -> Outcome:
    """Run on a prepared corpus, keeping what is needed to resume in ``folder``."""
    kind, labels, shuffled = task_class(config, trust=True), corpus.names, config["shuffled_folds"]
    if shuffled and (shuffled < 2 or not kind.independent_labels):
        raise ValueError(
            "shuffled_folds must be 0; or at least 2, for a model that classifies single windows."
        )
    if config.get("start_from"):
        labels = Earlier(config).activities(labels)
    splits = []
    if not kind.unsupervised and not (shuffled and len(corpus.sorted_groups) == 1):
        splits = _unseen_splits(config, _group_splits(corpus, config["folds"], config["test_every"]), corpus)
    models, predictions, folds = [], list[Prediction](), list[list[MetricUpdate]]()
    whole = corpus
    for fold, (train, test) in enumerate(splits):
        if (corpus := _as_learned(config, whole, train)) is not whole:
            train, test = (corpus.only(set(part.groups.values())) for part in (train, test))
        models.append(_train(config, train, labels, folder / f"fold_{fold + 1}"))
        predicted, updates = _test(models[-1][0], test)
        predictions += predicted
        folds.append(updates)
    scores = _pool_folds(folds, labels)
    if kind.independent_labels and "accuracy" in scores.metrics:
        scores = scores._replace(
            metrics={"accuracy_by_subject": scores.metrics.pop("accuracy"), **scores.metrics}
        )
    keeps_first = (len(models) == 1 and config["folds"] is None) or bool(models and not config["refit"])
    if not keeps_first:
        corpus = _as_learned(config, whole, whole)
    if shuffled:
        scores = _with_shuffled_folds(scores, config, corpus, folder)
    if keeps_first:
        task, chosen = models[0]
    else:
        task, chosen = _train(config, corpus, labels, folder / "the_final_model")
    if not models:
        predictions, updates = _test(task, corpus, scored=kind.unsupervised)
        scores.metrics.update(pool(updates, labels).metrics)
    scores.metrics.update(_training_figures(task))
    warnings = [] if kind.independent_labels else diagnose(corpus, predictions, scores.metrics)
    return Outcome(
        task, chosen, scores, predictions, bool(models), warnings, _offsets(task, corpus, predictions)
    )
