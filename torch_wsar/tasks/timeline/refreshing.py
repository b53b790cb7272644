"""Work out one head's targets over whole windows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.data.corpus import runs
from torch_wsar.fit.timeline_em import TimelineEM
from torch_wsar.kernels.jit import Array
from torch_wsar.lightning import teaching
from torch_wsar.nn import TimelineHead, TimelineLabels
from torch_wsar.tasks.timeline import bags, logs, reports, taps
from torch_wsar.tasks.timeline.steadiness import Look, has_phases, unsteadiness

# Under too narrow a noise the posterior obeys wrong reports, and would teach them to the encoder. So EM
# goes on, up to this many steps, while the noise still grows by this factor.
_MOST_EM_STEPS, _STILL_WIDENING = 8, 1.15
# A weak label vouches for one bout, so none teaches more than this many of its activity's usual length.
_MOST_BOUTS = 2.0
# A faint activity's bouts are mostly something else, and it would itself be their unsteady part. So bouts
# are kept steady only once the activity's threshold has passed this probability.
_CLEAR = 0.35


class Seen(NamedTuple):
    """One window, as one head now sees it."""

    scores: Tensor  #: [1, frames, classes]
    observed: Tensor  #: [frames]
    labels: TimelineLabels
    fixed: Tensor | None  #: [frames, classes] the targets of a baseline.
    untimed: bool  #: Whether its label is a log with no times.
    rhythm: Tensor | float  #: Like ``scores``, from the repetitions of such a log; zero without any.
    look: Look | None = None  #: None unless its bouts are to be kept steady.


class Targets(NamedTuple):
    """Both are ``[frames, classes]``, and zero where there is nothing to learn."""

    taught: Tensor
    believed: Tensor  #: The classes that a frame is drawn for, since rare ones are drawn more often.


def hints_of(head: TimelineHead, window: Seen, step: float) -> Tensor:
    """They owe nothing to the encoder."""
    neutral = pad(head.thresholds, (1, 0)) * window.observed[None, :, None]
    return teaching.hints(head, window.labels, (neutral + window.rhythm).to(window.scores), None, step)


def from_hints(head: TimelineHead, windows: Sequence[Seen], found: Sequence[Tensor]) -> list[Targets]:
    """Given each window's hints. What is taught is the weight that the labels give each class."""
    labelled = [(hints, one.observed, one.labels) for hints, one in zip(found, windows, strict=True)]
    found = reports.with_hidden(head, labelled)
    seen = [hints[:, 0, window.observed] for hints, window in zip(found, windows, strict=True)]
    means, targets = torch.cat(seen, 1).nanmean(1), []
    for hints, window in zip(found, windows, strict=True):
        hinted = window.observed & hints[..., 1:].isfinite().any(3).any(0)[0]
        weights = teaching.hint_weights(hints, means)[0] * hinted[:, None]
        sharpness = logs.SHARPNESS if window.untimed else 1.0
        if window.untimed:  # What the encoder's belief gives up goes to each class's usual share.
            weights = weights * means[teaching.WHOLE] ** (1 - sharpness)
        believed = teaching.hinted_targets(window.scores[0], weights, sharpness=sharpness)
        targets.append(Targets(weights, believed))
    return targets


def _em_step(head: TimelineHead, windows: Sequence[Seen], step: float) -> list[Tensor | None]:
    """Each window's posterior before the step, or None where its labels are impossible."""
    em, posteriors = TimelineEM(head, step), []
    for scores, observed, labels, fixed, *_ in windows:
        if fixed is not None:
            barred = (fixed == 0) & fixed.any(1, keepdim=True)
            labels = TimelineLabels(frames=teaching.RULED_OUT * barred[None])
        posteriors.append(em.expect(scores, labels, teaching.pool_for(head, labels, len(observed), step)))
    # Reports state durations outright. Learned beside the encoder, a faint activity's would shrink away.
    em.maximise(durations_known={"start", "end"} <= set(em.reports))
    return posteriors


def _noise_scales(head: TimelineHead) -> list[float]:
    return [reporter.noise.scale.item() for reporter in head.rules().reporters.values()]


def _shorten(posteriors: Sequence[Tensor], c: int, least: float = 0.0) -> None:
    bouts = [(own, *run) for own in posteriors for run in runs(own[:, c].numpy(force=True) > 0.5).tolist()]
    longest = _MOST_BOUTS * max(least, float(np.median([last - first for _, first, last in bouts] or [0])))
    for own, first, last in bouts:
        own[first:last] *= min(1.0, longest / (last - first))


def one_bout_each(
    posteriors: Sequence[Tensor], tapped: Sequence[Tensor] = (), reported: Sequence[float] = ()
) -> None:
    """Scale down, in place, the ``[frames, classes]`` targets of bouts that are far longer than usual.

    Such a bout has often swallowed something that nobody labelled. So has a long background in those of
    them that are ``tapped`` on every bout, where nothing vouches for it but the lack of a tap.
    ``reported`` are the frames in each class's bouts, where reports give them. No usual bout is shorter.
    """
    _shorten(tapped, 0)
    for c in range(1, posteriors[0].shape[1]) if posteriors else ():
        _shorten(posteriors, c, reported[c] if reported else 0.0)


def _with_care(head: TimelineHead, window: Seen, trusted: float) -> Seen:
    if not window.untimed:
        return window
    return window._replace(scores=logs.tempered(head, window.scores, trusted) + logs.RHYTHM * window.rhythm)


def _near_reports(head: TimelineHead, window: Seen, step: float) -> Seen:
    scores, observed, labels, *_ = window
    faint = head.thresholds.sigmoid() <= _CLEAR
    return window._replace(scores=reports.near_reports(head, scores, observed, labels, step, faint))


def _likeliest(head: TimelineHead, window: Seen, step: float) -> Array:
    pool = teaching.pool_for(head, window.labels, len(window.observed), step)
    timeline = head.structure(window.scores, window.labels, step=step, pool=pool)
    return timeline.marginals()[0].argmax(1).numpy(force=True)


def _steadied(head: TimelineHead, windows: Sequence[Seen], step: float, trusted: float) -> Sequence[Seen]:
    """Find the bouts, and count against each activity the frames that are unlike the rest of theirs."""
    clear = head.thresholds.sigmoid() > _CLEAR
    looks = [window.look for window in windows if window.look is not None]
    if not looks or not clear.any():
        return windows
    likeliest = [_likeliest(head, _with_care(head, window, trusted), step) for window in windows]
    counted = [window.labels.has_log(0) for window in windows]
    steadied = [window._replace(scores=window.scores.clone()) for window in windows]
    for c in (1 + clear.nonzero()[:, 0]).tolist():
        active = [classes == c for classes in likeliest]
        costs = [unsteadiness(*one) for one in zip(looks, active, counted, strict=True)]
        if not has_phases(costs, active):
            for window, own in zip(steadied, costs, strict=True):
                window.scores[0, :, c] -= own.to(window.scores) * window.observed
    return steadied


def _fitted(head: TimelineHead, windows: Sequence[Seen], step: float, progress: float) -> list[Tensor | None]:
    """Each window's posterior, on the way to which the head is fitted."""
    windows = [one._replace(scores=bags.cautious(one.scores, one.labels, progress)) for one in windows]
    beliefs = torch.cat([window.scores[0, window.observed, 1:] for window in windows]).sigmoid()
    trusted, untimed = logs.trust(progress), float(np.mean([window.untimed for window in windows]))
    at_taps = taps.beliefs([(one.scores, one.observed, one.labels) for one in windows], step)
    lowest = torch.maximum(untimed * logs.thresholds(beliefs, trusted), at_taps / 2)
    head.set_thresholds(beliefs.sum(0), beliefs.square().sum(0), lowest)
    windows = [
        one._replace(scores=taps.cautious(one.scores, one.labels, at_taps, progress)) for one in windows
    ]
    windows = _steadied(head, [_near_reports(head, window, step) for window in windows], step, trusted)
    windows = [_with_care(head, window, trusted) for window in windows]
    for _ in range(_MOST_EM_STEPS):
        before = _noise_scales(head)
        posteriors = _em_step(head, windows, step)
        if all(new < _STILL_WIDENING * old for new, old in zip(_noise_scales(head), before, strict=True)):
            break
    return posteriors


def _targets(window: Seen, posterior: Tensor | None) -> Targets:
    """What is mistaken for an activity is drawn as one of its frames, or it would hardly count."""
    scores, observed, labels, fixed, *_ = window
    if fixed is not None:
        taught = fixed * observed[:, None]
        return Targets(taught, taught)
    if posterior is None:
        return Targets(torch.zeros_like(scores[0]), torch.zeros_like(scores[0]))
    taught = bags.vouched(posterior, scores, observed, labels) * observed[:, None]
    return Targets(taught, taught + bags.refuted(scores, observed, labels))


def from_posteriors(
    head: TimelineHead, windows: Sequence[Seen], step: float, progress: float
) -> tuple[list[Targets], int]:
    """Also fits the head's thresholds, durations and reporters, and counts the impossible windows."""
    pairs = list(zip(windows, _fitted(head, windows, step, progress), strict=True))
    weak = [(window, own) for window, own in pairs if own is not None and window.fixed is None]
    tapped = [own for window, own in weak if taps.all_tapped(window.labels)]
    reported = (head.first_durations / step).tolist() if {"start", "end"} <= set(head.reporters) else []
    # Before the frames with no data are cleared, which would cut each bout into many short ones.
    one_bout_each([own for _, own in weak], tapped if taps.mostly_active(tapped) else (), reported)
    reports.doubt_unreported(head, [(own, window.observed, window.labels) for window, own in weak], step)
    targets = [_targets(window, own) for window, own in pairs]
    return targets, sum(own is None for _, own in pairs)
