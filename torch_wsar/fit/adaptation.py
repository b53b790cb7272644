"""Fit a cycle to one recording, with no training data.

A model trained on other people knows what an exercise looks like, but not this person's version of
it. A set repeats itself, though, so it carries its own template. Rest-cycle-rest models are started
from several periods, fitted side by side by EM, and the most likely is kept.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_wsar.functional import Repetitions, SparseChain, cycle_edges, repetition_log_partition
from torch_wsar.functional.logspace import log_sum
from torch_wsar.nn.hmm import Repeats, counted_edges, find_repeats, passes_middle
from torch_wsar.nn.mixture import set_edges, set_ends

# Neighbouring frames are far from independent, so each counts for only a part of one.
_TEMPER = 0.4
_DEGREES = 5.0
_ITERATIONS = 8
# How much of a cycle state's variance is its own; the rest is shared, to keep it from shrinking.
_OWN_VARIANCE = 0.3
_VARIANCE_FLOOR = 1e-3
# Nats for each frame that a fit pays for every factor of e between its laps and a known count.
_MISCOUNT = 0.1
# Once fitted, a frame this many nats below the set's usual fit is as likely to be rest.
_OFF_TEMPLATE = 2.0
# The first and last half-laps may be this many times the usual length.
_SLACK = 1.5


def _trim_pauses(phases: Tensor, states: int) -> Tensor:
    """Cut the set's outer half-laps to the usual length.

    Still rest looks just like the pause between laps.
    """
    middles = 1 + passes_middle(phases[:-1], phases[1:], states).nonzero()[:, 0]
    wraps = 1 + ((phases[:-1] == states - 1) & (phases[1:] == 0)).nonzero()[:, 0]
    wraps = wraps[(wraps > middles[0]) & (wraps < middles[-1])] if len(middles) > 2 else wraps[:0]
    if not len(wraps):
        return phases
    frame = torch.arange(len(phases))
    before = (middles[1:] - wraps).median()
    after = (wraps - middles[:-1]).median()
    return phases.masked_fill(
        (frame < middles[0] - _SLACK * before) | (frame > middles[-1] + _SLACK * after), -1
    )


class AdaptedCycle(NamedTuple):
    """A rest-cycle-rest chain for one recording; the rests are its last two states."""

    scores: Tensor  #: [1, time, states + 2]
    transitions: Tensor  #: For the edges of ``set_edges``.

    def _chain(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        edges = set_edges(self.states)
        return self.scores, edges, self.transitions, counted_edges(edges, 0, self.states)

    @property
    def states(self) -> int:
        return self.scores.shape[2] - 2

    def repetition_log_probs(self, max_repetitions: int) -> Tensor:
        joint = repetition_log_partition(
            *self._chain(), max_repetitions, **set_ends(self.states, self.scores.device)
        )[0]
        return joint - log_sum(joint, 0)

    def phases(self, repetitions: int = -1) -> Tensor:
        """The best path's cycle state at each frame, or -1 at rest; negative leaves the count free."""
        path = Repetitions(
            *self._chain(), torch.tensor([repetitions]), **set_ends(self.states, self.scores.device)
        ).best_path()[0]
        return _trim_pauses(path.masked_fill(path >= self.states, -1), self.states)

    def repeats(self, repetitions: int = -1) -> Repeats:
        return find_repeats(self.phases(repetitions), self.states)


def _starts(x: Tensor, periods: Tensor, states: int, activity: Tensor) -> Tensor:
    """First weights ``[periods, time, states]``: even laps where the signal best repeats at each period."""
    frames = len(x)
    frame, weights = torch.arange(frames), []
    for period in periods.tolist():
        lag = round(period)
        span = min(2 * lag, frames - lag)
        now, later = x[:-lag], x[lag:]
        terms = torch.stack([now, later, now * later, now.square(), later.square()])
        sums = torch.nn.functional.pad(terms.cumsum(1), (0, 0, 1, 0))
        a, b, both, aa, bb = (sums[:, span:] - sums[:, :-span]) / span
        likeness = 2 * (both - a * b).sum(1) / ((aa - a * a + bb - b * b + (a - b) ** 2).sum(1) + 1e-3)
        active = torch.nn.functional.avg_pool1d(activity[None], span + lag, 1)[0]
        start = int((likeness + active).argmax())
        inside = (frame >= start) & (frame < start + span + lag)
        weights.append(
            torch.nn.functional.one_hot((frame - start) % lag * states // lag, states) * inside[:, None]
        )
    return torch.stack(weights).to(x.dtype)


def _student(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Heavy-tailed scores from weighted moments, and the weight that each frame deserves next time."""
    total, squares = weights.sum(1)[..., None] + 1e-6, x.square()
    means = weights.mT @ x / total
    scatter = (weights.mT @ squares - total * means.square()).clamp_min(0)
    shared = scatter.sum(1, keepdim=True) / total.sum(1, keepdim=True)
    floor = _VARIANCE_FLOOR * (x.var(0) + x.var(0).mean()) + 1e-9
    precision = 1 / (shared.lerp(scatter / total, _OWN_VARIANCE) + floor)
    distance = (
        squares @ precision.mT - 2 * x @ (means * precision).mT + (means.square() * precision).sum(2)[:, None]
    )
    power, spread = _DEGREES + x.shape[1], 1 + distance / _DEGREES
    return 0.5 * _TEMPER * (precision.log().sum(2)[:, None] - power * spread.log()), power / (
        _DEGREES * spread
    )


def _open_edges(states: int) -> Tensor:
    """While it is being fitted, a set may begin and end at any phase."""
    doors = [pair for k in range(states) for pair in ((states, k), (k, states + 1))]
    return torch.cat(
        [cycle_edges(states), torch.tensor([*doors, (states, states), (states + 1, states + 1)])]
    )


def _turned(scores: Tensor, transitions: Tensor) -> AdaptedCycle:
    """Renumber the cycle to start where the set began and ended, taking the middle if those differ."""
    states = scores.shape[1] - 2
    path = SparseChain(
        scores[None], _open_edges(states), transitions, **set_ends(states, scores.device)
    ).best_path()[0]
    first, last = path[path < states][[0, -1]].tolist()
    turn = first + round(((last + 1 - first + states // 2) % states - states // 2) / 2)
    order = torch.cat([(torch.arange(states) + turn) % states, torch.tensor([states, states + 1])])
    return AdaptedCycle(scores[None, :, order], torch.nn.functional.pad(transitions[: 2 * states], (0, 4)))


@torch.no_grad()
def adapt_cycle(
    x: Tensor,
    states: int = 8,
    *,
    longest: float | None = None,
    activity: Tensor | None = None,
    repetitions: int | None = None,
) -> AdaptedCycle:
    """Fit one set in ``x`` (``[time, channels]``, roughly standardised), on the CPU.

    Args:
        states: The states in the cycle, and so the fewest frames in a repetition.
        longest: The longest period to start from, in frames; a third of the recording at most.
        activity: ``[time]`` log-odds that each frame lies in the set, from another model.
        repetitions: The count, if it is known: it settles which period is one repetition.
    """
    x, frames, guided = (
        (x - x.mean(0)).cpu().double(),
        len(x),
        activity is not None or repetitions is not None,
    )
    if frames < 2 * states:
        raise ValueError(f"A recording of {frames} frames is too short for a cycle of {states} states.")
    longest = max(states, min(frames / 3, longest or frames))
    periods = torch.logspace(
        math.log10(states), math.log10(longest), 1 + int(math.log(longest / states) / 0.17)
    )
    activity = x.new_zeros(frames) if activity is None else activity.cpu().double()
    weights, edges = _starts(x, periods, states, activity.sigmoid()), _open_edges(states)
    # Rest is as broad as the whole recording, and is not fitted.
    rest = _student(x, x.new_ones(1, frames, 1))[0].expand(len(periods), -1, 2)
    advance = (states / periods).clamp(max=0.9).double()[:, None]
    for _ in range(_ITERATIONS):
        inside, trust = _student(x, weights)
        scores = torch.cat([inside + activity[:, None], rest], 2)
        steps = torch.cat([(1 - advance).log(), advance.log()], 1)
        transitions = torch.nn.functional.pad(steps.repeat_interleave(states, 1), (0, 2 * states + 2))
        posterior = SparseChain(scores, edges, transitions, **set_ends(states, x.device)).posterior()
        weights = posterior.states[..., :states] * trust
        stays, moves = posterior.transitions[:, : 2 * states].unflatten(1, (2, states)).sum(2).unbind(1)
        advance = (moves / (moves + stays).clamp_min(1e-9)).clamp(0.02, 0.9)[:, None]
    fitness = posterior.log_partition
    if repetitions is not None:
        fitness = fitness - _MISCOUNT * frames * ((moves / states + 0.5) / (repetitions + 0.5)).log().abs()
    best = int(fitness.argmax())
    shares = posterior.states[best, :, :states]
    fits = (shares * scores[best, :, :states]).sum(1)[shares.sum(1) > 0.9]
    # Getting into position fits the cycle better than it fits rest, and would add a lap at each end.
    # But this also cuts a set short at a ragged repetition, so it needs a count or a model to check it.
    if guided and len(fits):
        usual = fits.median() + (steps[best].exp() * steps[best]).sum()
        scores[best, :, states:] = rest[best].clamp_min(usual - _TEMPER * _OFF_TEMPLATE)
    return _turned(scores[best], transitions[best])
