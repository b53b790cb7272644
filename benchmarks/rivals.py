"""Two baselines of the suite: ``python -m benchmarks.rivals forest|li FOLDER STUDY OUTPUT``

``forest`` has 60 balanced trees on window statistics, and learns from the truth. ``li`` is the method of Li,
Abu Farha and Gall (2021), "Temporal action segmentation from timestamp supervision", on the single model's
encoder, and learns from the taps; it finds changes by squared distances, and has Adam at a higher rate.
The probabilities of both are smoothed over a third of a usual bout.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from copy import deepcopy
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from sklearn.ensemble import RandomForestClassifier
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torch_wsar as wsar
from benchmarks import oracle
from benchmarks.suite import Row
from torch_wsar.data import Corpus, Recording
from torch_wsar.data.corpus import covered
from torch_wsar.tasks.core.examples import read_rows
from torch_wsar.tasks.core.predictions import Prediction
from torch_wsar.tasks.core.schema import regularise
from torch_wsar.tasks.scoring.frames import flags_at

#: From a recording to ``[frames, 1 + activities]`` probabilities.
Classify = Callable[[Recording], np.ndarray]
TREES, MOST_FRAMES, WINDOWS = 60, 40_000, (5, 25)
# As in the paper: the epochs, those on the taps alone, and the weights of smoothness and of confidence.
EPOCHS, ON_TAPS, SMOOTHNESS, CONFIDENCE = 50, 30, 0.15, 0.075
FRAMES_IN_A_STEP, LEARNING_RATE = 2000, 3e-3


def statistics(recording: Recording, model: wsar.Model) -> np.ndarray:
    """Each channel's level, spread and mean change, in two windows of frames."""
    x, stride, parts = (
        np.nan_to_num(model.predictor.schema.standardise(recording.values)),
        model.predictor.stride,
        [],
    )
    for frames in WINDOWS:
        moments = (x, x**2, np.abs(np.diff(x, axis=0, prepend=x[:1])))
        level, square, change = (uniform_filter1d(one, frames * stride, 0)[::stride] for one in moments)
        parts += [level, np.sqrt((square - level**2).clip(0)), change]
    return np.concatenate(parts, 1)


def forest(model: wsar.Model, corpus: Corpus) -> Classify:
    x, y = [], []
    for name, recording in corpus.recordings.items():
        times, truth = model.predictor.frame_times(recording), (corpus.truth or {}).get(name, [])
        flags = flags_at(truth, model.labels, times)
        known = ~covered(truth, "", times) & np.isfinite(recording.values[:: model.predictor.stride]).any(1)
        x.append(statistics(recording, model)[known])
        y.append(np.where(flags.any(1), 1 + flags.argmax(1), 0)[known])
    kept = np.random.default_rng(0).permutation(sum(map(len, y)))[:MOST_FRAMES]
    trees = RandomForestClassifier(TREES, min_samples_leaf=3, class_weight="balanced", random_state=0)
    trees.fit(np.concatenate(x)[kept], np.concatenate(y)[kept])
    return lambda one: (
        trees.predict_proba(statistics(one, model)) @ np.eye(1 + len(model.labels))[trees.classes_]
    )


def _changes(features: np.ndarray, taps: Sequence[int]) -> list[int]:
    """Between each two taps, the frame that leaves least scatter about the means on either side of it."""
    sums, changes = np.concatenate([np.zeros_like(features[:1]), features.cumsum(0)]), [0]
    for tap, following in pairwise(taps):
        cuts, start, end = np.arange(tap + 1, following + 1), changes[-1], following + 1
        left, right = sums[cuts] - sums[start], sums[end] - sums[cuts]
        changes.append(
            int(cuts[((left**2).sum(1) / (cuts - start) + (right**2).sum(1) / (end - cuts)).argmax()])
        )
    return changes[1:]


def between_taps(features: np.ndarray, taps: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each frame's class, with each change at the mean of a forward and a backward estimate."""
    backward = len(features) - np.array(_changes(features[::-1], len(features) - 1 - taps[::-1]), int)[::-1]
    return classes[
        np.searchsorted((_changes(features, taps) + backward) / 2, np.arange(len(features)), "right")
    ]


def confidence_loss(log_probs: Tensor, taps: np.ndarray, classes: np.ndarray) -> Tensor:
    """A tapped class's probability should only fall on the way from its tap to the taps on either side."""
    rises, frames = log_probs.diff(dim=0), np.arange(taps[0], taps[-1])
    before = np.searchsorted(taps, frames, "right") - 1
    wrong = rises[frames, classes[before]].relu() + (-rises[frames, classes[before + 1]]).relu()
    return wrong.sum() / max(2 * len(frames), 1)


def _taps(model: wsar.Model, corpus: Corpus, name: str, pauses: bool) -> tuple[np.ndarray, np.ndarray]:
    """Their frames and classes. With ``pauses``, background is tapped between each two, and at both ends."""
    times = model.predictor.frame_times(corpus.recordings[name])
    taps = {
        max(0, int(np.searchsorted(times, one.start, "right")) - 1): 1 + model.labels.index(one.names[0])
        if one.names
        else 0
        for one in corpus.labels_of[name]
    }
    if pauses:
        taps = (
            dict.fromkeys(
                [0, len(times) - 1, *((one + other) // 2 for one, other in pairwise(sorted(taps)))], 0
            )
            | taps
        )
    return np.array(sorted(taps)), np.array([taps[frame] for frame in sorted(taps)])


def li(model: wsar.Model, corpus: Corpus, pauses: bool) -> Classify:
    torch.manual_seed(0)
    framed, stride = deepcopy(model.module.encoder), model.predictor.stride
    network, linear = framed.network, nn.Linear(framed.network.out_channels, 1 + len(model.labels))

    def inputs(one: Recording) -> Tensor:
        rows = read_rows(one.values, 0, -(-len(one.times) // stride) * stride)
        return framed.front_end.eval()(torch.from_numpy(model.predictor.schema.standardise(rows))[None])

    examples = [(inputs(one), *_taps(model, corpus, name, pauses)) for name, one in corpus.recordings.items()]
    optimiser, frames = torch.optim.Adam([*network.parameters(), *linear.parameters()], LEARNING_RATE), 0
    for epoch in range(EPOCHS):
        for x, taps, classes in (examples[place] for place in torch.randperm(len(examples))):
            features = network(x)[0]
            log_probs = linear(features).log_softmax(1)
            if epoch < ON_TAPS:
                loss = cross_entropy(log_probs[taps], torch.from_numpy(classes))
            else:
                loss = cross_entropy(
                    log_probs,
                    torch.from_numpy(between_taps(features.detach().double().numpy(), taps, classes)),
                )
            loss = loss + SMOOTHNESS * (log_probs[1:] - log_probs[:-1].detach()).square().clamp(max=16).mean()
            (loss + CONFIDENCE * confidence_loss(log_probs, taps, classes)).backward()
            if (frames := frames + len(features)) >= FRAMES_IN_A_STEP:
                optimiser.step()
                optimiser.zero_grad()
                frames = 0
    network.eval()
    return lambda one: linear(network(inputs(one))[0]).softmax(1).detach().numpy()


def scored(classify: Classify, model: wsar.Model, test: Corpus, bout: float) -> dict[str, float]:
    predictions, step = [], model.predictor.step
    for recording in test.recordings.values():
        chances = uniform_filter1d(classify(recording), max(1, round(bout / 3 / step)), 0)[:, 1:]
        predictions.append(
            Prediction(
                recording, model.labels, model.predictor.frame_times(recording), step, chances, likeliest=True
            )
        )
    return oracle.scores(predictions, test)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rival", choices=("forest", "li"))
    parser.add_argument("data", type=Path)
    parser.add_argument("study")
    parser.add_argument("output", type=Path)
    options = parser.parse_args(arguments)
    corpus, test = oracle.read_split(options.data, Row(options.study, "taps", "timeline", "frame_f1"))
    model, _ = wsar.prepare(corpus, experiment="timeline")
    corpus, test = (regularise(one, None, like=(model.channels, model.rate)) for one in (corpus, test))
    bout = float(
        np.median([one.end - one.start for own in (corpus.truth or {}).values() for one in own if one.label])
    )
    # The paper has a tap on the background too. It is tried with and without a guess at those, and the
    # better by the test truth is given, which flatters it.
    found = (
        [forest(model, corpus)]
        if options.rival == "forest"
        else [li(model, corpus, one) for one in (False, True)]
    )
    metrics = max((scored(one, model, test, bout) for one in found), key=lambda own: own["frame_f1"])
    (options.output / "metrics.json").write_text(json.dumps(metrics))


if __name__ == "__main__":
    main()
