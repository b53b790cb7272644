"""A whole run: check the data, train on each fold, pool the test predictions, and keep one model."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_wsar.data import Corpus, DataError, Label, Recording, check_corpus
from torch_wsar.data.parallel import each
from torch_wsar.data.problems import report_problems
from torch_wsar.fit.clocks.prior import Offset
from torch_wsar.options.models import model_options
from torch_wsar.tasks.core.novelty import measure_doubt, with_novelty
from torch_wsar.tasks.core.predictions import Case, Prediction
from torch_wsar.tasks.core.predictor import Predictor
from torch_wsar.tasks.core.schema import marks, regularise, taps_of
from torch_wsar.tasks.runs.checkpoint import load_task, read_checkpoint, save_predictor
from torch_wsar.tasks.runs.choosing import choose
from torch_wsar.tasks.runs.fitting import Own, fit
from torch_wsar.tasks.runs.pretrained import seen_before
from torch_wsar.tasks.runs.recipes import Config, experiment_for, recipe_of
from torch_wsar.tasks.runs.record import run_record
from torch_wsar.tasks.runs.rounds import earlier_split, held_out
from torch_wsar.tasks.runs.tuning import tune
from torch_wsar.tasks.runs.workouts import cut_workouts, needs_cutting
from torch_wsar.tasks.scoring.diagnosis import diagnose
from torch_wsar.tasks.scoring.pooling import MetricUpdate, Pooled, pool
from torch_wsar.tasks.scoring.verdict import Verdict, judge
from torch_wsar.tasks.scoring.yardstick import measure_yardstick
from torch_wsar.tasks.training.launch import from_first_rank, is_first_rank

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    predictor: Predictor
    scores: Pooled
    predictions: list[Prediction]
    tested: bool  #: Whether the predictions are for recordings that their model had not seen.
    warnings: list[str]  #: Signs that it did not work.
    offsets: dict[str, Offset | None]  #: Of each recording's labels, tested on or not.
    verdict: Verdict
    groups: dict[str, str]  #: Each recording's.
    folds: list[dict[str, list[str]]]  #: The groups of each one's ``training`` and ``test``.


def prepare(config: Config, corpus: Corpus) -> Corpus:
    """Refuse faulty data, and put the rest in the form that the model learns from."""
    recipe, options, problems = recipe_of(config), model_options(config["model"]), check_corpus(corpus)
    if not any(problem.fatal for problem in problems):
        if corpus.kind not in recipe.layouts and not needs_cutting(config, corpus):
            found = f"labels for experiment={experiment_for(corpus)}."
            if corpus.kind == "unlabelled":
                found = "no labels.csv. If they are in another file, name it with data.labels."
            raise DataError(
                f"This experiment learns from {' or '.join(recipe.layouts)}, but data.root has {found}"
            )
        if config["layout"] and corpus.kind == "sets":
            raise DataError(f"experiment={config['layout']} takes no sets. Use experiment=sets.")
        problems += recipe.problems(options, corpus)
    report_problems(problems)
    if corpus.kind != "unlabelled" and not corpus.names:
        raise DataError("No label names an activity.")
    if not recipe.uses_unlabelled and len(corpus.labelled().recordings) < len(corpus.recordings):
        log.warning("Warning: data.unlabelled is set, but is ignored by model=%s.", options.kind)
        corpus = corpus.labelled()
    corpus = replace(corpus, yardstick=measure_yardstick(corpus, **config["score"]))
    earlier = read_checkpoint(config["start_from"]) if config["start_from"] else None
    corpus = regularise(
        corpus,
        options.max_rate,
        config["data"].get("cache"),
        (earlier["channels"], earlier["rate"]) if earlier else None,
    )
    if config["develop"]:
        corpus = corpus.split(0, config["test_every"])[0]
    return corpus if needs_cutting(config, corpus) else recipe.adapt(options, corpus)


def activities(config: Config, corpus: Corpus) -> list[str]:
    """Those of a model that training goes on from are all kept, unless the labels bring a new one."""
    earlier = read_checkpoint(config["start_from"])["labels"] if config["start_from"] else []
    return earlier if set(corpus.names) <= set(earlier) else corpus.names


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
        (corpus.only(groups - (own - seen)), test.only(own - seen))
        for own, (_, test) in zip(held, splits, strict=True)
        if own - seen
    ]


def as_learned(config: Config, corpus: Corpus, train: Corpus) -> Corpus:
    """Workouts are cut into sets by a timeline that has seen only ``train``."""
    if not needs_cutting(config, corpus):
        return corpus
    return recipe_of(config).adapt(model_options(config["model"]), cut_workouts(config, corpus, train))


def _group_splits(corpus: Corpus, folds: int | None, test_every: int) -> list[tuple[Corpus, Corpus]]:
    groups = len(corpus.sorted_groups)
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
            replace(corpus, labels=list(compress(corpus.labels, (place == fold) == held)))
            for held in (False, True)
        )
        yield train, test


def _train(
    config: Config, labels: list[str], folder: Path | None, own: Own, corpus: Corpus, name: str
) -> tuple[Predictor, list[Any]]:
    """Also its loggers. A finished fold is kept, so that a resumed run does not train it again."""
    folder = folder and folder / name
    if folder and from_first_rank((folder / "model.ckpt").exists):
        return load_task(folder, True, own.encoder), []
    log.info("Training %s on %d recordings.", name.replace("_", " "), len(corpus.recordings))
    predictor, loggers = fit(config := tune(config, corpus, labels, own), corpus, labels, folder, own)
    choose(predictor, config, corpus, own)
    measure_doubt(predictor, corpus)
    if folder and is_first_rank():
        save_predictor(predictor, folder / "model.ckpt")
    return predictor, loggers


def _predict_and_compare(predictor: Predictor, labelled: tuple[Recording, list[Label]]) -> Prediction:
    plain = predictor.predict(labelled[0])
    plain.offset, plain.given = predictor.clock_offset(*labelled, plain.scores), labelled[1]
    return with_novelty(plain, predictor.schema)


def _offset(predictor: Predictor, labelled: tuple[Recording, list[Label]]) -> Offset | None:
    return predictor.clock_offset(*labelled)


@torch.no_grad()
def _test(
    predictor: Predictor, corpus: Corpus, scored: bool = True
) -> tuple[list[Prediction], list[MetricUpdate]]:
    if not is_first_rank():
        return [], []
    found = each(partial(_predict_and_compare, predictor), corpus.with_labels(), "Predicting")
    # Another process sends back a copy of the recording.
    predictions = [replace(one, recording=corpus.recordings[one.recording.name]) for one in found]
    return predictions, list(
        recipe_of(predictor.config).score(predictor, corpus, predictions)
    ) if scored else []


def _log_scores(loggers: list[Any], updates: list[MetricUpdate], labels: list[str]) -> None:
    for logger in loggers if updates else ():
        logger.log_metrics({f"test_{name}": value for name, value in pool(updates, labels).metrics.items()})
        logger.finalize("success")


def _offsets(predictor: Predictor, corpus: Corpus, predictions: list[Prediction]) -> dict[str, Offset | None]:
    offsets = {prediction.recording.name: prediction.offset for prediction in predictions}
    if is_first_rank() and getattr(predictor, "clock", None) is not None:
        others = corpus.with_recordings(set(corpus.recordings) - set(offsets))
        found = each(partial(_offset, predictor), others.with_labels(), "Comparing clocks")
        offsets |= zip(others.recordings, found, strict=True)
    return {name: offsets.get(name) for name in corpus.recordings}


def _pool_folds(folds: list[list[MetricUpdate]], labels: list[str]) -> Pooled:
    pooled = pool((update for fold in folds for update in fold), labels)
    if len(folds) > 1:
        first = pool(folds[0], labels).metrics
        pooled.metrics.update({f"first_fold/{name}": first[name] for name in first if "/" not in name})
    return pooled


def _with_shuffled_folds(by_group: Pooled, config: Config, corpus: Corpus, train: Any) -> Pooled:
    updates = list[MetricUpdate]()
    for fold, (seen, test) in enumerate(_shuffled_splits(corpus, config["shuffled_folds"], config["seed"])):
        updates += recipe_of(config).score(train(seen, f"shuffled_fold_{fold + 1}")[0], test, [])
    shuffled = pool(updates, corpus.names)
    return by_group._replace(
        metrics={"accuracy_shuffled": shuffled.metrics["accuracy"], **by_group.metrics},
        confusion=by_group.confusion or shuffled.confusion,
    )


def _training_figures(predictor: Predictor) -> dict[str, float]:
    """Validation's are of the best epoch, which is the one that was kept."""
    best = int(np.argmin(predictor.history.get("validation_loss", [0])))
    history = predictor.history.items()
    return {
        name: own[min(best, len(own) - 1) if name.startswith("validation") else -1] for name, own in history
    } | predictor.figures


def _mark_mistakes(predictions: list[Prediction], cases: list[Case]) -> None:
    wrong = defaultdict[str, list[Case]](list)
    for case in cases:
        wrong[case.recording] += [] if case.right else [case]
    for prediction in predictions:
        prediction.mistakes = wrong[prediction.recording.name]


def cross_validate(config: Config, corpus: Corpus, folder: Path | None, own: Own = Own()) -> Outcome:
    """Run on a prepared corpus, keeping what is needed to resume in ``folder``."""
    recipe, labels, shuffled = recipe_of(config), activities(config, corpus), config["shuffled_folds"]
    if shuffled and (shuffled < 2 or not recipe.independent_labels):
        raise ValueError(
            "shuffled_folds must be 0; or at least 2, for a model that classifies single windows."
        )
    train, splits, whole = partial(_train, config, labels, folder, own), [], corpus
    if not recipe.unsupervised and not (shuffled and len(corpus.sorted_groups) == 1):
        if earlier := earlier_split(config, corpus):
            splits = [earlier]
        splits = _unseen_splits(
            config, splits or _group_splits(corpus, config["folds"], config["test_every"]), corpus
        )
    models, predictions, folds = [], list[Prediction](), list[list[MetricUpdate]]()
    groups = dict[str, str]()
    for fold, (seen, test) in enumerate(splits):
        if (corpus := as_learned(config, whole, seen)) is not whole:
            seen, test = (corpus.only(set(part.groups.values())) for part in (seen, test))
        predictor, loggers = train(seen, f"fold_{fold + 1}")
        predicted, updates = _test(predictor, test)
        _log_scores(loggers, updates, labels)
        models.append(predictor)
        groups |= test.groups
        predictions += predicted
        folds.append(updates)
    scores = _pool_folds(folds, labels)
    if recipe.independent_labels and "accuracy" in scores.metrics:
        scores = scores._replace(
            metrics={"accuracy_by_subject": scores.metrics.pop("accuracy"), **scores.metrics}
        )
    keeps_first = (len(models) == 1 and config["folds"] is None) or bool(models and not config["refit"])
    if not keeps_first:
        corpus = as_learned(config, whole, whole)
    if shuffled:
        scores = _with_shuffled_folds(scores, config, corpus, train)
    predictor = models[0] if keeps_first else train(corpus, "the_final_model")[0]
    if not models:
        predictions, updates = _test(predictor, corpus, scored=recipe.unsupervised)
        scores.metrics.update(pool(updates, labels).metrics)
        groups = corpus.groups
    scores.metrics.update(_training_figures(predictor))
    warnings = [] if recipe.independent_labels else diagnose(corpus, predictions, scores.metrics)
    predictor.record = run_record(splits[0][0] if keeps_first else whole, splits)
    predictor.schema.held_out = held_out(splits[0][1]) if keeps_first else None
    predictor.schema.tapped = taps_of(whole)
    _mark_mistakes(predictions, scores.cases)
    return Outcome(
        predictor,
        scores,
        predictions,
        bool(models),
        warnings,
        _offsets(predictor, corpus, predictions),
        judge(scores.cases, predictions, groups),
        groups,
        [
            {"training": sorted(set(seen.groups.values())), "test": test.sorted_groups}
            for seen, test in splits
        ],
    )
