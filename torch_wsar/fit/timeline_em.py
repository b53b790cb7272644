"""One EM step for a timeline's durations, order and reporters, from sequences seen one at a time."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from torch_wsar.nn import NormalNoise, TimelineHead, TimelineLabels
from torch_wsar.nn.timeline import PRIOR_BOUTS

# A log says how many bouts there are, so beside logs the first guesses count as only this many.
_PRIOR_BOUTS_IF_LOGGED = 2.0


class TimelineEM:
    """Sums what the posterior expects. Every expectation is a gradient of the log-partition."""

    def __init__(self, head: TimelineHead, step: float) -> None:
        self.head, self.step = head, step
        self.seconds = torch.zeros_like(head.first_durations)
        self.switches = torch.zeros_like(head.first_following)
        self.reports, self.prior_bouts = Counter[str](), PRIOR_BOUTS
        learned = [parameter for parameter in head.reporters.parameters() if parameter.requires_grad]
        self.gradients = {parameter: torch.zeros_like(parameter) for parameter in learned}

    @torch.enable_grad()
    def expect(self, scores: Tensor, labels: TimelineLabels, pool: int) -> Tensor | None:
        """``[time, classes]`` the posterior of one sequence, or None if its labels are impossible."""
        timeline = self.head.structure(scores.detach().requires_grad_(), labels, step=self.step, pool=pool)
        value = timeline.log_partition()
        if value == -torch.inf:
            return None
        wanted = [timeline.emissions, timeline.rules.following, *self.gradients]
        ticks, switches, *gradients = torch.autograd.grad(value, wanted, materialize_grads=True)
        posterior = timeline.on_frames(ticks)[0]
        self.seconds += self.step * posterior.sum(0)
        self.switches += switches
        if labels.has_log(0):
            self.prior_bouts = _PRIOR_BOUTS_IF_LOGGED
        for total, gradient in zip(self.gradients.values(), gradients, strict=True):
            total += gradient
        for kinds in labels.reports or ():
            self.reports.update({kind: int(times.isfinite().sum()) for kind, times in kinds.items()})
        return posterior

    def _update_reporter(self, reporter: Any, reports: int) -> None:
        noise, scale = reporter.noise, reporter.noise.scale
        if isinstance(noise, NormalNoise) and noise.steps in self.gradients:
            noise.steps.add_(self.gradients[noise.steps] * (scale / noise.step) ** 2 / (reports + 1))
        if noise.log_scale in self.gradients:
            # The gradient is the sum of the squared errors over the variance, less one for each report.
            noise.log_scale += 0.5 * (self.gradients[noise.log_scale] / (reports + 1)).log1p()
        if reporter.logit in self.gradients:
            # The gradient is the reports made, less the reports expected of all boundaries.
            boundaries = (reports - self.gradients[reporter.logit]) / reporter.prob
            reporter.logit.copy_(((reports + 1) / (boundaries.clamp_min(reports) + 2)).logit())

    @torch.no_grad()
    def maximise(self, durations_known: bool = False) -> None:
        """With ``durations_known``, as when reports give them, only the background's is updated."""
        head = self.head
        bouts = self.switches.sum(1) + self.prior_bouts
        durations = (self.seconds + self.prior_bouts * head.first_durations) / bouts
        updated = slice(1) if durations_known else slice(None)
        head.log_durations[updated] = durations.log()[updated]
        following = (self.switches + self.prior_bouts * head.first_following) / bouts[:, None]
        head.following_logits.copy_(following.log().nan_to_num(neginf=0.0))
        for kind, reports in self.reports.items():
            self._update_reporter(head.reporters[kind], reports)
