"""Frame labels from bag labels, with one encoder and a chain for each activity: the paper's objective."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array, pieces
from torch_wsar.data import Corpus, Label, Recording
from torch_wsar.data.corpus import covered
from torch_wsar.lightning import collate
from torch_wsar.lightning.bags import UNSEEN, BagsModule, given_labels
from torch_wsar.nn import AttentionBagHead, BagHead
from torch_wsar.options.networks import BagsOptions
from torch_wsar.tasks.bags.common import (
    bags_of,
    flags_of,
    over_one_half,
    sample_stretches,
    score,
    usual_bag_seconds,
)
from torch_wsar.tasks.core.calibration import MOST_FRAMES, Check, fit_slopes, tempered
from torch_wsar.tasks.core.examples import Example, Examples, bag_frames, bags_with_data
from torch_wsar.tasks.core.framing import Framing, MakeNetwork, make_encoder
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.predictor import NeuralPredictor
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe, Setup
from torch_wsar.tasks.training.trainer import Training

# By default, this many positive frames make the usual bag as likely positive as not.
_TIPPING_FRAMES = 1.5
# A long recording is decoded in pieces of this many frames, with this margin.
_DECODED_AT_ONCE, _MARGIN = 50_000, 500
# Calibration predicts stretches of this many frames.
_STRETCH = 2000


@dataclass(frozen=True)
class Settings:
    framing: Framing
    attention: bool
    head: dict[str, Any]  #: The keywords of its class.
    first_omega: float | None
    sparsity: float
    calibrate: bool


def _measure(options: BagsOptions, setup: Setup) -> Settings:
    framing = setup.framing(options, setup.schema.rate)
    head: dict[str, Any] = {"exclusive": options.exclusive, "switch_cost": options.switch_cost}
    if options.pooling == "chain":
        frames = usual_bag_seconds(setup.corpus) * setup.schema.rate / framing.stride
        omega = math.log(max(frames / _TIPPING_FRAMES, 2)) if options.omega is None else options.omega
        head |= {"rule": options.rule, "omega": omega}
    head = {} if options.pooling == "attention" else head
    return Settings(
        framing, options.pooling != "chain", head, options.first_omega, options.sparsity, options.calibrate
    )


def _labels(label: Label, names: Sequence[str]) -> dict[str, Array]:
    """A proportion holds for each activity that the label names."""
    flags, share = flags_of(label, names), np.nan if label.proportion is None else label.proportion
    return {"labels": flags, "proportions": np.where(flags, share, np.nan).astype(np.float32)}


class Bags(Examples):
    def __init__(self, settings: Settings, schema: Schema, corpus: Corpus, supervision: str) -> None:
        super().__init__(corpus, schema, settings.framing, bags_of(corpus))
        self.full = supervision == "full"

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        (recording, first, last, label), names, speed = example, self.schema.labels, self.speed(rng)
        frames = max(1, round((last - first) / speed / self.stride))
        drawn = self.signal(recording, first, frames, speed, rng) | _labels(label, names)
        if self.full:
            times = recording.times[first] + speed * self.stride / self.schema.rate * (
                np.arange(frames) + 0.5
            )
            truth = (self.corpus.truth or {}).get(recording.name, [])
            drawn["frames"] = np.stack([covered(truth, name, times) for name in names], 1)
        return drawn


class BagsPredictor(NeuralPredictor):
    slopes: Tensor | None  #: The factor on each activity's log-odds, if it is calibrated.
    bags = staticmethod(bags_with_data)

    def __init__(self, settings: Settings, schema: Schema, module: BagsModule) -> None:
        super().__init__(settings, schema, module)
        self.register_buffer("slopes", torch.ones(len(schema.labels)) if settings.calibrate else None)

    def bag_logits(self, prediction: Prediction, bags: Sequence[Example]) -> Array:
        assert prediction.scores is not None
        batch, head = (
            collate([{"x": prediction.scores[bag_frames(bag, self.stride)].double()} for bag in bags]),
            self.head,
        )
        positive = torch.ones(len(bags), len(self.schema.labels), dtype=torch.long)
        yes, no = (
            head.score_labels(batch["x"], labels, batch["lengths"]) for labels in (positive, 1 - positive)
        )
        return (yes - no).numpy()

    @torch.no_grad()
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        head, names = self.head, self.schema.labels
        scores = self.encoded(recording, lambda frames: head.scores(frames.values))
        missing, chances = scores[:, 0].isnan(), np.empty((len(scores), len(names)), np.float32)
        scores[missing] = UNSEEN
        for low, first, last, high in pieces(
            len(scores), _DECODED_AT_ONCE, _MARGIN, f"Decoding {recording.name}"
        ):
            piece = head.frame_probabilities(scores[None, low:high])[0, first - low : last - low]
            chances[first:last] = piece if self.slopes is None else tempered(piece, self.slopes)
        for bag in bags_with_data(recording, labels):
            frames = bag_frames(bag, self.stride)
            batch = collate([{"x": scores[frames], **_labels(bag.target, names)}])
            chances[frames] = given_labels(head, batch["x"], batch["lengths"], batch)[0]
        chances[missing.numpy()] = np.nan
        return over_one_half(
            Prediction(recording, names, self.frame_times(recording), self.step, chances, scores=scores)
        )


def _build(settings: Settings, schema: Schema, make_network: MakeNetwork, **options: Any) -> BagsPredictor:
    encoder, features, _ = make_encoder(settings.framing, len(schema.channels), make_network)
    head = (AttentionBagHead if settings.attention else BagHead)(
        features, len(schema.labels), **settings.head
    )
    module = BagsModule(
        encoder, head, first_omega=settings.first_omega, sparsity=settings.sparsity, **options
    )
    return BagsPredictor(settings, schema, module)


def _checks(predictor: BagsPredictor, bags: Sequence[Example], seed: int) -> Iterator[Check]:
    """Every frame is taken to have its bag's label."""
    rng, stride = np.random.default_rng(seed), predictor.stride
    for part, own in sample_stretches(bags, _STRETCH * stride, MOST_FRAMES // _STRETCH, rng):
        probabilities = predictor.predict(part).probabilities
        for bag in own:
            chances = probabilities[bag_frames(bag, stride)]
            yield Check(chances, np.tile(flags_of(bag.target, predictor.schema.labels), (len(chances), 1)))


def _fit(predictor: BagsPredictor, corpus: Corpus, training: Training) -> None:
    make = partial(Bags, predictor.settings, predictor.schema, supervision=predictor.module.supervision)
    data, held = training.datasets(make, corpus)
    training.run(predictor, data, held)
    bags = [bag for bag in data.examples if bag.target.proportion is None]
    if predictor.settings.calibrate and bags:
        predictor.slopes = fit_slopes(_checks(predictor, bags, training.seed))


def _ignored(options: BagsOptions, corpus: Corpus, supervision: str) -> dict[str, str]:
    if options.pooling != "chain":
        of_the_chain = ("switch_cost", "exclusive") if options.pooling == "attention" else ()
        return dict.fromkeys(
            ("omega", "first_omega", "sparsity", "rule", *of_the_chain), "under attention pooling"
        )
    if supervision != "weak":
        return dict.fromkeys(("first_omega", "sparsity"), f"under supervision={supervision}")
    return (
        {} if options.rule == "softmax" else dict.fromkeys(("omega", "first_omega"), "under this model.rule")
    )


# Bags cannot tell an activity from what comes with it, so the encoder sees less than usual.
_USUAL = {"levels": 4, "epochs": 24, "batch_frames": 1500}
BAGS = Recipe(
    ("bags",), Settings, _build, _fit, score, _measure, Bags, usual=lambda _: _USUAL, ignored=_ignored
)
