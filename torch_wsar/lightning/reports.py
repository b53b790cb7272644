"""Learn segments and events from roughly reported times, with a head for each activity."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_wsar.functional.devices import as_seconds
from torch_wsar.lightning.batches import BatchForm, Key
from torch_wsar.lightning.encoding import Frames, on_frames
from torch_wsar.lightning.learner import Batch, MakeOptimizer
from torch_wsar.lightning.losses import binary_frame_log_likelihood
from torch_wsar.lightning.module import WeakModule, check_head
from torch_wsar.lightning.report_batches import (
    anchor_offset,
    check_rate,
    check_reports,
    counted,
    frame_starts,
)
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.nn import NestedSegments, SemiCRF

Head = SemiCRF | NestedSegments


def _snapped(times: Tensor, step: float, lengths: Tensor) -> Tensor:
    """Times moved to the nearest frame; where several share one, all but the first become NaN."""
    frames = torch.minimum((times / step).round().clamp_min(0), lengths[:, None] - 1).sort(1).values
    repeated = frames.diff(dim=1, prepend=frames[:, :1] - 1) == 0
    return torch.where(repeated, torch.nan, frames * step)


class ReportsModule(WeakModule):
    """Trains an encoder under a :class:`SemiCRF` or :class:`NestedSegments` on log p(reports | x).

    A batch has ``x`` and ``reports``, which maps each kind that the head has a reporter for to
    ``[batch, reports]`` seconds from the first sample, padded with NaN. The heads' noise is in
    seconds too, and their durations in the encoder's frames.

    Args:
        head: One head; or one for each activity, and ``reports`` is then a list in the same order.
        rate: The samples a second of ``x``.
        frame_weight: None trains the encoder through the likelihood. With few reports that fits
            the boundaries it has seen and grows far too sure. Given a number, the encoder instead
            learns each frame's posterior given the reports, as in EM, and a frame's log-odds count
            this much in the segment model, since neighbouring frames repeat the same evidence.
        **options: Those of every module; see docs/lightning.md. Under ``supervision="naive"`` or
            ``"full"`` events are snapped to the nearest frame and taken as true, and an activity
            with starts and ends learns from ``frames``.
    """

    why_impossible = (
        "no segmentation explains their reports (raise max_offset, or allow for missed or spurious reports)"
    )
    #: The share of training for which the noise of events is held. Until the waits between them are
    #: learned, it would shrink to nothing, and the model would take every report at its word.
    noise_held = 0.5

    def __init__(
        self,
        encoder: nn.Module,
        head: Head | Sequence[Head] | nn.ModuleList,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        *,
        rate: float,
        frame_weight: float | None = None,
        **options: Any,
    ) -> None:
        heads = list(head) if isinstance(head, Sequence | nn.ModuleList) else [head]
        for one in heads:
            check_head("ReportsModule", one, SemiCRF, NestedSegments)
        if frame_weight is not None and any(isinstance(one, NestedSegments) for one in heads):
            raise ValueError("frame_weight applies to starts and ends only, but some reports are events.")
        super().__init__(encoder, len(heads), optimizer, scheduler, **options)
        self.heads: Any = nn.ModuleList(heads)
        self.rate, self.frame_weight = check_rate(rate), frame_weight
        self._remember(rate=self.rate, frame_weight=frame_weight)

    @property
    def head(self) -> Any:
        """The only head, or the list of them."""
        return self.heads[0] if len(self.heads) == 1 else self.heads

    def _kinds(self, head: Head) -> list[str]:
        """The kinds of report that this head learns from."""
        if self.supervision == "weak":
            return list(head.reporters)
        return ["event"] if isinstance(head, NestedSegments) else []

    def _needs_frames(self) -> bool:
        return not all(self._kinds(head) for head in self.heads)

    def _label_keys(self) -> dict[str, Key]:
        kinds = [self._kinds(head) for head in self.heads]
        layout = f"a mapping from {kinds[0]}" if len(kinds) == 1 else f"a list of mappings from {kinds}"
        meaning = f"{layout} to [batch, reports] seconds from the first sample, padded with NaN"
        return {"reports": Key(None, meaning, needed=any(kinds))}

    def _reports(self, batch: Batch) -> Any:
        """A mapping for each head."""
        reports = batch.get("reports", [{}] * len(self.heads))
        return [reports] if isinstance(reports, Mapping) else reports

    def _check_labels(self, batch: Batch, form: BatchForm) -> None:
        reports = self._reports(batch)
        if not isinstance(reports, Sequence) or len(reports) != len(self.heads):
            raise form.error(
                f"The batch's reports are not one mapping for each of {len(self.heads)} head(s)."
            )
        for head, given in zip(self.heads, reports, strict=True):
            if self.supervision != "weak" and isinstance(given, Mapping):
                given = {kind: times for kind, times in given.items() if kind in self._kinds(head)}
            check_reports("reports", given, self._kinds(head), batch["x"], self.rate, form)

    def _head_scores(self, features: Frames) -> Tensor:
        return torch.cat([head.scores(features.values, None, features.observed) for head in self.heads], 2)

    def _split(self, scores: Tensor) -> tuple[Tensor, ...]:
        return scores.split([head.linear.out_features for head in self.heads], -1)

    def _given(
        self, head: Head, reports: Mapping[str, Tensor], scores: Frames
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """The reports on the clock of the frames' starts."""
        given = {}
        for kind in self._kinds(head):
            anchor = "event" if isinstance(head, NestedSegments) else kind
            times = as_seconds(reports[kind]) - anchor_offset(anchor, scores.stride) / self.rate
            if self.supervision != "weak":
                times = _snapped(times, scores.stride / self.rate, scores.lengths)
            given[kind] = counted(times)
        return given

    def _log_likelihood(self, scores: Frames, batch: Batch) -> Tensor:
        lengths, times, values = scores.lengths, frame_starts(scores, self.rate), []
        exact = None if self.supervision == "weak" else 1.0
        for a, (head, logits) in enumerate(zip(self.heads, self._split(scores.values), strict=True)):
            evidence = logits if self.frame_weight is None else self.frame_weight * logits.detach()
            given = self._given(head, self._reports(batch)[a], scores)
            if given:
                value = head.score_labels(evidence, times, given, lengths, exact=exact)
            else:
                wanted = on_frames(batch["frames"], scores, batch["x"].shape[1])[..., a].long()
                value = head.score_frames(evidence, wanted, lengths)
            if self.frame_weight is not None:
                if given:
                    with torch.no_grad():
                        wanted = head.frame_probabilities(evidence, times, given, lengths, exact=exact)[
                            ..., 0
                        ]
                agreement = binary_frame_log_likelihood(logits[..., 0], wanted, scores.observed, mean=False)
                value = value + self.frame_weight * agreement
            values.append(value)
        return torch.stack(values, 1)

    def log_prior(self) -> Tensor | float:
        if self.supervision != "weak":
            return 0.0
        return torch.stack([head.log_prior() for head in self.heads]).mean()

    def _probabilities(self, scores: Frames) -> Tensor:
        parts = self._split(scores.values * (self.frame_weight or 1.0))
        chances = [
            head.frame_probabilities(part, lengths=scores.lengths)
            for head, part in zip(self.heads, parts, strict=True)
        ]
        return torch.cat(chances, 2)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if self.progress() >= self.noise_held:
            return
        for head in self.heads:
            if isinstance(head, NestedSegments):
                reporters: Any = head.reporters.values()
                for reporter in reporters:
                    reporter.noise.log_scale.grad = None
