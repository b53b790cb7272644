"""A corpus as the examples of a ``TimelineModule``."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch

from torch_wsar.data import Corpus
from torch_wsar.data.signals.windows import sensor_columns
from torch_wsar.lightning import Augmentation
from torch_wsar.tasks.core.examples import Example, Examples, read_rows
from torch_wsar.tasks.core.framing import Framing
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline.given import Given, no_labels
from torch_wsar.tasks.timeline.measuring import Settings
from torch_wsar.tasks.timeline.windows import at_face_value, find_windows, frames_of

# An epoch has this many steps for the root of the number of frames, within these bounds.
_STEPS_PER_ROOT, _FEWEST_STEPS, _MOST_STEPS = 0.45, 40, 400
# The windows of an epoch are encoded and aligned about this many frames at a time.
_BATCH_FRAMES = 8000


def augmentation_of(framing: Framing, schema: Schema) -> Augmentation:
    """Where there are logarithms, the front end scales and shifts the signal itself."""
    amounts: Any = {key: value for key, value in framing.augment.items() if key != "noise"}
    amounts |= {"gain": 0.0, "offset": 0.0} if framing.logarithms else {}
    amounts["mirror"] = [schema.channels.index(channel) for channel in amounts["mirror"]]
    return Augmentation(
        **amounts, sensors=sensor_columns(tuple(schema.channels)), mean=schema.mean, std=schema.std
    )


class Windows(Examples):
    """Whole bags, logs, or long stretches. The module cuts and augments its own crops, unless end to end."""

    def __init__(self, settings: Settings, schema: Schema, corpus: Corpus, supervision: str) -> None:
        super().__init__(corpus, schema, settings.framing, [])
        self.settings, self.supervision = settings, supervision
        self.relabel(corpus)
        frames = sum(map(self.frames_in, self.examples))
        self.steps = int(np.clip(_STEPS_PER_ROOT * np.sqrt(frames), _FEWEST_STEPS, _MOST_STEPS))

    def relabel(self, corpus: Corpus) -> None:
        names, settings, full, self.examples = (
            self.schema.labels,
            self.settings,
            self.supervision == "full",
            [],
        )
        for recording, labels in corpus.with_labels():
            given = Given(recording, labels, names, self.stride, settings.kinds)
            windows = find_windows(given, dict.fromkeys(names, settings.reach))
            if self.supervision == "weak":
                self.examples += windows
            elif labels:
                spans = (
                    (corpus.truth or {}).get(recording.name, [])
                    if full
                    else given.at_their_word(settings.naive_bouts)
                )
                self.examples += [at_face_value(one, given, spans, full) for one in windows]
        #: Those of any example. Each gets all of them, so that any can share a batch.
        self.keys = {key for example in self.examples for key in example.target}

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        frames, labels = frames_of((example.first, example.last), self.stride), example.target
        x: Any = self.schema.standardise(
            read_rows(example.recording.values, example.first, frames * self.stride)
        )
        if rng is not None and self.settings.end_to_end:
            generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
            x = augmentation_of(self.framing, self.schema)(torch.from_numpy(x), generator)
        nothing = no_labels(len(self.schema.labels), self.settings.kinds, frames)
        told = {
            flag: key in labels
            for key, flag in (("log", "logged"), ("reports", "reported"))
            if key in self.keys
        }
        return {"x": x, **{key: nothing[key] for key in nothing if key in self.keys}, **labels, **told}

    def epoch_batches(self, seed: int, epoch: int) -> list[list[int]] | None:
        """A random choice of as many windows as the module remembers. Those in a batch are alike."""
        if self.settings.end_to_end:
            return None
        order = np.random.default_rng([seed, epoch]).permutation(len(self))
        frames = [frames_of((one.first, one.last), self.stride) for one in self.examples]
        enough = np.searchsorted(
            np.cumsum([self.frames_in(self.examples[i]) for i in order]), self.settings.method["memory"]
        )
        alike = defaultdict(list)
        for i in sorted(order[: 1 + enough].tolist()):
            labels = self.examples[i].target
            tapped = np.isfinite(labels.get("log_times", 0)).all()
            alike[tuple(labels), tapped, round(2 * np.log2(frames[i] * self.stride))].append(i)
        sized = ((places, max(1, _BATCH_FRAMES // frames[places[0]])) for places in alike.values())
        return [places[i : i + size] for places, size in sized for i in range(0, len(places), size)]
