"""Train a timeline's encoder on short crops, against targets that are refreshed each epoch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.lightning import teaching
from torch_wsar.lightning.batches import collate, fit_for
from torch_wsar.lightning.encoding import Frames
from torch_wsar.lightning.learner import Batch
from torch_wsar.lightning.timeline import TimelineModule, Track
from torch_wsar.nn import TimelineHead, TimelineLabels
from torch_wsar.tasks.clocks.task import ClockedTask
from torch_wsar.tasks.core.roles import Example
from torch_wsar.tasks.core.schema import Schema
from torch_wsar.tasks.timeline import forgetting, lifting, logs, lone_logs
from torch_wsar.tasks.timeline.averaging import MeanWeights, weights_of
from torch_wsar.tasks.timeline.given import frame_middles, no_labels
from torch_wsar.tasks.timeline.lessons import Lessons
from torch_wsar.tasks.timeline.refreshing import Seen, from_hints, from_posteriors, hints_of
from torch_wsar.tasks.timeline.rhythm import rhythm_scores
from torch_wsar.tasks.timeline.steadiness import Look, look_of
from torch_wsar.tasks.timeline.suspects import Suspects, set_aside
from torch_wsar.tasks.timeline.windows import flags_at_face_value, frames_of

# An epoch has this many steps for the root of the number of frames, within these bounds.
_STEPS_PER_ROOT, _FEWEST_STEPS, _MOST_STEPS = 0.7, 50, 400
# An epoch refreshes a random choice of windows, up to about this many frames and this many windows.
_MOST_FRAMES, _MOST_WINDOWS = 150_000, 800


class CropTraining(ClockedTask, TimelineModule):
    """Each epoch begins by working out the targets over whole windows of labels, and
    by an EM step for the durations and the reporters. The encoder then learns those targets.
    """

    draws_in_workers = False
    too_early = teaching.HINTED

    def __init__(self, schema: Schema, crop: int, steady: bool, miss: bool, **neural: Any) -> None:
        super().__init__(schema, rate=schema.rate, **neural)
        self.crop, self.steady, self.miss = crop, steady, miss
        #: By the head's index, once it is known: the share of occurrences that bags seem to leave out.
        self.left_out: dict[int, float] = {}
        self._windows: Sequence[Example] = ()
        self._lessons: Lessons | None = None
        self._hinted, self._anchored = True, True
        self._hints: dict[tuple[int, int], Tensor] = {}
        self._rhythms: dict[str, Tensor] = {}
        self._suspects, self._mean = Suspects(schema), MeanWeights()

    def frames_in(self, example: Example) -> float:
        return min(super().frames_in(example), self.crop)

    def usual_steps(self, examples: Sequence[Example]) -> int:
        frames = sum(example.last - example.first for example in examples) / self.stride
        return int(np.clip(_STEPS_PER_ROOT * math.sqrt(frames), _FEWEST_STEPS, _MOST_STEPS))

    def begin(self, examples: Sequence[Example]) -> None:
        super().begin(examples)
        self._start_over(examples)

    def end(self) -> None:
        super().end()
        self._start_over(())

    def _start_over(self, windows: Sequence[Example]) -> None:
        self._windows, self._lessons, self._mean = windows, None, MeanWeights()
        self._hints, self._rhythms, self._suspects = {}, {}, Suspects(self.schema)
        self._anchored = not all(self._is_lone_log(window) for window in windows)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Within an epoch, the parameters that its targets came from are gone."""
        super().on_save_checkpoint(checkpoint)
        checkpoint["mean_weights"] = self._mean.state()
        if self._lessons is not None and not self.trainer.is_last_batch:
            checkpoint["lessons"] = {
                "taught": [torch.from_numpy(one) for one in self._lessons.taught],
                "odds": torch.from_numpy(self._lessons.odds),
                "hinted": self._hinted,
            }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._mean = MeanWeights(**checkpoint.get("mean_weights", {}))
        if "lessons" in checkpoint and self._windows:
            stored, windows = checkpoint["lessons"], self._chosen_windows(checkpoint["epoch"])
            self._lessons = Lessons(
                windows, [one.numpy() for one in stored["taught"]], stored["odds"].numpy()
            )
            self._hinted = stored["hinted"]

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"left_out": dict(self.left_out)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.left_out = dict(state.get("left_out", {}))  # Older checkpoints lack it.

    def _whole(self, example: Example) -> dict[str, Any]:
        """A window with its labels, as an example of the module's batch."""
        frames = frames_of((example.first, example.last), self.stride)
        drawn = self.signal(example.recording, example.first, frames, 1.0, None)
        if self.supervision == "weak":
            return drawn | example.target.labels
        times = frame_middles(example.recording, example.first, frames, self.stride)
        key = "frames" if self.supervision == "full" else "known"
        return drawn | {key: flags_at_face_value(example, self.schema.labels, times)}

    def draw(self, example: Example, rng: np.random.Generator | None) -> dict[str, Any]:
        """In training, a crop of any window, with rare classes drawn more often; otherwise this window."""
        if rng is None:
            whole = self._whole(example)
            if self.supervision != "weak":
                return whole
            return no_labels(self.activities, self.schema.settings["kinds"], int(whole["length"])) | whole
        if self._lessons is None:
            self._refresh(0, hinted=True)
        assert self._lessons is not None
        speed = self.augment.speed(rng)
        window, first, taught = self._lessons.crop(self.crop, speed, rng)
        drawn = self.signal(window.recording, window.first + first * self.stride, len(taught), speed, rng)
        sharpness = logs.SHARPNESS if self._is_untimed(window) else 1.0
        return drawn | {"taught": taught, "sharpness": np.array(sharpness, np.float32)}

    def _is_untimed(self, window: Example) -> bool:
        return self.supervision == "weak" and logs.is_untimed(window.target.labels)

    def _is_lone_log(self, window: Example) -> bool:
        return self.supervision == "weak" and self.activities == 1 and lone_logs.is_bare(window)

    def _checked(self, batch: Any, labelled: bool = True) -> Batch:
        if isinstance(batch, Mapping) and "taught" in batch:
            return batch
        return super()._checked(batch, labelled)

    def _track_value(self, track: Track, scores: Frames, batch: Batch) -> Tensor:
        if "taught" not in batch:
            return super()._track_value(track, scores, batch)
        logits, targets = scores.values[..., track.classes], batch["taught"][..., track.classes]
        if self._hinted:
            targets = teaching.hinted_targets(logits, targets, sharpness=batch["sharpness"][:, None, None])
        return teaching.agreement(logits, targets, scores.observed)

    def log_prior(self) -> Tensor:
        """EM fits the parameters that it would be about."""
        return self._zero_gradients()

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        if self.current_epoch == 0:
            self.left_out.clear()  # Under start_from, it would be that of the earlier labels.
        self._refresh(self.current_epoch, self.progress() < teaching.HINTED)

    def _network(self) -> list[Tensor]:
        return weights_of([self.encoder, *(head.linear for head in self.heads)])

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Not at its end, since a callback may save a checkpoint there before this is called."""
        self._mean.add(self._network())

    def _chosen_windows(self, epoch: int) -> list[Example]:
        order = np.random.default_rng([self.optimisation.seed, epoch]).permutation(len(self._windows))
        windows = [self._windows[i] for i in order[:_MOST_WINDOWS]]
        frames = np.cumsum([(window.last - window.first) / self.stride for window in windows])
        return windows[: 1 + np.searchsorted(frames, _MOST_FRAMES)]

    @torch.no_grad()
    def _refresh(self, epoch: int, hinted: bool) -> None:
        """It depends on the parameters, their mean and the epoch alone, as resuming needs."""
        windows, training = self._chosen_windows(epoch), self.training
        self._hinted = hinted and self.supervision == "weak"
        if not self._hinted:
            self._hints.clear()
        self.eval()
        with self._mean.standing_in(self._network()):
            seen = [self._see(window) for window in windows]
        self._mean = MeanWeights()
        self.train(training)
        suspected = self._suspects.among(windows) if self._hinted and self.miss else {}
        tracks = []
        for index, (track, by_window) in enumerate(zip(self._tracks(), zip(*seen, strict=True), strict=True)):
            head = track.head
            if self._hinted:
                hints = [self._hints_of(head, *pair) for pair in zip(windows, by_window, strict=True)]
                for i, flags in suspected.items():
                    hints[i] = set_aside(hints[i], flags[track.activities])
                tracks.append(from_hints(head, by_window, hints))
            else:
                judged = lifting.lift_overlooked(self._with_doubts(index, by_window))
                targets, impossible = from_posteriors(head, judged, self.frame_seconds, self.progress())
                self._count_impossible(impossible)
                tracks.append(targets)
        self._lessons = Lessons.from_targets(windows, list(zip(*tracks, strict=True)))

    def _with_doubts(self, head: int, windows: Sequence[Seen]) -> Sequence[Seen]:
        if not self.miss or all(window.labels.named is None for window in windows):
            return windows
        windows, self.left_out[head] = forgetting.doubt_omissions(windows, self.left_out.get(head, 0.0))
        return windows

    def _hints_of(self, head: TimelineHead, window: Example, seen: Seen) -> Tensor:
        """They do not depend on the encoder, so they are kept while they are in use."""
        key = id(head), id(window)
        if key not in self._hints:
            self._hints[key] = hints_of(head, seen, self.frame_seconds)
        return self._hints[key]

    def _rhythm_of(self, window: Example, track: Track, scores: Frames) -> Tensor | float:
        counted, name = window.target.counted, window.recording.name
        if counted is None or not self._is_untimed(window):
            return 0.0
        if name not in self._rhythms:
            frames = scores.values.shape[1]
            found = rhythm_scores(window.recording, counted.longest, self.schema, self.stride, frames)
            self._rhythms[name] = torch.from_numpy(found)
        odds = torch.outer(self._rhythms[name], torch.from_numpy(counted.activities[track.activities]))
        return pad(odds, (1, 0)).to(scores.values) * scores.observed[..., None]

    def _look(self, x: Tensor, frames: int) -> Look | None:
        if self._hinted or self.supervision != "weak" or not self.steady:
            return None
        channels = self.front_end[:-1](x)[0].float().numpy(force=True)
        return look_of(channels, self.stride).part(slice(self.context, self.context + frames))

    def _see(self, window: Example) -> list[Seen]:
        """One for each head."""
        batch = move_data_to_device(fit_for(collate([self._whole(window)]), self.device), self.device)
        x = batch["x"].to(next(self.parameters()))
        scores = self._scores(batch | {"x": x})
        untimed, look = self._is_untimed(window), self._look(x, scores.values.shape[1])
        observed, seen = scores.observed[0], []
        for track in self._tracks():
            labels, fixed = TimelineLabels(), None
            if self.supervision == "weak":
                labels = self._labels(track, scores, batch)
            else:
                fixed = self._at_their_word(track, scores, batch)[0]
            values, rhythm = scores.values[..., track.classes], self._rhythm_of(window, track, scores)
            if not self._anchored:
                labels = lone_logs.with_idle_ends(labels, values, observed)
            if self._is_lone_log(window) and not self._hinted:
                values = lone_logs.contrasted(values, observed)
            seen.append(Seen(values, observed, labels, fixed, untimed, rhythm, look))
        return seen
