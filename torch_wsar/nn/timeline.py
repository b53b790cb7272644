"""One timeline for all activities, on which every kind of weak label is a constraint or a weight."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_wsar.functional.devices import precise, widest_dtype
from torch_wsar.functional.logspace import NEVER, clear_padding, log_ratio
from torch_wsar.nn.noise import Reporter
from torch_wsar.nn.timeline_labels import TimelineLabels
from torch_wsar.nn.timeline_listing import Rules
from torch_wsar.nn.timeline_structure import Timeline

#: What one frame's log-odds count for. A network that sees a dozen frames or more says much the same at
#: each of them, so their evidence is far from independent.
EVIDENCE = 0.15
# However brief the bout, a frame counts for no more than this.
_MOST_EVIDENCE = 2.0
#: The first guesses at durations and at what follows what count as this many bouts.
PRIOR_BOUTS = 10.0
# Where there is no background, its logit and its evidence are this. A bout can still follow one of its kind.
_NO_BACKGROUND = -30.0
# A frame's neighbours are this many frames each way, and at most this share of a bout.
NEARBY, _NEARBY_OF_A_BOUT = 15, 0.25


def _has_data(scores: Tensor) -> Tensor:
    return (scores != 0).any(2, keepdim=True)


def _moving_mean(values: Tensor, reach: int) -> Tensor:
    padded = nn.functional.pad(values.mT, (reach, reach))
    return nn.functional.avg_pool1d(padded, 2 * reach + 1, 1).mT


def _softened(chances: Tensor, observed: Tensor) -> Tensor:
    """Each frame trades a quarter with each neighbour, if both have data."""
    flow = chances.diff(dim=1) * observed[:, 1:] * observed[:, :-1] / 4
    return chances + nn.functional.pad(flow, (0, 0, 0, 1)) - nn.functional.pad(flow, (0, 0, 1, 0))


def _against_the_rest(logits: Tensor) -> Tensor:
    """Each class's log-odds under a softmax, without rounding the likeliest one's to infinity."""
    likeliest = torch.arange(logits.shape[-1], device=logits.device) == logits.argmax(-1, keepdim=True)
    log_probs = logits.log_softmax(-1)
    others = log_probs.masked_fill(likeliest, NEVER)
    return log_probs - torch.where(likeliest, others.logsumexp(-1, keepdim=True), (-others.exp()).log1p())


class TimelineHead(nn.Module):
    """Labels each frame with background or one activity, in bouts that have durations.

    Calling it with :class:`TimelineLabels` gives ``[batch]`` log p(labels | x). Activities that can
    overlap each need a head of their own.

    Wherever they appear, ``step`` is the seconds in a frame, and ``pool`` lets the timeline move
    that many frames at a time, which is as many times quicker.

    Args:
        durations: A first guess at the mean seconds of a bout, for all activities or for each.
        start, end: How starts and ends are reported, with noise in seconds; only reports need them.
        stages: A bout lasts at least this many frames, and its duration varies by about one part in
            the root of this.
        evidence: What one frame's log-odds count for.
        bout_evidence: The least that the frames of a usual bout count for together, up to 2 each. It costs
            as much to begin a brief bout as a long one, so without this a bout of a few frames is lost.
        open_ends: Whether an activity may be under way when a sequence begins or ends.
        background: A first guess at the mean seconds of a stretch of background. By default, of a bout.
            0 says that there is none.
        soft_edges: Whether :meth:`frame_probabilities` allows for each boundary to be a frame off. Where a
            bout is only a few frames, it is too sure without.
    """

    first_durations: Tensor
    first_following: Tensor
    #: ``[activities]`` the log-odds from which a frame speaks for each. Training sets them.
    thresholds: Tensor

    def __init__(
        self,
        in_features: int,
        activities: int,
        durations: float | Sequence[float],
        start: Reporter | None = None,
        end: Reporter | None = None,
        *,
        stages: int = 3,
        evidence: float = EVIDENCE,
        bout_evidence: float = 0.0,
        open_ends: bool = True,
        background: float | None = None,
        soft_edges: bool = False,
    ) -> None:
        super().__init__()
        seconds = torch.tensor(durations, dtype=torch.float32).reshape(-1)
        if len(seconds) not in (1, activities) or not (seconds > 0).all():
            raise ValueError(f"durations is {durations}, but needs one positive number, or {activities}.")
        if not (stages >= 1 and evidence > 0):
            raise ValueError(f"stages and evidence must be positive, but they are {stages} and {evidence}.")
        if not bout_evidence >= 0:
            raise ValueError(f"bout_evidence is {bout_evidence}, but cannot be negative.")
        if background is not None and not 0 <= background < math.inf:
            raise ValueError(f"background is {background}, but must be a number of seconds, or 0 for none.")
        self.activities, self.stages, self.open_ends = activities, stages, open_ends
        self.evidence, self.bout_evidence, self.soft_edges = evidence, bout_evidence, soft_edges
        #: The least of the first guesses at durations, which sets the time scale.
        self.shortest = float(seconds.min())
        self.linear = nn.Linear(in_features, 1 + activities)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)
        given = {"start": start, "end": end}
        self.reporters = nn.ModuleDict({kind: one for kind, one in given.items() if one is not None})
        idle = seconds.new_tensor(background) if background else seconds.mean()
        self.has_background = background != 0
        # Background at first follows an activity about half of the time.
        following = 1 - torch.eye(1 + activities)
        following[1:, 0] = activities
        self.register_buffer("first_durations", torch.cat([idle[None], seconds.expand(activities)]))
        self.register_buffer("first_following", following / following.sum(1, keepdim=True))
        self.register_buffer("thresholds", torch.zeros(activities))
        self.log_durations = nn.Parameter(self.first_durations.log())
        self.following_logits = nn.Parameter(self.first_following.log().nan_to_num(neginf=0.0))

    def rules(self) -> Rules:
        """The durations, the order and the reporters as they now stand."""
        dtype = torch.promote_types(self.log_durations.dtype, torch.float32)
        logits = self.following_logits.to(dtype).masked_fill(self.first_following == 0, NEVER)
        reporters: dict[str, Reporter] = dict(self.reporters.items())  # type: ignore[arg-type]
        durations, following = self.log_durations.to(dtype).exp(), logits.log_softmax(1)
        return Rules(durations, following, self.stages, reporters, self.open_ends, self.first_durations)

    def scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``[batch, time, 1 + activities]`` each class's log-odds against all others, background first.

        Their log-sigmoid is a log-softmax. Set a frame's to zero if it has no data.
        """
        return self.log_odds(self.linear(clear_padding(features, lengths)))

    def log_odds(self, logits: Tensor) -> Tensor:
        """The :meth:`scores` of what ``linear`` gives."""
        if not self.has_background:
            logits = torch.cat([logits[..., 1:].amax(-1, keepdim=True) + _NO_BACKGROUND, logits[..., 1:]], -1)
        return _against_the_rest(logits.to(torch.promote_types(logits.dtype, torch.float32)))

    def emissions(self, scores: Tensor, step: float) -> Tensor:
        """``[batch, time, 1 + activities]`` what the chain is given."""
        margins = scores[..., 1:] - self.thresholds * _has_data(scores)
        frames_in_a_bout = self.log_durations[1:].to(margins).exp() / step
        weights = (self.bout_evidence / frames_in_a_bout).clamp(max=_MOST_EVIDENCE).clamp(min=self.evidence)
        return nn.functional.pad(
            weights * margins, (1, 0), value=0.0 if self.has_background else _NO_BACKGROUND
        )

    def structure(
        self,
        scores: Tensor,
        labels: TimelineLabels | None = None,
        lengths: Tensor | None = None,
        *,
        step: float = 1.0,
        pool: int = 1,
    ) -> Timeline:
        """The distribution over timelines, given the labels if there are any.

        An activity is weighed by its odds against everything else, and not against background alone.
        So a posture that several activities share is background, whichever of them a label names.
        """
        return Timeline(self.emissions(scores, step), self.rules(), labels, lengths, step, pool)

    def score_labels(
        self,
        scores: Tensor,
        labels: TimelineLabels,
        lengths: Tensor | None = None,
        *,
        step: float = 1.0,
        pool: int = 1,
    ) -> Tensor:
        given = self.structure(scores, labels, lengths, step=step, pool=pool).log_partition()
        return log_ratio(given, self.structure(scores, None, lengths, step=step, pool=pool).log_partition())

    def frame_probabilities(
        self,
        scores: Tensor,
        labels: TimelineLabels | None = None,
        lengths: Tensor | None = None,
        *,
        step: float = 1.0,
        pool: int = 1,
    ) -> Tensor:
        """``[batch, time, activities]``: the posterior given the labels, if there are any.

        From the signal alone the posterior is too sure, since a network that mistakes a bout repeats
        its mistake in every frame. So it is averaged with the network's own mean belief nearby, which
        keeps the boundaries and calibrates the rest.
        """
        posterior = self.structure(scores, labels, lengths, step=step, pool=pool).marginals()[..., 1:]
        return (
            posterior if labels is not None else self.blended(posterior, clear_padding(scores, lengths), step)
        )

    def blended(self, posterior: Tensor, scores: Tensor, step: float) -> Tensor:
        """The posterior from the signal alone, as :meth:`frame_probabilities` gives it."""
        observed = _has_data(scores).to(scores.dtype)
        reach = min(NEARBY, int(_NEARBY_OF_A_BOUT * self.shortest / step))
        belief, weight = (
            _moving_mean(values, reach) for values in (scores[..., 1:].sigmoid() * observed, observed)
        )
        chances = posterior.lerp(belief / weight.clamp_min(1e-6), observed / 2)
        return _softened(chances, observed) if self.soft_edges else chances

    def presence_logits(
        self, scores: Tensor, lengths: Tensor | None = None, *, step: float = 1.0, pool: int = 1
    ) -> Tensor:
        """``[batch, activities]`` log-odds that each activity occurs somewhere in the sequence."""
        classes, evidence, rules = 1 + self.activities, precise(self.emissions(scores, step)), self.rules()
        rules = rules._replace(durations=precise(rules.durations), following=precise(rules.following))
        banned = torch.eye(classes, dtype=torch.bool, device=evidence.device)[:, None]
        banned[0] = False  # One copy with all activities, and then one without each.
        copies = evidence[:, None].masked_fill(banned, NEVER).flatten(0, 1)
        lengths = None if lengths is None else lengths.repeat_interleave(classes)
        totals = Timeline(copies, rules, None, lengths, step, pool).log_partition().view(-1, classes)
        absent = (totals[:, 1:] - totals[:, :1]).clamp(max=-math.ulp(1.0))
        return ((-absent.expm1()).log() - absent).to(widest_dtype(scores.device)).to(scores.device)

    def forward(
        self, features: Tensor, labels: TimelineLabels, lengths: Tensor | None = None, *, step: float = 1.0
    ) -> Tensor:
        return self.score_labels(self.scores(features, lengths), labels, lengths, step=step)

    def log_prior(self) -> Tensor:
        """The log-likelihood of a few bouts that are just as first guessed."""
        rules = self.rules()
        lasting = -self.first_durations / rules.durations - rules.durations.log()
        order = self.first_following * rules.following.masked_fill(self.first_following == 0, 0.0)
        return PRIOR_BOUTS * (lasting.sum() + order.sum())
