"""One long dense chain on two threads.

Its second half, read against time with the transitions transposed, is a chain like its first. Both run
towards the middle at once. There each gives the other the message with which to go back.
"""

import numpy as np

from torch_wsar.kernels.buffers import aligned, copy, filled, lanes_of, padded
from torch_wsar.kernels.dense import CHUNK, Walk, backward, forward, scaled_matrices
from torch_wsar.kernels.jit import Array, kernel
from torch_wsar.kernels.simd import zeros
from torch_wsar.kernels.sparse import Scores
from torch_wsar.kernels.threads import spread
from torch_wsar.kernels.wide import NEVER


@kernel("dense chain (inwards)")
def _inwards(
    emissions: Array, walk: Walk, transitions: Array, initial: Array, keep: bool, middle: Array
) -> tuple[float, tuple[Array, ...]]:
    """The log of the scale, and the tape. ``middle`` gets the last frame's scaled mass."""
    states, zero = emissions.shape[1], zeros(emissions)
    stride, frames = padded(states, zero), walk.length if keep else CHUNK
    alpha, weights = aligned(frames * stride, zero), aligned(frames * stride, zero)
    ahead, back = filled(stride * stride, 0.0, zero), filled(stride * stride, 0.0, zero)
    shift = scaled_matrices(transitions, stride, ahead, back)
    scale, _ = forward(emissions, walk, initial, np.zeros(states), ahead, alpha, weights, keep)
    copy(middle, 0, alpha, (walk.length - 1) % frames * stride, states)
    return scale + shift * (walk.length - 1), (ahead, back, alpha, weights)


@kernel("dense chain (outwards)")
def _outwards(walk: Walk, closing: Array, tape: tuple[Array, ...], out: Array, used: Array) -> None:
    ahead, back, alpha, weights = tape
    backward(walk, closing, (ahead, back, aligned(len(ahead), zeros(ahead))), alpha, weights, out, used)


def run_halves(scores: Scores, length: int, threads: int, work: float, grads: Scores) -> float:
    """The log-partition of a batch of one. Its gradients are written unless ``grads`` is empty."""
    emissions, transitions, initial, final = (part[0] for part in scores)
    states, keep = len(transitions), len(grads.emissions) > 0
    walks = Walk(0, 1, length // 2), Walk(length - 1, -1, length - length // 2)
    sides = (transitions, initial), (transitions.T.copy(), final)
    middles, halves = np.empty((2, states)), dict[int, tuple[float, tuple[Array, ...]]]()

    def inwards(first: int, last: int) -> None:
        for side in range(first, last):
            halves[side] = _inwards(emissions, walks[side], *sides[side], keep, middles[side])

    spread(inwards, 2, threads, work)
    scale = halves[0][0] + halves[1][0] + transitions.max()
    if keep:
        grads.emissions[0, length if scale > NEVER else 0 :] = 0
    if scale == NEVER:
        return NEVER
    matrix = np.exp(transitions - transitions.max())
    joint = middles[0][:, None] * matrix * middles[1]
    total = joint.sum()
    if keep:
        closing = np.zeros((2, states + lanes_of(emissions)), emissions.dtype)
        closing[:, :states] = np.stack([matrix @ middles[1], middles[0] @ matrix]) / total
        used = np.zeros((2, states, states))

        def outwards(first: int, last: int) -> None:
            for side in range(first, last):
                _outwards(walks[side], closing[side], halves[side][1], grads.emissions[0], used[side])

        spread(outwards, 2, threads, work)
        grads.edges[0] = used[0] + joint / total + used[1].T
        grads.initial[0], grads.final[0] = grads.emissions[0, 0], grads.emissions[0, length - 1]
    return float(scale + np.log(total))
