"""Give a timeline the networks that suit its study, by their scores out of fold on the weak labels.

The first model aligns the labels, which a network that sees little does best. Each candidate learns that
alignment on half of the groups, and is scored against it on the other half. The good ones then learn all of
it, and are averaged. docs/timeline.md has the reasons.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import torch

from torch_wsar.data import Corpus
from torch_wsar.options.models import model_options, typed
from torch_wsar.options.run import TrainerOptions
from torch_wsar.tasks.recipe import Setup
from torch_wsar.tasks.runs.building import build, network_maker, resolve
from torch_wsar.tasks.runs.fitting import Own, allowed_part
from torch_wsar.tasks.runs.recipes import Config, recipe_of
from torch_wsar.tasks.timeline.aligning import aligned_corpus
from torch_wsar.tasks.timeline.averaging import Said, Tuning, average_into, frame_f1, mean_of, said_of
from torch_wsar.tasks.training.launch import from_first_rank
from torch_wsar.tasks.training.trainer import Training

log = logging.getLogger(__name__)
FIRST = "first"
_FOLDS = 2
# With its targets given, a network needs this share of the epochs, and at least so many crops in a step.
_OF_THE_EPOCHS, _FEWEST_CROPS = 3 / 8, 12
# A candidate's weight falls by e for each so much of F1 behind the best. Further behind, it has none.
_SOFTNESS, _FURTHEST_BEHIND = 0.02, 0.03
# What is tried of thresholds and of the emissions' temperature, and the F1 that a change has to gain.
_SHIFTS, _EVIDENCES, _WORTH_A_CHANGE = (-1.0, 1.0), (0.4, 2.5), 0.005


def _shipped(kind: str, levels: int, crop: int, dropout: float = 0.1, **model: Any) -> dict[str, Any]:
    encoder = {"_target_": f"torch_wsar.nn.{kind}", "levels": levels, "dropout": dropout}
    return {
        "encoder": encoder,
        "model": {"front_end": "frames", "context": 0, "window": None, "crop": crop, **model},
    }


#: In the order in which more effort brings them in.
SHIPPED = {
    "long": _shipped("PyramidEncoder", 4, 100),
    "long statistics": _shipped("StatisticsEncoder", 4, 100),
    "long, regularised": _shipped("PyramidEncoder", 4, 100, dropout=0.3, augment={"noise": 0.3}),
    "short statistics": _shipped("StatisticsEncoder", 2, 40),
    "longer": _shipped("PyramidEncoder", 5, 240),
    "longer statistics": _shipped("StatisticsEncoder", 5, 240),
}


class Trial(NamedTuple):
    score: float
    said: dict[str, Said]  #: Of each aligned piece, by a network that has not seen its group.


def _merged(node: Any, changes: Any) -> Any:
    """Another ``_target_`` brings its own keys."""
    if not (isinstance(node, Mapping) and isinstance(changes, Mapping)) or "_target_" in changes:
        return changes
    return {**node, **{key: _merged(node.get(key), value) for key, value in changes.items()}}


def candidates(config: Config) -> dict[str, Config]:
    """Each one's config, for learning a given segmentation. The user's logs are of the first model alone."""
    lightning = {
        key: own for key, own in config["trainer"]["lightning"].items() if key not in ("logger", "callbacks")
    }
    trainer: dict[str, Any] = {
        "epochs": math.ceil(_OF_THE_EPOCHS * (config["trainer"]["epochs"] or 1)),
        "validation": 0.0,
    }
    trainer |= {
        "progress": False,
        "tensorboard": False,
        "freeze_encoder": False,
        "encoder_learning_rate": None,
    }
    common = _merged(config, {"supervision": "full", "trainer": trainer, "model": {"end_to_end": False}})
    common["trainer"]["lightning"] = lightning
    changes = {FIRST: {}, **config["candidates"]}
    changes |= {name: own for name, own in SHIPPED.items() if name not in changes}
    return {name: _merged(common, own) for name, own in changes.items()}


def check_candidates(config: Config) -> None:
    """So that a mistake shows before the first model is trained."""
    if FIRST in config["candidates"]:
        raise ValueError(f"candidates.{FIRST} is the run's own model. Give yours another name.")
    for name, own in candidates(config).items():
        if name in config["candidates"]:
            model_options(own["model"])
            typed(TrainerOptions, own["trainer"])
            if not own["encoder"]["_target_"]:
                raise ValueError(
                    f"candidates.{name} needs an encoder with a _target_, as the run's is an object."
                )
            resolve(own["encoder"]["_target_"], trust=True)


def _learn(first: Any, config: Config, corpus: Corpus, own: Own) -> Any:
    """A network that takes the signal and gives its frames as ``first``'s does."""
    recipe, framing, trainer = (
        recipe_of(config),
        first.settings.framing,
        typed(TrainerOptions, config["trainer"]),
    )
    trainer.batch_frames = max(trainer.batch_frames or 0, _FEWEST_CROPS * config["model"]["crop"])
    make_network = network_maker(config, True, None if config["encoder"]["_target_"] else own.encoder)
    fixed = {"stride": framing.stride, "magnitudes": framing.magnitudes, "levels": framing.levels}
    setup = Setup(corpus, first.schema, "full", trainer, make_network, fixed, first.settings)
    settings = recipe.measure(model_options(config["model"]), setup)
    if (settings.framing.stride, settings.exclusive) != (framing.stride, first.settings.exclusive):
        raise ValueError(
            f"A candidate must have the first model's heads, and its frames of {framing.stride} samples, but "
            f"{config['encoder']['_target_']} has frames of {settings.framing.stride}. Set model.frame_rate "
            "to suit both."
        )
    torch.manual_seed(config["seed"])
    predictor = build(config, settings, first.schema, make_network)
    recipe.fit(predictor, corpus, Training(dict(config), trainer, lambda: predictor))
    return predictor


def trial(first: Any, config: Config, aligned: Corpus, own: Own = Own()) -> Trial:
    said: dict[str, Said] = {}
    for fold in range(_FOLDS):
        seen, held = aligned.split(fold, _FOLDS)
        predictor = _learn(first, config, seen, own)
        said |= {name: said_of(predictor, piece) for name, piece in held.recordings.items()}
    return Trial(from_first_rank(lambda: frame_f1(first, said, aligned, Tuning())), said)


def weights_of(scores: Mapping[str, float]) -> dict[str, float]:
    behind = {name: max(scores.values()) - score for name, score in scores.items()}
    weights = {name: math.exp(-gap / _SOFTNESS) * (gap <= _FURTHEST_BEHIND) for name, gap in behind.items()}
    return {name: weight / sum(weights.values()) for name, weight in weights.items()}


def tuned(score: Callable[[Tuning], float], evidence_is_open: bool) -> Tuning:
    """The thresholds, and then the temperature."""
    tuning, score = Tuning(), cache(score)
    for key, values in (("shift", _SHIFTS), ("evidence", _EVIDENCES if evidence_is_open else ())):
        best = max((tuning._replace(**{key: value}) for value in values), key=score, default=tuning)
        tuning = best if score(best) > score(tuning) + _WORTH_A_CHANGE else tuning
    return tuning


def choose(first: Any, config: Config, corpus: Corpus, own: Own) -> None:
    """Turn the trained timeline ``first`` into the mean of the good ones among ``effort`` candidates."""
    if (
        config["model"]["kind"] != "timeline"
        or (config["effort"] or 1) == 1
        or len(corpus.sorted_groups) < _FOLDS
    ):
        return
    aligned = aligned_corpus(first, allowed_part(config, corpus), config["supervision"], config["seed"])
    if len(aligned.sorted_groups) < _FOLDS:
        return
    configs, trials = dict(list(candidates(config).items())[: config["effort"]]), dict[str, Trial]()
    for name, candidate in configs.items():
        trials[name] = trial(first, candidate, aligned, own)
        log.info("The candidate %r scores %.3f out of fold.", name, trials[name].score)
    weights = weights_of({name: one.score for name, one in trials.items()})
    said = mean_of([(weights[name], one.said) for name, one in trials.items()])
    tuning = from_first_rank(
        lambda: tuned(partial(frame_f1, first, said, aligned), config["model"]["evidence"] is None)
    )
    good = [name for name in configs if name != FIRST and weights[name]]
    others = [_learn(first, configs[name], aligned, own) for name in good]
    average_into(first, others, [weights[name] for name in (FIRST, *good)], tuning)
    table = [{"candidate": name, "score": one.score, "weight": weights[name]} for name, one in trials.items()]
    first.settings = replace(first.settings, candidates=table)
