"""Eight float64 lanes as a Numba type, so that kernels are vectorised by construction.

Numba's own vectoriser gives up on short loops and on anything that branches. Here each operation
is one LLVM vector instruction, which LLVM splits to fit whatever registers the CPU has. Every
function also takes plain floats, so one kernel source serves one lane or eight.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Lanes = Any
WIDTH = 8
DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, WIDTH)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="wsar_lanes")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


def constant(like: Any, value: float) -> Any:
    """An LLVM constant of the type ``like``, in every lane."""
    return ir.Constant(like, [value] * WIDTH if isinstance(like, ir.VectorType) else value)


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, WIDTH), lanes))


def broadcast(builder: Any, value: Any) -> Any:
    """Emit a scalar's copy in every lane."""
    return _shuffle(builder, builder.insert_element(VECTOR(None), value, _INDEX(0)), [0] * WIDTH)


def call(builder: Any, name: str, *values: Any) -> Any:
    """Emit a call to one of LLVM's element-wise functions."""
    kind = values[0].type
    suffix = f"v{WIDTH}f64" if kind == VECTOR else "f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def larger(builder: Any, a: Any, b: Any) -> Any:
    """Emit the maximum, which is ``b`` where ``a`` is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def lanewise(outputs: int = 1) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn ``emit(builder, *values)`` into a function of floats and vectors in any mix."""

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        def typer(typing: Any, *kinds: Any) -> Any:
            kind = _VECTOR if _VECTOR in kinds else types.float64
            result = kind if outputs == 1 else types.UniTuple(kind, outputs)

            def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                values = []
                for value, given in zip(args, signature.args, strict=True):
                    if given != _VECTOR:
                        value = context.cast(builder, value, given, types.float64)
                        value = broadcast(builder, value) if kind == _VECTOR else value
                    values.append(value)
                out = emit(builder, *values)
                return out if outputs == 1 else context.make_tuple(builder, result, out)

            return result(*kinds), generate

        typer.__name__ = typer.__qualname__ = emit.__name__
        typer.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
        return intrinsic(typer)

    return decorate


def _define(operators: tuple[Any, Any], instruction: str) -> None:
    apply = lanewise()(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for function in operators:
        overload(function, strict=False, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if _VECTOR in (a, b) else None
        )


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
def fill(builder: Any, value: Any, like: Any) -> Any:
    """``value`` in as many lanes as ``like`` has."""
    return value


def _zeros(typing: Any) -> Any:
    return _VECTOR(), lambda context, builder, signature, args: constant(VECTOR, 0.0)


def _width(typing: Any, like: Any) -> Any:
    count = WIDTH if like == _VECTOR else 1
    return types.int64(like), lambda context, builder, signature, args: ir.IntType(64)(count)


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    def typer(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            out = args[0]
            for step in (4, 2, 1):
                out = combine(builder, out, _shuffle(builder, out, [i ^ step for i in range(WIDTH)]))
            return builder.extract_element(out, _INDEX(0))

        return types.float64(_VECTOR), generate

    return intrinsic(typer)


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    """Emit a pointer to ``count`` elements at a flat index; NUMBA_BOUNDSCHECK=1 checks it."""
    view = context.make_array(kind)(context, builder, array)
    if getattr(config, "BOUNDSCHECK", False):
        last = builder.add(index, index.type(count - 1))
        before = builder.icmp_signed("<", index, index.type(0))
        with builder.if_then(builder.or_(before, builder.icmp_signed(">=", last, view.nitems))):
            context.call_conv.return_user_exc(builder, IndexError, ("lanes out of bounds",))
    element = context.get_data_type(kind.dtype)
    wanted = ir.VectorType(element, count) if count > 1 else element
    return builder.bitcast(builder.gep(view.data, [index]), wanted.as_pointer())


def _load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    wide = like == _VECTOR

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, array, args[0], args[1], WIDTH if wide else 1)
        value = builder.load(pointer, align=4)
        single = array.dtype == types.float32
        return builder.fpext(value, VECTOR if wide else DOUBLE) if single else value

    return (_VECTOR if wide else types.float64)(array, types.int64, like), generate


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    wide = value == _VECTOR

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, array, args[0], args[1], WIDTH if wide else 1)
        out = args[2]
        if array.dtype == types.float32:
            out = builder.fptrunc(out, pointer.type.pointee)
        builder.store(out, pointer, align=4)

    return types.void(array, types.int64, _VECTOR if wide else types.float64), generate


def _at(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.unpack_value(
            builder, array.dtype, address(context, builder, array, args[0], args[1], 1)
        )

    return array.dtype(array, types.int64), generate


zeros: Callable[..., Any] = intrinsic(_zeros)
width: Callable[..., Any] = intrinsic(_width)
#: ``load(array, index, like)`` and ``store(array, index, value)`` index contiguous arrays flatly.
load: Callable[..., Any] = intrinsic(_load)
store: Callable[..., Any] = intrinsic(_store)
#: ``at(array, index)`` is one element, without NumPy's test for a negative index.
at: Callable[..., Any] = intrinsic(_at)
lane_sum = _reduction(lambda builder, a, b: builder.fadd(a, b))
lane_max = _reduction(larger)
