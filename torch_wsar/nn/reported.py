"""What the heads that learn from reported times share."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Uniform

from torch_wsar.functional import Reports, Segments, Timestamps
from torch_wsar.functional.devices import widest_dtype
from torch_wsar.functional.logspace import clear_padding, log_ratio
from torch_wsar.nn.noise import Reporter

#: For each kind of report, ``[batch, reports]`` times, alone or with ``[batch]`` counts.
ReportTimes = Mapping[str, Tensor | tuple[Tensor, Tensor]]


class ReportedSegments(nn.Module):
    """A segment model with a :class:`Reporter` for each kind of report.

    Calling it gives ``[batch]`` log p(reports | x). Wherever it appears, ``observed`` is
    ``[batch, time]`` and false at missing frames, which then score nothing; ``allowed`` is false
    where no segment may start, which is how a filter prunes the search.
    """

    #: For each kind: whether a segment's last frame makes it, and the labels that do.
    kinds: dict[str, tuple[bool, list[bool]]]
    #: The labels in which the activity is going on.
    active: list[bool]

    def __init__(self, in_features: int, outputs: int, reporters: Mapping[str, Reporter]) -> None:
        super().__init__()
        self.linear, self.reporters = nn.Linear(in_features, outputs), nn.ModuleDict(reporters)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)

    def arguments(self, scores: Tensor, allowed: Tensor) -> dict[str, Any]:
        """The keywords for :class:`Segments`; ``allowed`` is a log-score to add to starts."""
        raise NotImplementedError

    def scores(
        self, features: Tensor, lengths: Tensor | None = None, observed: Tensor | None = None
    ) -> Tensor:
        features = clear_padding(features, lengths)
        if observed is None:
            return self.linear(features).to(self.linear.weight.dtype)
        return (
            self.linear(torch.where(observed[..., None], features, 0.0)).to(self.linear.weight.dtype)
            * observed[..., None]
        )

    def _reports(
        self, kind: str, given: Tensor | tuple[Tensor, Tensor], exact: float | None, tolerance: float
    ) -> Reports:
        if kind not in self.kinds or (exact is None and kind not in self.reporters):
            raise ValueError(f"This model has no reporter for {kind!r}; it has {list(self.reporters)}.")
        times, counts = (given, None) if isinstance(given, Tensor) else given
        at_end, flags = self.kinds[kind]
        device = self.linear.weight.device  # The times may be on the host.
        labels = torch.tensor(flags, device=device)
        if exact is None:
            reporter: Any = self.reporters[kind]
            return reporter.reports(times, counts, labels, at_end)
        half = torch.full((), 0.5 + tolerance, dtype=widest_dtype(device), device=device)
        return Reports(
            times,
            Uniform(-half, half, validate_args=False),
            exact * labels,
            "end" if at_end else "start",
            counts,
            tolerance,
        )

    def structure(
        self,
        scores: Tensor,
        frame_times: Tensor | None = None,
        reports: ReportTimes | None = None,
        lengths: Tensor | None = None,
        *,
        allowed: Tensor | None = None,
        exact: float | None = None,
    ) -> Segments:
        """The posterior given any kinds of report, or none.

        With ``exact``, each report must equal a frame's time and is a hard constraint, and ``exact``
        is the chance that a boundary is reported: 1 forbids all others.
        """
        barred = torch.zeros_like(scores[..., :1])
        if allowed is not None:
            first = torch.arange(scores.shape[1], device=scores.device) == 0
            barred = barred.masked_fill(~(allowed | first)[..., None], -torch.inf)
        arguments = self.arguments(scores, barred)
        if not reports:
            return Segments(**arguments, lengths=lengths)
        if frame_times is None:
            raise ValueError("frame_times is needed to match reports to frames.")
        types = [self._reports(kind, given, exact, 1e-6) for kind, given in reports.items()]
        return Timestamps(**arguments, frame_times=frame_times, reports=types, lengths=lengths)

    def score_labels(
        self,
        scores: Tensor,
        frame_times: Tensor,
        reports: ReportTimes,
        lengths: Tensor | None = None,
        *,
        allowed: Tensor | None = None,
        exact: float | None = None,
    ) -> Tensor:
        """``[batch]`` log p(reports | x)."""
        given = self.structure(
            scores, frame_times, reports, lengths, allowed=allowed, exact=exact
        ).log_partition()
        return log_ratio(given, self.structure(scores, lengths=lengths, allowed=allowed).log_partition())

    def frame_probabilities(
        self,
        scores: Tensor,
        frame_times: Tensor | None = None,
        reports: ReportTimes | None = None,
        lengths: Tensor | None = None,
        *,
        allowed: Tensor | None = None,
        exact: float | None = None,
    ) -> Tensor:
        """``[batch, time, 1]`` the chance that the activity is going on, given any reports."""
        structure = self.structure(scores, frame_times, reports, lengths, allowed=allowed, exact=exact)
        return self.activity(structure.marginals())[..., None]

    def score_frames(self, scores: Tensor, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``[batch]`` log-probability of known frames: 1 in the activity, 0 outside it, -1 unknown."""
        arguments = self.arguments(scores, torch.zeros_like(scores[..., :1]))
        agrees = (frames[..., None] < 0) | (
            frames[..., None] == torch.tensor(self.active, device=scores.device)
        )
        known = {**arguments, "emissions": torch.where(agrees, arguments["emissions"], -torch.inf)}
        return log_ratio(*(Segments(**own, lengths=lengths).log_partition() for own in (known, arguments)))

    def forward(
        self,
        features: Tensor,
        frame_times: Tensor,
        reports: ReportTimes,
        lengths: Tensor | None = None,
        *,
        observed: Tensor | None = None,
        allowed: Tensor | None = None,
    ) -> Tensor:
        return self.score_labels(
            self.scores(features, lengths, observed), frame_times, reports, lengths, allowed=allowed
        )

    def activity(self, states: Tensor) -> Tensor:
        """``[batch, time]`` probability that the activity is going on, from marginals over labels."""
        return (states * torch.tensor(self.active, device=states.device)).sum(2)

    def log_prior(self) -> Tensor:
        reporters: Any = self.reporters.values()
        return sum((reporter.noise.log_prior() for reporter in reporters), self.linear.bias.new_zeros(()))
