"""Between a batch of contiguous sequences, and a chunk of frames with one sequence in each lane."""

from torch_wsar.kernels.access import at, load, load_first, prefetch, store, store_first, transpose
from torch_wsar.kernels.buffers import padded
from torch_wsar.kernels.jit import Array, inline, loop
from torch_wsar.kernels.simd import Lanes, minimum, width, zeros
from torch_wsar.kernels.wide import from_log

# A chunk has about this many scores for each sequence, and so leaves most of the first cache free.
_SCORES = 64


@inline
def chunk_shape(columns: int, like: Lanes) -> tuple[int, int]:
    """The frames in a chunk, and the floats that it takes."""
    frames = max(1, _SCORES // columns)
    return frames, padded(frames * columns, like) * width(like)


@loop
def read_frames(
    like: Lanes, emissions: Array, first: int, lengths: Array, begin: int, end: int, chunk: Array
) -> None:
    """Fill the halves of ``chunk`` with the likelihoods' mantissas and exponents. Padding scores zero."""
    time, columns = emissions.shape[1:]
    lanes, zero, size = width(like), zeros(like), len(chunk) // 2
    for i in range(0, (end - begin) * columns, width(zero)):
        for lane in range(lanes):
            scores = zero
            if lane < len(lengths):
                left = (at(lengths, lane) - begin) * columns - i
                place = ((first + lane) * time + begin) * columns + i
                scores = load_first(emissions, place, left, zero)
                prefetch(emissions, place + 2 * _SCORES)
            store(chunk, i * lanes + lane * width(zero), scores)
        if lanes > 1:
            transpose(chunk, i * lanes)
    for i in range(0, (end - begin) * columns * lanes, width(zero)):
        mantissas, exponents = from_log(load(chunk, i, zero))
        store(chunk, i, mantissas)
        store(chunk, size + i, exponents)


@loop
def write_frames(
    like: Lanes, out: Array, first: int, count: int, begin: int, end: int, chunk: Array, most: float
) -> None:
    """Copy the first ``count`` lanes to their sequences, up to ``most``. It leaves ``chunk`` in disorder."""
    time, columns = out.shape[1:]
    lanes, zero, size = width(like), zeros(like), (end - begin) * columns
    for i in range(0, size, width(zero)):
        if lanes > 1:
            transpose(chunk, i * lanes)
        for lane in range(count):
            values = load(chunk, i * lanes + lane * width(zero), zero)
            place = ((first + lane) * time + begin) * columns + i
            store_first(out, place, size - i, minimum(most, values))
            prefetch(out, place - 2 * _SCORES)
