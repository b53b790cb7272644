"""A cache line of floats as a Numba type, so that kernels are vectorised by construction.

Numba's own vectoriser gives up on short loops and on anything that branches. Here each operation
is one LLVM vector instruction, which LLVM splits to fit whatever registers the CPU has. A vector
is sixteen float32 lanes or eight float64, and most functions also take plain floats. So one kernel
source serves all three, and an argument ``like`` says which is meant.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Lanes = Any
LINE = 64  #: Bytes in a vector.
INDEX = ir.IntType(32)


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * LINE // dtype.bitwidth
        super().__init__(name=f"wsar_lanes_{dtype}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.count))


def has_avx512(context: Any) -> bool:
    """Whether a vector fits one register of the target, which then also has masks for lanes."""
    return "+avx512f" in context.codegen().magic_tuple()[2]


def register_lanes(context: Any, kind: VectorType) -> int:
    """The lanes in a piece of a vector, for code that would run out of registers on whole ones."""
    return int(kind.count if has_avx512(context) else kind.count // 2)


def element_of(kind: Any) -> Any:
    """The Numba type of a float, or of the floats in a vector or an array."""
    return getattr(kind, "dtype", kind)


def bits_of(like: Any) -> int:
    """32 or 64, for the LLVM type of a float or a vector."""
    return 32 if isinstance(getattr(like, "element", like), ir.FloatType) else 64


def constant(like: Any, value: float) -> Any:
    """An LLVM constant of the type ``like``, in every lane."""
    return ir.Constant(like, [value] * like.count if isinstance(like, ir.VectorType) else value)


def shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INDEX, len(lanes)), lanes))


def broadcast(builder: Any, value: Any, count: int) -> Any:
    """Emit a scalar's copy in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, INDEX(0))
    return shuffle(builder, first, first, [0] * count)


def call(builder: Any, name: str, *values: Any) -> Any:
    """Emit a call to one of LLVM's element-wise functions."""
    kind = values[0].type
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    signature = ir.FunctionType(kind, [kind] * len(values))
    full_name = f"llvm.{name}.{lanes}f{bits_of(kind)}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)


def larger(builder: Any, a: Any, b: Any) -> Any:
    """Emit the maximum, which is ``b`` where ``a`` is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def lanewise(
    outputs: int = 1, avx512: Callable[..., Any] | None = None
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn ``emit(builder, *values)`` into a function of floats and vectors. Floats alone give float64.

    ``avx512`` stands in for ``emit`` on vectors, where the target has those instructions.
    """

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        def typer(typing: Any, *kinds: Any) -> Any:
            kind = next((one for one in kinds if isinstance(one, VectorType)), types.float64)
            result = kind if outputs == 1 else types.UniTuple(kind, outputs)

            def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                values = []
                for value, given in zip(args, signature.args, strict=True):
                    if given != kind:
                        value = context.cast(builder, value, given, element_of(kind))
                        if isinstance(kind, VectorType):
                            value = broadcast(builder, value, kind.count)
                    values.append(value)
                if avx512 and isinstance(kind, VectorType) and has_avx512(context):
                    out = avx512(builder, *values)
                else:
                    out = emit(builder, *values)
                return out if outputs == 1 else context.make_tuple(builder, result, out)

            return result(*kinds), generate

        typer.__name__ = typer.__qualname__ = emit.__name__
        typer.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
        return intrinsic(typer)

    return decorate


def _define(operators: tuple[Any, Any], instruction: str) -> None:
    apply = lanewise()(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def choose(a: Any, b: Any) -> Any:
        if isinstance(a, VectorType) or isinstance(b, VectorType):
            return lambda a, b: apply(a, b)
        return None

    for function in operators:
        overload(function, strict=False, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


@lanewise()
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return call(builder, "fmuladd", a, b, c)


@lanewise()
def maximum(builder: Any, a: Any, b: Any) -> Any:
    return larger(builder, a, b)


@lanewise()
def minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@lanewise()
def if_above(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then`` in the lanes where ``a > b``."""
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


@lanewise()
def fill(builder: Any, value: Any, like: Any) -> Any:
    """``value`` in as many lanes as ``like`` has."""
    return value


def _any_positive(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above, flags = (
            builder.fcmp_ordered(">", args[0], constant(args[0].type, 0.0)),
            ir.IntType(value.count),
        )
        return builder.icmp_unsigned("!=", builder.bitcast(above, flags), flags(0))

    return types.boolean(value), generate


def _zeros(typing: Any, like: Any) -> Any:
    kind = VectorType(element_of(like))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Every function with vectors comes here. Unasked, LLVM may spill them across cache lines and pages.
        builder.function.attributes.alignstack = LINE
        return constant(context.get_value_type(kind), 0.0)

    return kind(like), generate


def _width(typing: Any, like: Any) -> Any:
    count = like.count if isinstance(like, VectorType) else 1
    return types.int64(like), lambda context, builder, signature, args: ir.IntType(64)(count)


def _dtype_of(typing: Any, like: Any) -> Any:
    kind = types.NumberClass(element_of(like))
    return kind(like), lambda context, builder, signature, args: context.get_dummy_value()


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def typer(typing: Any, value: Any, period: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            out = cgutils.alloca_once_value(builder, args[0])
            for step in reversed([1 << power for power in range(value.count.bit_length() - 1)]):
                with builder.if_then(builder.icmp_signed("<=", args[1], args[1].type(step))):
                    own = builder.load(out)
                    other = shuffle(builder, own, own, [i ^ step for i in range(value.count)])
                    builder.store(combine(builder, own, other), out)
            return builder.load(out)

        return value(value, types.int64), generate

    return intrinsic(typer)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def typer(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            out = args[0]
            while out.type.count > 1:
                lanes, half = list(range(out.type.count)), out.type.count // 2
                low, high = shuffle(builder, out, out, lanes[:half]), shuffle(builder, out, out, lanes[half:])
                out = combine(builder, low, high)
            return builder.extract_element(out, INDEX(0))

        return value.dtype(value), generate

    return intrinsic(typer)


def _window(first: int) -> Callable[..., Any]:
    def typer(typing: Any, low: Any, high: Any) -> Any:
        lanes = [first % low.count + i for i in range(low.count)]

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return shuffle(builder, args[0], args[1], lanes)

        return low(low, low), generate

    return intrinsic(typer)


def _added(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


#: ``zeros(like)`` is a vector of the same floats as an array, a vector or a float.
zeros: Callable[..., Any] = intrinsic(_zeros)
any_positive: Callable[..., Any] = intrinsic(_any_positive)
width: Callable[..., Any] = intrinsic(_width)
dtype_of: Callable[..., Any] = intrinsic(_dtype_of)
lane_sum = _reduction(_added)
lane_max = _reduction(larger)
#: ``fold_sum(vector, period)`` gives each lane the sum of those a multiple of ``period`` away, a power of 2.
fold_sum = _fold(_added)
fold_max = _fold(larger)
#: ``one_before(previous, vector)`` gives each lane of ``vector`` the one before it.
one_before, two_before = _window(-1), _window(-2)
#: ``one_after(vector, following)`` gives each lane of ``vector`` the one after it.
one_after, two_after = _window(1), _window(2)
