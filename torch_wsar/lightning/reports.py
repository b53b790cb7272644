"""Learn segments and events from roughly reported times, with a head for each activity."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_wsar.arrays import bouts
from torch_wsar.fit.event_picking import fine_shifts, one_to_a_peak, pick_by_count
from torch_wsar.functional.devices import as_seconds
from torch_wsar.lightning.batches import Batch, BatchForm, Key
from torch_wsar.lightning.decoding import Bout, Decoded
from torch_wsar.lightning.encoding import Frames, on_frames
from torch_wsar.lightning.losses import binary_frame_log_likelihood
from torch_wsar.lightning.module import MakeOptimizer, WeakModule, check_head
from torch_wsar.lightning.report_batches import (
    anchor_offset,
    check_reports,
    counted,
    frame_starts,
)
from torch_wsar.lightning.schedules import MakeScheduler
from torch_wsar.nn import NestedSegments, SemiCRF

Head = SemiCRF | NestedSegments
# Peaks within this share of a bout's longest wait are one event.
_PEAK_WIDTH = 1 / 14


def head_scores(heads: Any, features: Frames, gated: bool) -> Tensor:
    """Side by side. If ``gated``, the last feature is no input, but is zero where no event may fall."""
    values, parts = features.values[..., :-1] if gated else features.values, []
    for head in heads:
        scores = head.scores(values, None, features.observed)
        if gated and isinstance(head, NestedSegments):
            events, inside = scores.unbind(2)
            ruled_out = (features.values[..., -1] == 0) & features.observed
            scores = torch.stack([events.masked_fill(ruled_out, -torch.inf), inside], 2)
        parts.append(scores)
    return torch.cat(parts, 2)


def by_head(heads: Any, scores: Tensor) -> list[tuple[Any, Tensor]]:
    return list(zip(heads, scores.split([head.linear.out_features for head in heads], -1), strict=True))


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
        between_weight: Of the mean log-probability of the batch's ``between``. Once a model is sure of a
            stretch or a bout that never ends, the likelihood has no slope that would end it.
        scale: A factor on the likelihood and the prior.
        l2: The precision of a normal prior about zero on the weights of each head's linear layer.
        noise_held: The share of training for which the noise of events is held. Until the waits between
            them are learned, it would shrink to nothing, and every report would be taken at its word.
        gated: The encoder's last feature is zero where no event may fall, and the heads do not read it.
        **options: Those of every module; see docs/lightning.md. Under ``supervision="naive"`` or
            ``"full"`` events are snapped to the nearest frame and taken as true, and an activity
            with starts and ends learns from ``frames``.
    """

    why_impossible = (
        "no segmentation explains their reports (raise max_offset, or allow for missed or spurious reports)"
    )

    def __init__(
        self,
        encoder: nn.Module,
        head: Head | Sequence[Head] | nn.ModuleList,
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        *,
        rate: float,
        frame_weight: float | None = None,
        between_weight: float = 10.0,
        scale: float = 1.0,
        l2: float = 0.0,
        noise_held: float = 0.5,
        gated: bool = False,
        **options: Any,
    ) -> None:
        heads = list(head) if isinstance(head, Sequence | nn.ModuleList) else [head]
        for one in heads:
            check_head("ReportsModule", one, SemiCRF, NestedSegments)
        if frame_weight is not None and any(isinstance(one, NestedSegments) for one in heads):
            raise ValueError("frame_weight applies to starts and ends only, but some reports are events.")
        super().__init__(encoder, len(heads), optimizer, scheduler, rate=rate, **options)
        self.heads: Any = nn.ModuleList(heads)
        self.frame_weight, self.between_weight, self.scale = frame_weight, between_weight, scale
        self.l2, self.noise_held, self.gated = l2, noise_held, gated
        self._remember("frame_weight", "between_weight", "scale", "l2", "noise_held", "gated")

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
        between = "1 where the reports put a frame in a stretch, 0 outside one or a bout, and otherwise -1"
        return {
            "reports": Key(None, meaning, needed=any(kinds)),
            "between": Key(("time", self.activities), between),
        }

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
        return head_scores(self.heads, features, self.gated)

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
        for a, (head, logits) in enumerate(by_head(self.heads, scores.values)):
            evidence = logits if self.frame_weight is None else self.frame_weight * logits.detach()
            given = self._given(head, self._reports(batch)[a], scores)
            if given:
                value = head.score_labels(evidence, times, given, lengths, exact=exact)
            else:
                wanted = on_frames(batch["frames"], scores)[..., a].long()
                value = head.score_frames(evidence, wanted, lengths)
            if self.frame_weight is not None:
                if given:
                    with torch.no_grad():
                        wanted = head.frame_probabilities(evidence, times, given, lengths, exact=exact)[
                            ..., 0
                        ]
                agreement = binary_frame_log_likelihood(logits[..., 0], wanted, scores.observed, mean=False)
                value = value + self.frame_weight * agreement
            value = self.scale * value
            if "between" in batch:
                inside = logits[..., 1 if isinstance(head, NestedSegments) else 0]
                between = on_frames(batch["between"], scores)[..., a]
                value = value + self.between_weight * binary_frame_log_likelihood(
                    inside, between, scores.observed
                )
            values.append(value)
        return torch.stack(values, 1)

    def log_prior(self) -> Tensor | float:
        prior = -self.l2 / 2 * torch.stack([head.linear.weight.square().sum() for head in self.heads]).mean()
        if self.supervision == "weak":
            prior = prior + torch.stack([head.log_prior() for head in self.heads]).mean()
        return self.scale * prior

    def _posteriors(self, scores: Frames, given: Batch | None) -> Iterator[tuple[Any, Any]]:
        times, exact = frame_starts(scores, self.rate), None if self.supervision == "weak" else 1.0
        for a, (head, part) in enumerate(by_head(self.heads, scores.values * (self.frame_weight or 1.0))):
            reports = given and self._given(head, self._reports(given)[a], scores)
            yield head, head.structure(part, times, reports, scores.lengths, exact=exact)

    def _probabilities(self, scores: Frames, given: Batch | None = None) -> Tensor:
        return torch.stack(
            [head.activity(own.marginals()) for head, own in self._posteriors(scores, given)], 2
        )

    def _decoded(self, scores: Frames, given: Batch | None) -> list[Decoded]:
        decoded, step = super()._decoded(scores, given), scores.stride / self.rate
        for a, (head, structure) in enumerate(self._posteriors(scores, given)):
            if not isinstance(head, NestedSegments):
                continue
            gap, events = (
                head.durations.longest + 1,
                head.events(structure.posterior().starts) * scores.observed,
            )
            reach = max(1, round(_PEAK_WIDTH * gap))
            for one, chances in zip(decoded, events.float().numpy(force=True), strict=True):
                frames = pick_by_count(one_to_a_peak(chances, reach), reach)
                times = step * (
                    frames
                    + fine_shifts(frames, chances)
                    + anchor_offset("event", scores.stride) / scores.stride
                )
                one.events[:] = sorted([*one.events, *(Bout(time, time, a) for time in times.tolist())])
                found = [Bout(float(own[0]), float(own[-1]), a, len(own)) for own in bouts(times, gap * step)]
                one.segments[:] = sorted([*(own for own in one.segments if own.activity != a), *found])
        return decoded

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if self.progress() >= self.noise_held:
            return
        for head in self.heads:
            if isinstance(head, NestedSegments):
                reporters: Any = head.reporters.values()
                for reporter in reporters:
                    reporter.noise.log_scale.grad = None
