"""The counter: exercises, where their sets lie and how many repetitions each has, from set labels."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from torch_wsar.data import Corpus
from torch_wsar.fit.slips import fit_slips
from torch_wsar.lightning import CountingModule
from torch_wsar.nn import CycleCounter
from torch_wsar.nn.counter import MOST_SLIP
from torch_wsar.tasks.core.curves import Curves
from torch_wsar.tasks.core.framing import MakeNetwork, make_encoder
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.scoring.pooling import MetricUpdate
from torch_wsar.tasks.scoring.sets import cut_updates, no_learning_updates, set_updates, workout_updates
from torch_wsar.tasks.sets.dataset import Sets
from torch_wsar.tasks.sets.measuring import Settings, measure
from torch_wsar.tasks.sets.predictor import Counter
from torch_wsar.tasks.training.trainer import Training

# One count in six is kept out of training, to see afterwards how often the model is right. A study needs
# enough counts to spare the least number, and more than the most would tell little more.
_SPARE_EVERY, _LEAST_SPARED, _MOST_SPARED = 6, 12, 150
# Counting is learned in the fewest epochs, but telling many exercises apart takes longer.
_EPOCHS_PER_EXERCISE, _FEWEST_EPOCHS, _MOST_EPOCHS = 2, 20, 30


def _build(settings: Settings, schema: Schema, make_network: MakeNetwork, **options: Any) -> Counter:
    encoder, features, _ = make_encoder(settings.framing, len(schema.channels), make_network)
    module = CountingModule(encoder, CycleCounter(features, len(schema.labels), settings.states), **options)
    module.why_impossible = "they have more repetitions than fit in their frames (raise model.frame_rate)"
    return Counter(settings, schema, module)


def _fit(counter: Counter, corpus: Corpus, training: Training) -> None:
    data, held = training.datasets(
        partial(Sets, counter.settings, counter.schema, supervision=counter.module.supervision), corpus
    )
    counted = [example for example in data.examples if example.target.repetitions >= 0]
    count = min(len(counted) // _SPARE_EVERY, _MOST_SPARED)
    order = np.random.default_rng(training.seed).permutation(len(counted))
    spared = [counted[i] for i in order[:count]] if count >= _LEAST_SPARED else []
    data.spared = {example.recording.name for example in spared}
    training.run(counter, data, held)
    fit_slips(
        counter.head,
        ((counter.laps(one.recording, one.target.label), one.target.repetitions) for one in spared),
    )


def _score(counter: Counter, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
    yield from set_updates(corpus, predictions)
    yield from no_learning_updates(corpus, counter.schema, counter.step)
    yield from cut_updates(corpus, partial(counter.decode, given=None, workout=False))
    yield from workout_updates(corpus, partial(counter.decode, given=None, workout=True))


def _curves(counter: Counter) -> list[Curves]:
    line = range(-MOST_SLIP, MOST_SLIP + 1), counter.head.slips().exp().tolist()
    return [Curves("The chance that a count is off", "label minus laps", {"all exercises": line})]


def _usual(corpus: Corpus) -> dict[str, int]:
    return {
        "width": 48,
        "epochs": min(max(_EPOCHS_PER_EXERCISE * len(corpus.names), _FEWEST_EPOCHS), _MOST_EPOCHS),
    }


COUNTER = Recipe(("sets",), Settings, _build, _fit, _score, measure, Sets, _curves, _usual)
