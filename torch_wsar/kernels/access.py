"""Moving vectors in and out of contiguous arrays, which are indexed flatly."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_wsar.kernels.simd import INDEX, VectorType, bits_of, broadcast, has_avx512, register_lanes, shuffle


def address(
    context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int, used: Any = None
) -> Any:
    """Emit a pointer to ``count`` elements. NUMBA_BOUNDSCHECK=1 checks them, or the first ``used``."""
    view = context.make_array(kind)(context, builder, array)
    if getattr(config, "BOUNDSCHECK", False):
        end = builder.add(index, index.type(count) if used is None else used)
        before = builder.icmp_signed("<", index, index.type(0))
        outside = builder.or_(before, builder.icmp_signed(">", end, view.nitems))
        with builder.if_then(builder.and_(outside, builder.icmp_signed(">", end, index))):
            context.call_conv.return_user_exc(builder, IndexError, ("lanes out of bounds",))
    element = context.get_data_type(kind.dtype)
    wanted = ir.VectorType(element, count) if count > 1 else element
    return builder.bitcast(builder.gep(view.data, [index]), wanted.as_pointer())


def _converted(builder: Any, value: Any, wanted: Any) -> Any:
    if bits_of(value.type) == bits_of(wanted):
        return value
    return builder.fpext(value, wanted) if bits_of(wanted) == 64 else builder.fptrunc(value, wanted)


def _lanes(like: Any) -> tuple[Any, int]:
    return (like, like.count) if isinstance(like, VectorType) else (types.float64, 1)


def _first_lanes(builder: Any, used: Any, count: int) -> tuple[Any, Any]:
    """Emit ``used`` held between 0 and ``count``, and the mask of that many lanes."""
    for comparison, bound in (("<", 0), (">", count)):
        used = builder.select(builder.icmp_signed(comparison, used, used.type(bound)), used.type(bound), used)
    numbers = ir.Constant(ir.VectorType(INDEX, count), list(range(count)))
    return used, builder.icmp_signed("<", numbers, broadcast(builder, builder.trunc(used, INDEX), count))


def _load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    kind, count = _lanes(like)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(address(context, builder, array, args[0], args[1], count), align=4)
        return _converted(builder, value, context.get_value_type(kind))

    return kind(array, types.int64, like), generate


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    kind, count = _lanes(value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, array, args[0], args[1], count)
        wanted = context.get_data_type(array.dtype)
        wanted = ir.VectorType(wanted, count) if count > 1 else wanted
        builder.store(_converted(builder, args[2], wanted), pointer, align=4)

    return types.void(array, types.int64, kind), generate


def _load_first(typing: Any, array: Any, index: Any, used: Any, rest: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        used, mask = _first_lanes(builder, args[2], rest.count)
        pointer = address(context, builder, array, args[0], args[1], rest.count, used)
        view = context.make_array(array)(context, builder, args[0])
        inside = builder.icmp_signed("<=", builder.add(args[1], used.type(rest.count)), view.nitems)
        # Not every CPU has a masked load, so a whole vector is read wherever the array has one.
        read = cgutils.alloca_once(builder, ir.VectorType(context.get_data_type(array.dtype), rest.count))
        with builder.if_else(inside, likely=True) as (whole, at_the_end):
            with whole:
                builder.store(builder.load(pointer, align=4), read)
            with at_the_end:
                spare = cgutils.alloca_once(builder, read.allocated_type, zfill=True)
                cgutils.raw_memcpy(builder, spare, pointer, used, array.dtype.bitwidth // 8)
                builder.store(builder.load(spare), read)
        return builder.select(mask, _converted(builder, builder.load(read), args[3].type), args[3])

    return rest(array, types.int64, types.int64, rest), generate


def _store_masked(builder: Any, pointer: Any, value: Any, mask: Any) -> None:
    lanes = f"v{value.type.count}f{bits_of(value.type)}"
    kind = ir.FunctionType(ir.VoidType(), [value.type, pointer.type, INDEX, mask.type])
    masked = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.store.{lanes}.p0{lanes}")
    builder.call(masked, [value, pointer, INDEX(4), mask])


def _store_in_halves(builder: Any, pointer: Any, value: Any, used: Any) -> None:
    """Emit a store for each binary digit of ``used``. Before AVX-512, a masked store is slower."""
    start = builder.bitcast(pointer, value.type.element.as_pointer())
    while value.type.count > 1:
        half = value.type.count // 2
        low, high = (shuffle(builder, value, value, list(range(first, first + half))) for first in (0, half))
        digit = builder.and_(used, used.type(half))
        stored = builder.icmp_signed("!=", digit, used.type(0))
        with builder.if_then(stored):
            builder.store(low, builder.bitcast(start, low.type.as_pointer()), align=4)
        start, value = builder.gep(start, [digit]), builder.select(stored, high, low)


def _store_first(typing: Any, array: Any, index: Any, used: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        used, mask = _first_lanes(builder, args[2], value.count)
        pointer = address(context, builder, array, args[0], args[1], value.count, used)
        out = _converted(builder, args[3], ir.VectorType(context.get_data_type(array.dtype), value.count))
        with builder.if_else(builder.icmp_signed("==", used, used.type(value.count))) as (whole, part):
            with whole:
                builder.store(out, pointer, align=4)
            with part:
                if has_avx512(context):
                    _store_masked(builder, pointer, out, mask)
                else:
                    _store_in_halves(builder, pointer, out, used)

    return types.void(array, types.int64, types.int64, value), generate


def _at(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.unpack_value(
            builder, array.dtype, address(context, builder, array, args[0], args[1], 1)
        )

    return array.dtype(array, types.int64), generate


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        pointer = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, INDEX, INDEX, INDEX])
        reading, second_cache, of_data = INDEX(0), INDEX(2), INDEX(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        builder.call(function, [pointer, reading, second_cache, of_data])

    return types.void(array, types.int64), generate


def _turned(builder: Any, rows: list[Any]) -> list[Any]:
    """Interleaving the two halves of the rows rotates the bits of each element's index by one."""
    count, half = len(rows), len(rows) // 2
    zips = [[start + i // 2 + i % 2 * count for i in range(count)] for start in (0, half)]
    for _ in range(count.bit_length() - 1):
        rows = [shuffle(builder, rows[i], rows[i + half], lanes) for i in range(half) for lanes in zips]
    return rows


def _transpose(typing: Any, array: Any, index: Any) -> Any:
    kind = VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = register_lanes(context, kind)

        def block(row: int, column: int) -> list[Any]:
            places = [
                builder.add(args[1], args[1].type((row + i) * kind.count + column)) for i in range(size)
            ]
            return [address(context, builder, array, args[0], place, size) for place in places]

        for row in range(0, kind.count, size):
            for column in range(row, kind.count, size):
                blocks = [block(row, column)] if row == column else [block(row, column), block(column, row)]
                turned = [_turned(builder, [builder.load(one, align=4) for one in own]) for own in blocks]
                for rows, pointers in zip(turned, reversed(blocks), strict=True):
                    for value, pointer in zip(rows, pointers, strict=True):
                        builder.store(value, pointer, align=4)

    return types.void(array, types.int64), generate


#: ``load(array, index, like)`` and ``store(array, index, value)`` convert between float32 and float64.
load: Callable[..., Any] = intrinsic(_load)
store: Callable[..., Any] = intrinsic(_store)
#: ``load_first(array, index, used, rest)`` takes that many lanes from the array, and others from ``rest``.
load_first: Callable[..., Any] = intrinsic(_load_first)
#: ``store_first(array, index, used, value)`` leaves what lies beyond that many lanes untouched.
store_first: Callable[..., Any] = intrinsic(_store_first)
#: ``at(array, index)`` is one element, without NumPy's test for a negative index.
at: Callable[..., Any] = intrinsic(_at)
#: ``prefetch(array, index)`` says what will soon be used. The index may lie outside the array.
prefetch: Callable[..., Any] = intrinsic(_prefetch)
#: ``transpose(array, index)`` turns the square of vectors that begins there, in place.
transpose: Callable[..., Any] = intrinsic(_transpose)
