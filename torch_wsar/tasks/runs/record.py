"""What a run did: the values that it used, what it learned from, and a paragraph for a paper's methods."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch

from torch_wsar import __version__
from torch_wsar.data import Corpus
from torch_wsar.tasks.core.predictor import NeuralPredictor, Predictor

_GUAN = (
    "Guan, Raich and Wong (2016). Efficient multi-instance learning for activity recognition from time "
    "series data using an auto-regressive hidden Markov model. ICML."
)
_ADAMS = (
    "Adams and Marlin (2018). Learning time series segmentation models from temporally imprecise labels. UAI."
)
_LAKE = (
    "Lake (2015). Analyzing repetitive sequences with structured dynamic Bayesian networks. Master's thesis, "
    "Western Michigan University."
)
_BAGCI = (
    "Bagci Das and Birant (2023). Human activity recognition based on multi-instance learning. Expert "
    "Systems."
)
_POWERED = (
    "Angelopoulos, Bates, Fannjiang, Jordan and Zrnic (2023). Prediction-powered inference. Science.",
    "Angelopoulos, Duchi and Zrnic (2023). PPI++: efficient prediction-powered inference. arXiv:2311.01453.",
)
_MODELS = {
    "timeline": ("a hidden semi-Markov model on a neural network", _GUAN, _ADAMS),
    "events": ("a nested semi-Markov conditional random field with noisy timestamps", _ADAMS),
    "reports": ("a semi-Markov conditional random field with noisy timestamps", _ADAMS),
    "bags": ("a multi-instance neural network", _GUAN),
    "arhmm": ("a multi-instance autoregressive hidden Markov model", _GUAN),
    **dict.fromkeys(("mi_svm", "mi_graph", "dpmil"), ("a multi-instance classifier of windows", _GUAN)),
    "counter": ("a mixture of cyclic hidden Markov models on a neural network", _LAKE),
    **dict.fromkeys(("mixture", "rest_cycle_rest", "cluster"), ("a mixture of hidden Markov models", _LAKE)),
    **dict.fromkeys(("discriminant", "mi_wrapper"), ("a multi-instance classifier of sensors", _BAGCI)),
}
_LABELS = {
    "bags": "bags (stretches labelled with what happened somewhere in them)",
    "reports": "roughly reported times",
    "taps": "timestamps within bouts",
    "exact": "exactly labelled stretches",
    "log": "labels with no times (sets, or entries of ordered logs)",
}
_SUPERVISIONS = {
    "weak": "",
    "naive": " The labels were taken at their word.",
    "full": " It was trained on the true segmentation in place of those labels.",
}


def _without_nulls(node: Any) -> Any:
    if not isinstance(node, Mapping):
        return node
    return {key: _without_nulls(value) for key, value in node.items() if value is not None}


def values_used(predictor: Predictor) -> dict[str, Any]:
    """Its config, with what the data decided in place of null. A key that stays open had no value."""
    config, settings = dict(predictor.config), asdict(predictor.settings)
    measured = settings.get("head", {}) | settings
    if isinstance(predictor, NeuralPredictor):
        clock = settings.get("clock") or {"first_guess": 0.0}
        measured |= {"frame_rate": 1 / predictor.step, "clock_offset": clock["first_guess"]}
        measured |= {"noise_scale": settings.get("reporter", {}).get("scale") or None}
        config["model"] = config["model"] | {"augment": settings["framing"]["augment"]}
        config["encoder"] = predictor.encoder_config
    config["model"] = {key: measured.get(key) if own is None else own for key, own in config["model"].items()}
    return dict(_without_nulls(config))


def _counts(corpus: Corpus) -> dict[str, Any]:
    seconds = sum(len(one.times) / one.rate for one in corpus.recordings.values())
    return {
        "groups": len(set(corpus.groups.values())),
        "recordings": len(corpus.recordings),
        "hours": round(seconds / 3600, 4),
        "labels": dict(Counter(label.layout for label in corpus.labels)),
        "activities": dict(sorted(Counter(name for label in corpus.labels for name in label.names).items())),
    }


def run_record(trained_on: Corpus, splits: Sequence[tuple[Corpus, Corpus]]) -> dict[str, Any]:
    """It names no group, since a checkpoint holds it."""
    return {
        "torch_wsar": __version__,
        "torch": str(torch.__version__),
        "trained_on": _counts(trained_on),
        "folds": [{"training": _counts(seen), "test": _counts(test)} for seen, test in splits],
    }


def _data_in_words(counts: Mapping[str, Any]) -> str:
    labels = " and ".join(f"{count:,} {_LABELS[layout]}" for layout, count in counts["labels"].items())
    hours = round(counts["hours"], max(0, 2 - math.floor(math.log10(counts["hours"] or 1))))
    return (
        f"{counts['recordings']:,} recordings ({hours:g} h) of {counts['groups']:,} groups, with "
        f"{labels or 'no labels'}"
    )


def _sentences(predictor: Predictor) -> Iterator[str]:
    config, record, schema = predictor.config, predictor.record, predictor.schema
    kind, trainer = config["model"]["kind"], config["trainer"]
    version = f"torch_wsar {record['torch_wsar']}" if record else "torch_wsar"
    yield (
        f"Activities were recognised with {version}, by {_MODELS.get(kind, ['a classifier'])[0]} "
        f"(model={kind})."
    )
    yield (
        f"It found {len(schema.labels)} activities in {len(schema.channels)} channels at {schema.rate:g} Hz."
    )
    if record:
        yield (
            f"It was trained on {_data_in_words(record['trained_on'])}.{_SUPERVISIONS[config['supervision']]}"
        )
    if config.get("start_from") or trainer.get("encoder_weights"):
        yield "Training began from the weights of an earlier model."
    if isinstance(predictor, NeuralPredictor):
        weights = sum(one.numel() for one in predictor.encoder.parameters())
        epochs = len(predictor.history.get("training_loss", ()))
        yield (
            f"The encoder ({type(predictor.encoder).__name__}, {weights:,} parameters) gave "
            f"{1 / predictor.step:.3g} frames a "
            f"second{f', and was trained for {epochs} epochs' * bool(epochs)} with seed {config['seed']}."
        )
    if tried := getattr(predictor.settings, "candidates", None):
        good = ", ".join(f"{one['candidate']} ({one['weight']:.2f})" for one in tried if one["weight"])
        yield (
            f"With its alignment of the labels as their target, {len(tried)} candidate networks were "
            "scored by two-fold cross-validation over the training groups, and the logits of these were "
            f"averaged: {good}."
        )
    if record.get("adapted"):
        yield f"Its last layer was then adapted to {record['adapted']:,} further labels."
    elif len(folds := record.get("folds", ())) == 1:
        yield f"It was scored on other groups: {_data_in_words(folds[0]['test'])}."
    elif folds:
        yield f"It was scored by {len(folds)}-fold cross-validation, in which no group was split."


def methods(predictor: Predictor, spot_checks: int | None = None) -> str:
    """With ``spot_checks``, which may be 0, it tells of the time budget too."""
    sentences, papers = list(_sentences(predictor)), _MODELS.get(predictor.config["model"]["kind"], ())[1:]
    if spot_checks is not None:
        sentences.append("Time budgets weighted each recorded time of day alike within a group.")
    if spot_checks:
        sentences.append(
            f"They were corrected by prediction-powered inference (PPI++) with {spot_checks:,} labelled "
            "moments, drawn at random from equal parts of the recorded time, and have 90% score intervals."
        )
        papers += _POWERED
    return "\n\n".join([" ".join(sentences), *papers]) + "\n"
