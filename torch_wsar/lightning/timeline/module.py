"""Learn one timeline of activities from any mixture of weak labels."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from torch_wsar.fit.timeline_em import TimelineEM
from torch_wsar.lightning.batches import Batch
from torch_wsar.lightning.encoding import Framed, Frames, evaluating
from torch_wsar.lightning.losses import frame_log_likelihood
from torch_wsar.lightning.module import MakeOptimizer, log
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.lightning.timeline import targets
from torch_wsar.lightning.timeline.augmentation import Augmentation
from torch_wsar.lightning.timeline.base import TimelineLikelihood, Track, tracks_of
from torch_wsar.lightning.timeline.lessons import Crops, Lessons, Memory
from torch_wsar.lightning.timeline.method import Method
from torch_wsar.lightning.timeline.rhythm import Rhythms
from torch_wsar.lightning.timeline.rounds import Round, changing, copies, put, standing_in
from torch_wsar.nn import TimelineHead


def _without_running_sums(_: nn.Module, state: dict[str, Any], prefix: str, *__: Any) -> None:
    """Checkpoints up to format 9 hold these, on which no prediction depends."""
    for name in ("hint_sums", "hint_counts", "target_sums", "belief_sums"):
        state.pop(prefix + name, None)


class TimelineModule(TimelineLikelihood):
    """Trains an encoder under a :class:`TimelineHead`. A batch has ``x`` and any mixture of labels.

    It remembers an epoch's batches, and in each round works out what their frames should learn. Each of the
    Trainer's steps then learns from short crops of all of them. A step may bring a list of batches, or none.

    Args:
        head: One head; or several, for activities that can overlap. Activities are numbered through
            the heads in order.
        rate: The samples a second of ``x``.
        augmentation: Changes each crop.
        method: The method's constants, or a mapping of some.
        end_to_end: Train on each batch's log p(labels | x) alone. That can lose an activity, and warns of it.
        **options: ``tap_error``, the seconds by which a tap may miss its bout, which by default is a
            twentieth of the shortest; ``constraints``, for labels of your own kind; and those of every
            module. See docs/lightning.md.
    """

    def __init__(
        self,
        encoder: nn.Module,
        head: TimelineHead | Sequence[TimelineHead] | nn.ModuleList,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        *,
        rate: float,
        augmentation: Augmentation | Mapping[str, Any] | None = None,
        method: Method | Mapping[str, Any] | None = None,
        end_to_end: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(encoder, head, optimizer, scheduler, rate=rate, **options)
        self.method = method if isinstance(method, Method) else Method(**method or {})
        self.augmentation = (
            Augmentation(**augmentation) if isinstance(augmentation, Mapping) else augmentation
        )
        if end_to_end and self.constraints:
            raise ValueError("Constraints act on the E-step, which end_to_end does not have.")
        self.end_to_end = end_to_end
        changes = self.augmentation and asdict(self.augmentation)
        self._remember("end_to_end", method=asdict(self.method), augmentation=changes)
        #: For each head, the chance that a bout is not ``"tapped"``, or not ``"named"``, once it is learned.
        self.missed: list[dict[str, float]] = [{} for _ in self.heads]
        self.register_load_state_dict_pre_hook(_without_running_sums)
        self._forget()

    def _forget(self) -> None:
        self._memory, self._round, self._rhythms = Memory(), Round(), Rhythms(self.rate, self.activities)
        self._lessons: Lessons | None = None

    def _network(self) -> list[Tensor]:
        return changing([self.encoder, *(head.linear for head in self.heads)])

    def _structure(self) -> list[Tensor]:
        """What EM fits."""
        linear = {one for head in self.heads for one in head.linear.parameters()}
        return [one for one in changing([self.heads]) if one not in linear]

    @property
    def _warming_up(self) -> bool:
        return self.supervision == "weak" and self._round.number < self.method.warm_up * self.method.rounds

    def _seen(self, track: Track, scores: Frames, batch: Batch, missed: Mapping[str, float]) -> targets.Seen:
        untapped, unnamed = (missed.get(how, self.method.missed) for how in ("tapped", "named"))
        labels = self._labels(track, scores, batch)._replace(untapped=untapped, unnamed=unnamed)
        odds = self._rhythms.log_odds(batch, scores, self.method)
        rhythm = 0.0 if odds is None else pad(odds[..., track.activities], (1, 0))
        own = scores._replace(values=scores.values[..., track.classes])
        return targets.Seen(own, labels, scores.stride / self.rate, rhythm, self._weights(track, batch))

    def _targets(
        self, track: Track, frames: Sequence[Frames], batches: Sequence[Batch], missed: dict[str, float]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """What each batch's frames are taught, and each frame's odds of being the middle of a crop."""
        seen = [self._seen(track, *pair, missed) for pair in zip(frames, batches, strict=True)]
        em, method = TimelineEM(track.head), self.method
        if self.supervision != "weak":
            flags = [self._flags(*pair)[..., track.activities] for pair in zip(frames, batches, strict=True)]
            believed = taught = targets.at_their_word(em, seen, flags, method)
        elif self._warming_up:
            taught = targets.lifts(seen, targets.priors(track.head, seen, method))
            believed = [targets.lifted(one.scores.values, own) for one, own in zip(seen, taught, strict=True)]
        else:
            believed = taught = targets.posteriors(em, seen, method)
            missed |= {how: em.missed(how) for how in ("tapped", "named") if method.missed and em.counts[how]}
        self._count_impossible(em.impossible)
        totals = 1 + torch.stack([own.sum((0, 1)) for own in believed]).sum(0)
        odds = [own @ totals ** (method.balance - 1) for own in believed]
        if method.bearing and self.supervision == "weak":
            weights = [targets.bearing(track.head, one) for one in seen]
            odds = [own * weight for own, weight in zip(odds, weights, strict=True)]
            if not self._warming_up:  # A lift is already flat where they do not.
                taught = [own * weight[..., None] for own, weight in zip(taught, weights, strict=True)]
        return taught, odds

    @torch.no_grad()
    def _work_out_lessons(self) -> Lessons:
        """They follow from the round and the remembered batches alone."""
        batches = self._memory.recall()
        put(self._structure(), self._round.structure)
        self.missed = [dict(own) for own in self._round.missed]
        self._rhythms.turn()
        with standing_in(self._network(), self._round.teacher), evaluating(self):
            frames = [self._scores(batch) for batch in batches]
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            heads = [
                self._targets(track, frames, batches, own)
                for track, own in zip(tracks_of(self.heads), self.missed, strict=True)
            ]
        taught = [torch.cat(parts, 2) for parts in zip(*(own for own, _ in heads), strict=True)]
        odds = [torch.stack(parts).sum(0) for parts in zip(*(own for _, own in heads), strict=True)]
        lessons = Lessons(batches, frames, taught, odds)
        self._memory.most = self.method.memory * lessons.stride
        torch.clear_autocast_cache()  # It holds the teacher's weights.
        return lessons

    def _lessons_now(self) -> Lessons:
        """New ones for each round, and whenever far more batches have come."""
        number = self.global_step * self.method.rounds // (self.total_steps() or self.method.endless_steps)
        if number != self._round.number:
            teacher = (self.method.averaging and self._round.mean) or copies(self._network())
            self._round = Round(number, teacher, copies(self._structure()), self.missed)
            self._lessons = self._work_out_lessons()
            if self._trainer is not None and self.trainer.world_size > 1:
                put(
                    self._structure(),
                    [self.trainer.strategy.reduce(one) for one in copies(self._structure())],
                )
        elif self._lessons is None or self._memory.size > 1.5 * len(self._lessons.x):
            self._lessons = self._work_out_lessons()
        return self._lessons

    def _crops(self, lessons: Lessons, index: int) -> Crops:
        """This process's share of the step's."""
        method, change = self.method, self.augmentation
        part = index % self.trainer.accumulate_grad_batches if self._trainer else index
        seed = hash((self.optimisation.seed, self.global_step, part))
        generator, ranks = (
            torch.Generator().manual_seed(seed % 2**63),
            self.trainer.world_size if self._trainer else 1,
        )
        window = self.window
        if isinstance(self.encoder, Framed) and self.encoder.window:
            window = self.encoder.window * self.encoder.grouped
        samples = window or min(round((method.crop + 2 * method.context) * lessons.stride), lessons.longest)
        frames = min(samples / lessons.stride - 2 * method.context, float(lessons.frames.float().mean()))
        count = ranks * max(1, round(max(2, method.batch_frames / max(frames, 1)) / ranks))
        crops = lessons.draw(count, samples, change.stretch if change else 0.0, generator)
        crops = crops._replace(x=change(crops.x, generator)) if change else crops
        return Crops(*(part[self.global_rank :: ranks] for part in crops))

    def training_step(self, batch: Any, index: int) -> Tensor | None:
        if self.end_to_end:
            return super().training_step(batch, index)
        several = isinstance(batch, list) and all(isinstance(one, Mapping) for one in batch)
        self._memory.add([self._checked(one) for one in (batch if several else [batch])])
        lessons = self._lessons_now()
        self._round.follow(self._network())
        crops = self._crops(lessons, index)
        scores = self._scores({"x": crops.x, "lengths": crops.lengths})
        taught, values = lessons.taught_to(crops, scores, self.method.context), []
        for track in tracks_of(self.heads):
            logits, own = scores.values[..., track.classes], taught[..., track.classes]
            own = targets.lifted(logits, own) if self._warming_up else own
            values.append(frame_log_likelihood(logsigmoid(logits), own, scores.observed & own.any(2)))
        loss = -torch.stack(values).mean()
        self.log(
            "training_loss", loss, prog_bar=True, on_step=False, on_epoch=True, sync_dist=True, batch_size=1
        )
        return loss + self._zero_gradients() if self._trainer and self.trainer.world_size > 1 else loss

    def figures(self) -> dict[str, float]:
        figures = super().figures()
        for how, name in (("named", "bag"), ("tapped", "tap")):
            if shares := [own[how] for own in self.missed if how in own]:
                figures[f"{name}_share_missed"] = fmean(shares)
        return figures

    def on_train_start(self) -> None:
        if self.end_to_end and self.supervision == "weak" and self.global_rank == 0:
            log.warning(
                "Warning: the likelihood alone, which end_to_end trains on, is content with a few frames "
                "of each bout. It can collapse and lose a whole activity, so check that each is predicted."
            )

    def on_train_epoch_start(self) -> None:
        self._memory.turn()

    def on_train_end(self) -> None:
        self._forget()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["round"], checkpoint["missed"] = dict(vars(self._round)), self.missed

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._forget()
        self._round, self.missed = Round(**checkpoint.get("round", {})), checkpoint.get("missed", self.missed)
