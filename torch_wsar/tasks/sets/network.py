"""Learn exercises, where their sets lie and how many repetitions each has, from set labels."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torch_wsar.arrays import Array, runs
from torch_wsar.data import Corpus, Label, Recording, Span
from torch_wsar.data.corpus import covered
from torch_wsar.fit import AdaptedCycle, adapt_cycle
from torch_wsar.lightning.learner import Batch, log
from torch_wsar.lightning.sets import SetsModule, frame_verdicts
from torch_wsar.nn import CyclicMixture, FrameFeatures, Repeats
from torch_wsar.shipped import shipped_defaults
from torch_wsar.tasks.core.hosting import on_host
from torch_wsar.tasks.core.neural import NeuralTask, pieces, with_defaults
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.roles import Curves, Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.core.scoring import MetricUpdate
from torch_wsar.tasks.sets.excerpts import draw_excerpt
from torch_wsar.tasks.sets.scoring import set_evidence, workout_evidence

_DEFAULT = shipped_defaults("model/sets")
# The recording's own cycle has twice the states, at twice the frame rate.
_FINER = 2
_LONGEST_REPETITION = 12.0
# The transitions start from a repetition of this many frames in each state.
_FRAMES_PER_STATE = 4.0
# The network's log-odds of "in a set" guide the recording's own cycle with this weight, up to this size.
_GUIDANCE, _MOST_GUIDANCE = 0.3, 4.0
# Both models' log-probabilities of a count are too sure, so their votes are tempered.
_NETWORK_VOTE, _CYCLE_VOTE = 0.5, 0.25


class _Set(NamedTuple):
    label: int
    repetitions: int
    phases: Array  #: At each fine frame, the state of the recording's own cycle, or -1 at rest.


class SetsTask(NeuralTask, SetsModule):
    """A :class:`SetsModule` that finds its own ``phases``.

    A cycle fitted to each recording alone (:func:`adapt_cycle`) has two jobs. In training it
    suggests where the set lies, and gives the count if the labels do not. In prediction it is
    fitted again, guided by the network, and the two vote on the count.

    Args:
        states: In the network's cycle. A repetition lasts at least this many frames.
        use_repetitions: Whether to learn from the labels' counts where they have them.
        crop: Frames in a training excerpt, which makes a batch more varied; None for whole recordings.
        workout: Whether a recording can hold several sets. By default it can if it is more than
            twice as long as any in training.
    """

    kinds = ("sets",)
    why_impossible = "they have more repetitions than fit in their frames (raise model.frame_rate)"

    def __init__(
        self,
        schema: Schema,
        states: int = _DEFAULT["states"],
        use_repetitions: bool = _DEFAULT["use_repetitions"],
        workout: bool | None = _DEFAULT["workout"],
        crop: int | None = _DEFAULT["crop"],
        **neural: Any,
    ) -> None:
        def make_head(features: int, frame_seconds: float) -> CyclicMixture:
            return CyclicMixture(features, len(schema.labels), states, _FRAMES_PER_STATE * states)

        super().__init__(schema, make_head=make_head, **with_defaults(neural, _DEFAULT))
        self.use_repetitions, self.workout, self.crop = use_repetitions, workout, crop
        self.fine = max(1, self.stride // _FINER)

    @classmethod
    def measure(cls, corpus: Corpus, schema: Schema, options: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "longest": max(len(recording.times) for recording in corpus.recordings.values()) / schema.rate
        }

    def _adapt(self, values: Array, activity: Tensor | None, repetitions: int | None) -> AdaptedCycle | None:
        """The cycle of these rows, or None if they are too few. ``activity`` is at the network's frames."""
        channels = values.shape[1]
        frames = FrameFeatures(channels, self.fine)(torch.from_numpy(self.schema.standardise(values))[None])
        x = frames[0, :, :channels]  # Each channel's mean.
        states = _FINER * self.head.states
        if len(x) < 2 * states:
            return None
        if activity is not None:
            activity = activity[torch.arange(len(x)) * self.fine // self.stride]
        return adapt_cycle(
            x,
            states,
            longest=_LONGEST_REPETITION * self.schema.rate / self.fine,
            activity=activity,
            repetitions=repetitions,
        )

    def examples(self, corpus: Corpus) -> list[Example]:
        examples = []
        for label in tqdm(corpus.labels, "Finding cycles", delay=2, mininterval=1, leave=False):
            recording = corpus.recordings[label.recording]
            count = label.repetitions if self.use_repetitions else None
            inside = None
            if self.supervision != "weak":
                truth = (corpus.truth or {}).get(label.recording)
                mask = (
                    covered(truth, label.names[0], self.frame_times(recording))
                    if truth
                    else np.ones(len(self.frame_times(recording)), bool)
                )
                inside = torch.from_numpy(np.where(mask, 20.0, -20.0))
            cycle = self._adapt(recording.values, inside, count)
            if cycle is None:
                log.warning("Recording %r is too short to hold a repetition, and is skipped.", recording.name)
                continue
            count = len(cycle.repeats().repetitions) if count is None else count
            phases = cycle.phases(count)
            if phases.max() < 0:
                log.warning(
                    "Recording %r is too short for %d repetitions; its count is not used.",
                    recording.name,
                    count,
                )
                count, phases = -1, cycle.phases()
            target = _Set(self.schema.labels.index(label.names[0]), count, phases.numpy())
            examples.append(Example(recording, 0, len(recording.times), target))
        return examples

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Array]:
        speed, target, first, last = self.augment.speed(rng), example.target, 0, example.last
        size, count = round(speed * (self.crop or 0) * self.stride / self.fine), target.repetitions
        if rng is not None and 0 < size < len(target.phases):
            first, last, count = draw_excerpt(target.phases, _FINER * self.head.states, size, rng)
            first, last = first * self.fine, last * self.fine
        frames = max(1, int((last - first) / speed / self.stride))
        fine = (
            ((first + speed * self.stride * (np.arange(frames) + 0.5)) // self.fine)
            .astype(int)
            .clip(max=len(target.phases) - 1)
        )
        labels = {
            "label": np.array(target.label),
            "repetitions": np.array(count),
            "phases": target.phases[fine],
        }
        return self.signal(example.recording, first, frames, speed, rng) | labels

    def _module_batch(self, drawn: Batch) -> dict[str, Any]:
        batch = {"labels" if key == "label" else key: value for key, value in drawn.items()}
        if "phases" in batch:
            batch["phases"] = batch["phases"] // _FINER  # Rest stays -1.
        return batch

    def frames_in(self, example: Example) -> float:
        return min(super().frames_in(example), self.crop or np.inf)

    def _count(
        self, recording: Recording, first: int, scores: Tensor, label: int, known: int | None
    ) -> tuple[Repeats, dict[int, float]]:
        """The set in the frames from ``first`` on, in rows of the recording, and the count's distribution."""
        verdicts = frame_verdicts(scores, self.activities)
        rows = slice(first * self.stride, (first + len(scores)) * self.stride)
        activity = _GUIDANCE * (verdicts[:, :-1].logsumexp(1) - verdicts[:, -1]).clamp(
            -_MOST_GUIDANCE, _MOST_GUIDANCE
        )
        cycle, labels = self._adapt(recording.values[rows], activity, known), torch.tensor([label])
        repeats = self.head.repeats(self.head.structure(scores[None], labels).best_path())[0]
        size = self.stride
        chances = {len(repeats.repetitions): 1.0}
        if cycle is not None:
            most = max(len(repeats.repetitions), len(cycle.repeats().repetitions)) + 4
            network = self.head.repetition_log_probs(scores[None], labels, most)[0]
            votes = _NETWORK_VOTE * network + _CYCLE_VOTE * cycle.repetition_log_probs(most)
            chances = {n: round(p, 4) for n, p in enumerate(votes[:-1].softmax(0).tolist()) if p >= 1e-3}
            count = int(votes[:-1].argmax()) if known is None else known
            repeats, size = cycle.repeats(count), self.fine
            if len(repeats.repetitions) != count:
                raise ValueError(f"Recording {recording.name!r} is too short to hold {count} repetitions.")
        start, end, *laps = (
            rows.start + size * np.array([*repeats[:2], *np.ravel(repeats.repetitions)], int)
        ).tolist()
        found = Repeats(start, end, list(zip(laps[::2], laps[1::2], strict=True)))
        return found, chances if known is None else {known: 1.0}

    def _find_sets(self, scores: Tensor, name: str) -> list[tuple[int, int, int]]:
        """Each set of a workout as its class and a range of frames, with some of the rest around it."""
        path, margin = np.empty(len(scores), int), round(5 / self.frame_seconds)
        for low, first, last, high in pieces(len(scores), 50_000, 2000, f"Decoding {name}"):
            (best,) = self.head.workout(scores[None, low:high]).best_path()
            path[first:last] = best[first - low : last - low]
        found = runs(path < scores.shape[1] - 1)
        middles = [0, *((found[1:, 0] + found[:-1, 1]) // 2).tolist(), len(path)]
        return [
            (path[a] // self.head.states, max(middles[i], a - margin), min(middles[i + 1], b + margin))
            for i, (a, b) in enumerate(found.tolist())
        ]

    def _predict(self, recording: Recording, given: Label | None, workout: bool) -> Prediction:
        scores, observed = self.score_recording(recording, self.head.scores)
        scores[~observed, :-1] = scores[~observed, -1:] - 1
        chances = np.zeros((len(scores), self.head.classes), np.float32)
        prediction = Prediction(
            recording, self.schema.labels, self.frame_times(recording), self.frame_seconds, chances
        )

        def span(first: int, last: int) -> tuple[float, float]:
            end = recording.times[min(last, len(recording.times)) - 1] + 1 / self.schema.rate
            return float(recording.times[first]), float(end)

        for label, first, last in (
            self._find_sets(scores, recording.name) if workout else [(-1, 0, len(scores))]
        ):
            own = scores[first:last]
            if given or label < 0:
                label = (
                    self.schema.labels.index(given.names[0])
                    if given
                    else int(self.head.class_scores(own[None]).argmax())
                )
            repeats, counts = self._count(recording, first, own, label, given.repetitions if given else None)
            if workout and not repeats.repetitions:
                continue
            inside = slice(repeats.start // self.stride, -(-repeats.end // self.stride))
            # The frames' mean verdict: the likelihood of a whole set is too sure to be of use.
            belief = frame_verdicts(scores[inside], self.activities)[:, :-1].softmax(1).mean(0).numpy()
            chances[inside] = np.eye(len(belief))[label] if given else belief
            name, confidence = self.schema.labels[label], float(chances[inside.start, label])
            prediction.segments.append(
                Segment(*span(*repeats[:2]), name, confidence, len(repeats.repetitions), counts)
            )
            prediction.repetitions += [Span(*span(*lap), name) for lap in repeats.repetitions]
        chances[~observed] = np.nan
        return prediction

    @on_host
    def predict(self, recording: Recording, labels: Sequence[Label] = ()) -> Prediction:
        long = len(recording.times) / self.schema.rate > 2 * self.schema.settings["longest"]
        return self._predict(
            recording,
            labels[0] if labels else None,
            not labels and (long if self.workout is None else self.workout),
        )

    @on_host
    def evidence(self, corpus: Corpus, predictions: Sequence[Prediction]) -> Iterator[MetricUpdate]:
        yield from set_evidence(corpus, predictions)
        if corpus.truth:
            yield from workout_evidence(corpus, partial(self._predict, given=None, workout=True))

    @on_host
    def learned(self) -> list[Curves]:
        seconds = (self.frame_seconds / self.head.advance_logits.sigmoid()).tolist()
        lines = {
            label: (range(1, len(own) + 1), own)
            for label, own in zip(self.schema.labels, seconds, strict=True)
        }
        return [Curves("Mean seconds in each state of the cycle", "state", dict(lines))]
