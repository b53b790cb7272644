"""Choose a model's options on inner folds of its training groups, by weak labels alone."""

import itertools
import logging

import numpy as np
import torch

from torch_wsar.data import Corpus, DataError
from torch_wsar.tasks.runs.fitting import Own, allowed_part, fit
from torch_wsar.tasks.runs.recipes import Config, recipe_of
from torch_wsar.tasks.scoring.pooling import MetricUpdate, pool

log = logging.getLogger(__name__)


def tune(config: Config, corpus: Corpus, labels: list[str], own: Own) -> Config:
    """``config`` with the point of ``tune.grid`` that has the highest ``tune.metric``."""
    settings = config["tune"]
    if not settings["grid"]:
        return config
    corpus = allowed_part(config, corpus)
    if len(corpus.sorted_groups) < settings["folds"]:
        raise DataError(
            f"tune.folds is {settings['folds']}, but there are only {len(corpus.sorted_groups)} "
            "training groups."
        )
    points = [
        dict(zip(settings["grid"], values, strict=True))
        for values in itertools.product(*settings["grid"].values())
    ]
    trials, scores = [{**config, "model": {**config["model"], **point}} for point in points], []
    for point, trial in zip(points, trials, strict=True):
        updates: list[MetricUpdate] = []
        for fold in range(settings["folds"]):
            inner, held = corpus.split(fold, settings["folds"])
            predictor, _ = fit(trial, inner, labels, own=own)
            with torch.no_grad():
                updates += recipe_of(trial).score(
                    predictor, held, list(map(predictor.predict, held.recordings.values()))
                )
        metrics = pool(updates, labels).metrics
        if settings["metric"] not in metrics:
            raise ValueError(
                f"tune.metric is {settings['metric']!r}, but the training labels give only {sorted(metrics)}."
            )
        scores.append(metrics[settings["metric"]])
        log.info("Inner folds give %s %.4f for %s.", settings["metric"], scores[-1], point)
    return trials[int(np.argmax(scores))]
