"""Every labelling of a tiny problem, listed by brute force. Shares no code with the library."""

import itertools
import math
from typing import NamedTuple

import torch


class Labelling(NamedTuple):
    score: torch.Tensor
    states: tuple
    extra: tuple = ()


def chain(emissions, transitions, initial, final):
    frames, states = emissions.shape
    for path in itertools.product(range(states), repeat=frames):
        score = initial[path[0]] + final[path[-1]] + emissions[range(frames), path].sum()
        yield Labelling(score + transitions[path[:-1], path[1:]].sum(), path)


def walks(emissions, edges, transitions, initial, final):
    """``extra`` lists the edges taken."""
    frames, states = emissions.shape
    partial = [((s,), ()) for s in range(states)]
    for _ in range(frames - 1):
        partial = [
            ((*p, b), (*used, e)) for p, used in partial for e, (a, b) in enumerate(edges) if a == p[-1]
        ]
    for path, used in partial:
        score = initial[path[0]] + final[path[-1]] + emissions[range(frames), path].sum()
        yield Labelling(score + transitions[list(used)].sum(), path, used)


def alignments(emissions, items, windows, background, stages, open_ends, **scores):
    """``extra`` lists each frame's (item, stage). The background before item i is (i, -1)."""
    places = [(i, stage) for i in range(len(items)) for stage in range(stages)]
    gaps = [] if background is None else [(i, -1) for i in range(len(items) + 1)]
    for path in itertools.combinations_with_replacement(sorted(places + gaps), len(emissions)):
        classes = [background if stage < 0 else items[i] for i, stage in path]
        needed = [place for place in places if not open_ends or path[0] <= place <= path[-1]]
        touched = [
            any(own == i and stage >= 0 and first <= t <= last for t, (own, stage) in enumerate(path))
            for i, (first, last) in enumerate(windows[: len(items)])
        ]
        parted = [(i, -1) in path for i in range(1, len(items)) if gaps and items[i] == items[i - 1]]
        if not (set(needed) <= set(path) and all(touched) and all(parted)):
            continue
        score = scores["initial"][classes[0]] + scores["final"][classes[-1]]
        for t in range(1, len(path)):
            if path[t] == path[t - 1]:
                score = score + scores["stay"][classes[t]]
            elif path[t][1] > 0:
                score = score + scores["advance"][classes[t]]
            else:
                score = score + scores["transitions"][classes[t - 1], classes[t]]
        yield Labelling(score + emissions[range(len(path)), classes].sum(), tuple(classes), path)


def signed(emissions, transitions, logits, initial, count_score):
    """``extra`` lists the instance labels."""
    frames = len(emissions)
    logs = torch.nn.functional.logsigmoid(torch.stack([-logits, logits]))
    for score, path, _ in chain(emissions, transitions, initial, torch.zeros_like(initial)):
        for signs in itertools.product((0, 1), repeat=frames):
            yield Labelling(
                score + logs[signs, range(frames), path].sum() + count_score(sum(signs), frames), path, signs
            )


def bag_score(omega, label):
    def score(count, frames):
        if (count if label else frames - count) == 0:
            return -math.inf
        positive = count * omega.exp()
        return ((positive if label else frames - count) / (positive + frames - count)).log()

    return score


def _cuts(start, frames, labels):
    if start == frames:
        yield ()
    for end in range(start, frames):
        for label in range(labels):
            for rest in _cuts(end + 1, frames, labels):
                yield ((label, start, end), *rest)


def segmentations(emissions, transitions, durations, initial, final, starts, ends, tail, limits):
    """``extra`` lists (label, first frame, last frame)."""
    for cut in _cuts(0, *emissions.shape):
        score = initial[cut[0][0]] + final[cut[-1][0]]
        for i, (c, first, last) in enumerate(cut):
            length = last - first + 1
            score = score + emissions[first : last + 1, c].sum() + starts[first, c] + ends[last, c]
            score = score + durations[c, min(length, limits[c]) - 1]
            if length > limits[c]:
                score = score + tail[c] * (length - limits[c])
            if i:
                score = score + transitions[cut[i - 1][0], c]
        yield Labelling(score, tuple(c for c, first, last in cut for _ in range(first, last + 1)), cut)


def _matchings(cut, frame_times, times, density, prob, spurious, at_end):
    chances = [
        prob[c] if t == (last if at_end else first) else spurious[c]
        for c, first, last in cut
        for t in range(first, last + 1)
    ]
    for frames in itertools.combinations(range(len(chances)), len(times)):
        factors = [chance if t in frames else 1 - chance for t, chance in enumerate(chances)]
        logs = [density(time - frame_times[t]) for time, t in zip(sorted(times), frames, strict=True)]
        if all(factor > 0 for factor in factors) and all(log > -math.inf for log in logs):
            yield sum(factor.log() for factor in factors) + sum(logs), frames


def matched(labellings, frame_times, types):
    """``extra`` is the segments, then for each type the frames that made its sorted reports."""
    for score, path, cut in labellings:
        if score > -math.inf:
            for choice in itertools.product(*(list(_matchings(cut, frame_times, *kind)) for kind in types)):
                yield Labelling(
                    score + sum(part for part, _ in choice), path, (cut, *(frames for _, frames in choice))
                )
