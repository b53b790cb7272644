"""Small matrix products, tiled so that the running sums stay in registers."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_wsar.kernels.access import address
from torch_wsar.kernels.jit import Array, inline
from torch_wsar.kernels.simd import (
    VectorType,
    broadcast,
    call,
    constant,
    has_avx512,
    register_lanes,
    width,
    zeros,
)

ROWS = 4
# Running sums take half of the registers.
_MOST_SUMS, _MOST_SUMS_AVX512 = 8, 16


def _tile(rows: int, vectors: int, *, accumulate: bool, lanewise: bool) -> Callable[..., Any]:
    """Build ``out[r, v] (+)= sum_k left[r, k] * right[k, v]`` for one tile of vectors.

    Each operand is ``(array, offset, first stride, second stride)``. An element of ``left`` is a
    vector if ``lanewise``, and otherwise one float that serves all lanes.
    """

    def typer(typing: Any, out: Any, left: Any, right: Any, depth: Any) -> Any:
        kind = VectorType(out[0].dtype)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            index, lanes = context.get_value_type(types.int64), register_lanes(context, kind)
            operands = [cgutils.unpack_tuple(builder, value) for value in args[:3]]

            def pointer(which: int, i: Any, j: Any, lane: int, count: int = lanes) -> Any:
                array, offset, first, second = operands[which]
                flat = builder.add(offset, builder.add(builder.mul(i, first), builder.mul(j, second)))
                flat = builder.add(flat, index(lane))
                return address(context, builder, signature.args[which][0], array, flat, count)

            def emit(pieces: list[tuple[int, int]]) -> None:
                """The sums of these vectors, each from one of its lanes on."""
                places = {
                    (r, v, lane): pointer(0, index(r), index(v), lane)
                    for r in range(rows)
                    for v, lane in pieces
                }
                sums = {}
                for key, place in places.items():
                    start = builder.load(place, align=4) if accumulate else constant(place.type.pointee, 0.0)
                    sums[key] = cgutils.alloca_once_value(builder, start)
                with cgutils.for_range(builder, args[3]) as loop:
                    for (r, v, lane), total in sums.items():  # LLVM drops the repeated loads.
                        if lanewise:
                            a = builder.load(pointer(1, index(r), loop.index, lane), align=4)
                        else:
                            a = broadcast(
                                builder, builder.load(pointer(1, index(r), loop.index, 0, 1)), lanes
                            )
                        b = builder.load(pointer(2, loop.index, index(v), lane), align=4)
                        builder.store(call(builder, "fmuladd", a, b, builder.load(total)), total)
                for key, place in places.items():
                    builder.store(builder.load(sums[key]), place, align=4)

            pieces = [(v, lane) for lane in range(0, kind.count, lanes) for v in range(vectors)]
            at_once = (_MOST_SUMS_AVX512 if has_avx512(context) else _MOST_SUMS) // rows
            for first in range(0, len(pieces), at_once):
                emit(pieces[first : first + at_once])

        return types.void(out, left, right, types.int64), generate

    return intrinsic(typer)


_double = _tile(ROWS, 2, accumulate=False, lanewise=False)
_single = _tile(ROWS, 1, accumulate=False, lanewise=False)
_two_rows = _tile(2, 1, accumulate=False, lanewise=False)
_square = _tile(ROWS, ROWS, accumulate=True, lanewise=True)
_small_square = _tile(2, 2, accumulate=True, lanewise=True)


@inline
def tiled(rows: int) -> int:
    """The rows that the products work on: two, as in an off/on chain, or a multiple of ``ROWS``."""
    return 2 if rows <= 2 else (rows + ROWS - 1) // ROWS * ROWS


@inline
def multiply(out: Any, left: Any, right: Any, rows: int, depth: int, columns: int) -> None:
    """``out = left @ right``, for :func:`tiled` rows and columns in whole vectors.

    ``out`` and ``right`` are ``(array, offset, row stride)``; ``left`` adds its column stride.
    """
    lanes = width(zeros(out[0]))
    if rows <= 2:
        for c in range(0, columns, lanes):
            _two_rows(
                (out[0], out[1] + c, out[2], lanes), left, (right[0], right[1] + c, right[2], lanes), depth
            )
        return
    for c in range(0, columns, 2 * lanes):  # Outermost, so that these columns stay in the first cache.
        source = (right[0], right[1] + c, right[2], lanes)
        for r in range(0, rows, ROWS):
            tile = (left[0], left[1] + r * left[2], left[2], left[3])
            target = (out[0], out[1] + r * out[2] + c, out[2], lanes)
            if c + 2 * lanes <= columns:
                _double(target, tile, source, depth)
            else:
                _single(target, tile, source, depth)


@inline
def add_outer(out: Array, left: Array, right: Array, stride: int, rows: int, columns: int) -> None:
    """``out[i, j, lane] += left[i, c] * right[j, c]``, summed over the ``c`` of that lane.

    The caller adds up the lanes once.
    """
    lanes = width(zeros(out))
    for i in range(0, rows, ROWS):
        for j in range(0, rows, ROWS):
            target = (out, (i * rows + j) * lanes, rows * lanes, lanes)
            tile, source = (left, i * stride, stride, lanes), (right, j * stride, lanes, stride)
            if rows == 2:
                _small_square(target, tile, source, columns // lanes)
            else:
                _square(target, tile, source, columns // lanes)
