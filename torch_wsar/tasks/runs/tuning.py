"""Choose a model's options on inner folds of its training groups, by weak labels alone."""

import itertools

import numpy as np
import torch

from torch_wsar.data import Corpus, DataError
from torch_wsar.lightning.learner import log
from torch_wsar.tasks.core.scoring import MetricUpdate, pool
from torch_wsar.tasks.runs.building import Config
from torch_wsar.tasks.runs.training import fit


def tune(config: Config, corpus: Corpus, labels: list[str]) -> Config:
    """``config`` with the point of ``tune.grid`` that has the highest ``tune.metric``."""
    settings = config["tune"]
    if not settings["grid"]:
        return config
    corpus = corpus if config["supervision"] == "full" else corpus.without_truth()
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
        evidence: list[MetricUpdate] = []
        for fold in range(settings["folds"]):
            inner, held = corpus.split(fold, settings["folds"])
            task = fit(trial, inner, labels)
            with torch.no_grad():
                evidence += task.evidence(
                    held, [task.predict(recording) for recording in held.recordings.values()]
                )
        metrics = pool(evidence, labels).metrics
        if settings["metric"] not in metrics:
            raise ValueError(
                f"tune.metric is {settings['metric']!r}, but the training labels give only {sorted(metrics)}."
            )
        scores.append(metrics[settings["metric"]])
        log.info("Inner folds give %s %.4f for %s.", settings["metric"], scores[-1], point)
    return trials[int(np.argmax(scores))]
