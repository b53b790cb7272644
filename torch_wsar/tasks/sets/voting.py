"""Predictions of stored voting counters, which are no longer trained.

A cycle is fitted to each recording alone, guided by the network, and the two vote on the count.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.arrays import Array, pieces, runs
from torch_wsar.data import Label, Recording, Span
from torch_wsar.fit import AdaptedCycle, adapt_cycle
from torch_wsar.lightning.sets import SetsModule, frame_verdicts
from torch_wsar.nn import CyclicMixture, FrameFeatures, Repeats
from torch_wsar.tasks.core.framing import Framing, MakeNetwork, make_encoder
from torch_wsar.tasks.core.predictions import Prediction, Segment
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.recipe import Recipe
from torch_wsar.tasks.sets.predictor import SetsPredictor

# The recording's own cycle has twice the states, at twice the frame rate.
_FINER = 2
_LONGEST_REPETITION = 12.0
# The network's log-odds of "in a set" guide the recording's own cycle with this weight, up to this size.
_GUIDANCE, _MOST_GUIDANCE = 0.3, 4.0
# Both models' log-probabilities of a count are too sure, so their votes are tempered.
_NETWORK_VOTE, _CYCLE_VOTE = 0.5, 0.25


@dataclass(frozen=True)
class Settings:
    """As the counter's."""

    framing: Framing
    states: int
    workout: bool | None
    workout_from: float


class VotingCounter(SetsPredictor):
    @property
    def fine(self) -> int:
        return max(1, self.stride // _FINER)

    def _adapt(self, values: Array, activity: Tensor, repetitions: int | None) -> AdaptedCycle | None:
        """The cycle of these rows, or None if they are too few. ``activity`` is at the network's frames."""
        channels, states = values.shape[1], _FINER * self.settings.states
        frames = FrameFeatures(channels, self.fine)(torch.from_numpy(self.schema.standardise(values))[None])
        x = frames[0, :, :channels]  # Each channel's mean.
        if len(x) < 2 * states:
            return None
        activity, longest = (
            activity[torch.arange(len(x)) * self.fine // self.stride],
            _LONGEST_REPETITION * self.schema.rate / self.fine,
        )
        return adapt_cycle(x, states, longest=longest, activity=activity, repetitions=repetitions)

    def _count(
        self, recording: Recording, first: int, scores: Tensor, label: int, known: int | None
    ) -> tuple[Repeats, dict[int, float]]:
        """The set in the frames from ``first`` on, in rows of the recording, and the count's distribution."""
        verdicts = frame_verdicts(scores, len(self.schema.labels))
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
        path, margin = np.empty(len(scores), int), round(5 / self.step)
        for low, first, last, high in pieces(len(scores), 50_000, 2000, f"Decoding {name}"):
            (best,) = self.head.workout(scores[None, low:high]).best_path()
            path[first:last] = best[first - low : last - low]
        found = runs(path < scores.shape[1] - 1)
        middles = [0, *((found[1:, 0] + found[:-1, 1]) // 2).tolist(), len(path)]
        return [
            (path[a] // self.head.states, max(middles[i], a - margin), min(middles[i + 1], b + margin))
            for i, (a, b) in enumerate(found.tolist())
        ]

    def decode(self, recording: Recording, given: Label | None, workout: bool) -> Prediction:
        scores = self.encoded(recording, lambda frames: self.head.scores(frames.values))
        observed = ~scores[:, 0].isnan().numpy()
        scores[~observed] = torch.nn.functional.pad(-torch.ones(scores.shape[1] - 1), (0, 1))  # Rest.
        chances = np.zeros((len(scores), self.head.classes), np.float32)
        prediction = Prediction(
            recording, self.schema.labels, self.frame_times(recording), self.step, chances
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
            belief = (
                frame_verdicts(scores[inside], len(self.schema.labels))[:, :-1].softmax(1).mean(0).numpy()
            )
            chances[inside] = np.eye(len(belief))[label] if given else belief
            name, confidence = self.schema.labels[label], float(chances[inside.start, label])
            prediction.segments.append(
                Segment(*span(*repeats[:2]), name, confidence, len(repeats.repetitions), counts)
            )
            prediction.repetitions += [Span(*span(*lap), name) for lap in repeats.repetitions]
        chances[~observed] = np.nan
        return prediction


def _build(settings: Settings, schema: Schema, make_network: MakeNetwork, **options: Any) -> VotingCounter:
    encoder, features, _ = make_encoder(settings.framing, len(schema.channels), make_network)
    head = CyclicMixture(features, len(schema.labels), settings.states)
    return VotingCounter(settings, schema, SetsModule(encoder, head, **options))


VOTING = Recipe(("sets",), Settings, _build)
