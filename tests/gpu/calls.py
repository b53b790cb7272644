"""One call of each op at any size: its scores, and a function from them to a structure."""

import numpy as np
import torch
from torch.distributions import Normal

from torch_wsar import functional as F
from torch_wsar.functional.bouts import BoutScores, Listed, ListedBouts

BATCH = 2


def _scores(like, *shapes):
    return [torch.randn(shape, dtype=like.dtype).to(like.device).requires_grad_() for shape in shapes]


def _lengths(like, frames):
    return torch.tensor([frames, frames // 2 + 1], device=like.device)


def chain(like, frames, states):
    lengths = _lengths(like, frames)
    scores = _scores(like, (BATCH, frames, states), (BATCH, states, states), states)
    return scores, lambda x, moves, initial: F.Chain(x, moves, initial=initial, lengths=lengths)


def cycle(like, frames, states):
    lengths = _lengths(like, frames)
    scores = _scores(like, (BATCH, frames, states), states, (BATCH, states))
    return scores, lambda *parts: F.Cycle(*parts, lengths=lengths)


def sparse(like, frames, states, edges):
    """A third of the edges enter state 0 and a third leave it, which takes several rounds of slots."""
    lengths, pairs = _lengths(like, frames), torch.randint(states, (edges, 2))
    pairs[::3, 0] = pairs[1::3, 1] = 0
    pairs, columns = pairs.to(like.device), torch.arange(states, device=like.device) % 5
    scores = _scores(like, (BATCH, frames, 5), (BATCH, edges))
    return scores, lambda x, moves: F.SparseChain(x, pairs, moves, columns=columns, lengths=lengths)


def transcript(like, frames, items):
    """The second sequence has one item."""
    lengths, listed = _lengths(like, frames), torch.randint(1, 16, (BATCH, items))
    listed[1, 1:] = -1
    listed, scores = listed.to(like.device), _scores(like, (BATCH, frames, 16), (16, 16))
    return scores, lambda x, moves: F.Transcript(x, listed, transitions=moves, lengths=lengths)


def counts(like, frames, states):
    lengths = _lengths(like, frames)
    scores = _scores(like, (BATCH, frames, states), (BATCH, states, states), states, (BATCH, frames + 1))
    return scores, lambda *parts: F.Counts(*parts, lengths=lengths)


def bag(like, frames, states):
    lengths, labels = _lengths(like, frames), torch.arange(BATCH, device=like.device)
    scores = _scores(like, (BATCH, frames, states), (states, states), states, BATCH)
    return scores, lambda *parts: F.Bag(*parts, labels, lengths=lengths, method="linear")


def segments(like, frames, labels, longest):
    lengths = _lengths(like, frames)
    scores = _scores(like, (BATCH, frames, labels), (labels, labels), (BATCH, labels, longest), labels)
    return scores, lambda *parts: F.Segments(*parts[:3], tail=parts[3], lengths=lengths)


def timestamps(like, frames, labels, longest, spurious=False):
    """Ends are listed before starts, bands move on, and two frames are out of order in time."""
    lengths, frame_times = _lengths(like, frames), torch.arange(frames).double().repeat(BATCH, 1)
    frame_times[0, [1, 2]] = frame_times[0, [2, 1]]
    times = torch.arange(0.3, frames, 2).flip(0).repeat(BATCH, 1)
    known = torch.tensor([times.shape[1], 0])
    frame_times, times, known = (part.to(like.device) for part in (frame_times, times, known))
    noise = Normal(like.new_zeros(()), like.new_ones(()), validate_args=False)

    def build(x, moves, durations, logits):
        chances = logits.sigmoid()
        reports = [
            F.Reports(times[:, -2:], noise, chances[0], "end", max_offset=1.5),
            F.Reports(times, noise, chances[1], "start", known, 1.2, chances[2] if spurious else None),
        ]
        return F.Timestamps(x, moves, durations, frame_times, reports, lengths=lengths)

    return _scores(like, (BATCH, frames, labels), (labels, labels), (labels, longest), (3, labels)), build


def bouts(like, frames, classes, stages, open_ends=True):
    """Three entries, of which two may be wrong, and a required class; then two required classes alone."""
    starts = np.array([0, 1, 2]) * frames // 4
    windows = np.stack([starts, starts + frames // 3, starts, np.full(3, frames - 1)])
    none = np.zeros(0, np.int64)
    listed = [
        Listed.within(
            np.array([1, 2, 1]), windows, np.array([0.3, 0.0, 0.2]), np.array([classes - 1]), frames
        ),
        Listed.within(none, np.zeros((4, 0), np.int64), np.zeros(0), np.array([1, 2]), frames - 2),
    ]
    cells = sum(int(one.offsets[-1]) for one in listed)
    initial, itself = _scores(like, classes)[0].detach(), torch.eye(classes, device=like.device).bool()

    def build(x, stay, leave, following, unlisted, *boundaries):
        # As in a timeline, no class follows itself and background needs no entry.
        following = following.masked_fill(itself, -torch.inf)
        unlisted = torch.nn.functional.pad(unlisted, (1, 0))
        scores = BoutScores(x, stay, leave, following, unlisted, *boundaries)
        return ListedBouts(scores, initial, listed, stages, open_ends)

    shapes = (
        (BATCH, frames, classes),
        classes,
        classes,
        (classes, classes),
        (BATCH, classes - 1),
        cells,
        cells,
    )
    return _scores(like, *shapes), build


def answers(scores, build):
    """The value, its gradients and the best path."""
    structure = build(*scores)
    value = structure.log_partition()
    weights = torch.arange(len(value), dtype=value.dtype, device=value.device) - 0.25
    return value, torch.autograd.grad(value, scores, weights), structure.best_path()
