"""One EM step for a timeline's durations, order and reporters, from batches seen one at a time."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_wsar.nn import NormalNoise, Timeline, TimelineHead
from torch_wsar.nn.timeline import PRIOR_BOUTS
from torch_wsar.nn.timeline_listing import KINDS, Listing


class TimelineEM:
    """Sums what the posterior expects. Every expectation is a gradient of the log-partition."""

    def __init__(self, head: TimelineHead) -> None:
        self.head, self.impossible = head, 0
        self.seconds = torch.zeros_like(head.rules().durations)
        self.switches = torch.zeros_like(head.rules().following)
        #: The reports of each kind; and the bouts that reports, taps and bags list, and that they miss.
        self.counts = Counter[str]()
        noises = [reporter.noise for reporter in head.rules().reporters.values()]
        learned = [one for noise in noises for one in noise.parameters() if one.requires_grad]
        self.gradients = {parameter: torch.zeros_like(parameter) for parameter in learned}

    def _count(self, listing: Listing) -> None:
        (values, counts), weights = listing.program.expected, listing.unlisted.detach().cpu().double()
        for i in np.flatnonzero(values > -np.inf).tolist():
            b, bouts, entries = listing.rows[i], counts[4][i][1:], listing.entries[i]
            missed = bouts[weights[i, 1:].numpy() < 0].sum()
            if listing.by_diary[i]:
                self.counts.update(reported=counts[5][i].sum(), unreported=missed)
            elif listing.labels.has_log(b):
                self.counts.update(tapped=int((~np.isnan(entries.taps)).sum()), untapped=missed)
            elif listing.labels.named is not None:
                self.counts.update(named=bouts.sum() - missed, unnamed=missed)
            self.counts.update(dict(zip(KINDS, (~np.isnan(entries.reports)).sum(0).tolist(), strict=True)))

    def expect(self, timeline: Timeline) -> Tensor:
        """``[batch, time, classes]`` the posterior, which is zero where the labels are impossible.

        The timeline must have been made with gradients on, from scores that require them.
        """
        wanted = [timeline.emissions, timeline.rules.following, *self.gradients]
        values = timeline.log_partition()
        possible = (values > -torch.inf).to(values)
        ticks, switches, *gradients = torch.autograd.grad(values, wanted, possible, materialize_grads=True)
        self.impossible += int((possible == 0).sum())
        self.seconds += timeline.tick * ticks.sum((0, 1))
        self.switches += switches
        for total, gradient in zip(self.gradients.values(), gradients, strict=True):
            total += gradient
        if timeline.listing:
            self._count(timeline.listing)
        return timeline.on_frames(ticks)

    def missed(self, how: str) -> float:
        """The share of bouts that were not ``"reported"``, ``"tapped"`` or ``"named"``."""
        return float(self.counts[f"un{how}"] + 1) / float(self.counts[how] + self.counts[f"un{how}"] + 2)

    def _update_reporter(self, reporter: Any, reports: int) -> None:
        noise, scale = reporter.noise, reporter.noise.scale
        if isinstance(noise, NormalNoise) and noise.steps in self.gradients:
            noise.steps.add_(self.gradients[noise.steps] * (scale / noise.step) ** 2 / (reports + 1))
        if noise.log_scale in self.gradients:
            # The gradient is the sum of the squared errors over the variance, less one for each report.
            noise.log_scale += 0.5 * (self.gradients[noise.log_scale] / (reports + 1)).log1p()
        if reporter.logit is not None and reporter.logit.requires_grad and self.counts["reported"]:
            reporter.logit.fill_(np.log(1 / self.missed("reported") - 1))

    @torch.no_grad()
    def maximise(self) -> None:
        head = self.head
        bouts = self.switches.sum(1) + PRIOR_BOUTS
        head.log_durations.copy_(((self.seconds + PRIOR_BOUTS * head.first_durations) / bouts).log())
        following = (self.switches + PRIOR_BOUTS * head.first_following) / bouts[:, None]
        head.following_logits.copy_(following.log().nan_to_num(neginf=0.0))
        for kind, reporter in head.reporters.items():
            if self.counts[kind]:
                self._update_reporter(reporter, self.counts[kind])
