"""Non-negative numbers of unlimited range, held as ``mantissa * 2 ** exponent``.

Both parts are floats, and zero is any mantissa with exponent ``-inf``. Adding two such numbers
takes a few bit operations where logs take an ``exp`` and a ``log``, yet nothing can underflow: a
path that is 1e-5000 behind keeps all its digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from torch_wsar.kernels.access import load_first, store
from torch_wsar.kernels.buffers import aligned, padded
from torch_wsar.kernels.jit import Array, helper, inline, loop
from torch_wsar.kernels.simd import (
    INDEX,
    Lanes,
    bits_of,
    call,
    constant,
    fill,
    lanewise,
    larger,
    maximum,
    width,
    zeros,
)

NEVER = -np.inf
LN2 = math.log(2)


class _Format(NamedTuple):
    fraction: int  #: Bits.
    bias: int
    tiny: float  #: Its reciprocal is finite, with room to spare.
    ln2: tuple[float, float]  #: In two parts. The first is short, so that its multiples are exact.
    degree: int  #: Of the polynomial that gives exp to the last digit.


_FORMATS = {
    32: _Format(23, 127, 1e-30, (0.693359375, LN2 - 0.693359375), 6),
    64: _Format(52, 1023, 1e-300, (0.693147180369123816490, 1.90821492927058770002e-10), 11),
}


def _bits(builder: Any, value: Any) -> Any:
    whole = ir.IntType(bits_of(value.type))
    if isinstance(value.type, ir.VectorType):
        whole = ir.VectorType(whole, value.type.count)
    return builder.bitcast(value, whole)


def _scale_at_once(builder: Any, value: Any, power: Any) -> Any:
    kind, mask = value.type, ir.IntType(value.type.count)
    name = f"llvm.x86.avx512.mask.scalef.{'ps' if bits_of(kind) == 32 else 'pd'}.512"
    signature = ir.FunctionType(kind, [kind, kind, kind, mask, INDEX])
    power, usual_rounding = larger(builder, power, constant(kind, -4000.0)), INDEX(4)
    scale = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(scale, [value, power, value, mask(-1), usual_rounding])


@lanewise(avx512=_scale_at_once)
def scaled(builder: Any, value: Any, power: Any) -> Any:
    """``value * 2 ** power`` for a whole power that does not overflow; zero if it underflows or is NaN."""
    kind, form = power.type, _FORMATS[bits_of(power.type)]
    power = larger(builder, power, constant(kind, -form.bias))  # The lowest exponent stands for zero.
    # Adding 2 ** fraction leaves a small whole number in the low bits of a float.
    bits = _bits(builder, builder.fadd(power, constant(kind, 2.0**form.fraction + form.bias)))
    factor = builder.bitcast(builder.shl(bits, constant(bits.type, form.fraction)), kind)
    return builder.fmul(value, factor)


@lanewise()
def rescaler(builder: Any, value: Any) -> Any:
    """The power of two that turns a float into its mantissa; finite even for zero."""
    bits, form = _bits(builder, value), _FORMATS[bits_of(value.type)]
    exponent = builder.and_(bits, constant(bits.type, (2 * form.bias + 1) << form.fraction))
    inverse = builder.sub(constant(bits.type, 2 * form.bias << form.fraction), exponent)
    return builder.bitcast(inverse, value.type)


@lanewise(outputs=2)
def split(builder: Any, value: Any) -> Any:
    """A float's mantissa in [1, 2) and its exponent; zero gives 1 and the lowest exponent."""
    kind, bits, form = value.type, _bits(builder, value), _FORMATS[bits_of(value.type)]
    fraction = builder.and_(bits, constant(bits.type, (1 << form.fraction) - 1))
    mantissa = builder.or_(fraction, constant(bits.type, form.bias << form.fraction))
    biased = builder.lshr(bits, constant(bits.type, form.fraction))
    shifted = builder.or_(biased, constant(bits.type, (form.bias + form.fraction) << form.fraction))
    exponent = builder.fsub(builder.bitcast(shifted, kind), constant(kind, 2.0**form.fraction + form.bias))
    return builder.bitcast(mantissa, kind), exponent


def _exp_coefficients(degree: int) -> list[float]:
    """Taylor's series economised to this degree on [-ln 2 / 2, ln 2 / 2]."""
    series = np.polynomial.Polynomial([1 / math.factorial(n) for n in range(15)])
    short = series.convert(kind=np.polynomial.Chebyshev, domain=[-0.35, 0.35]).truncate(degree + 1)
    return [1.0, *short.convert(kind=np.polynomial.Polynomial).coef[1:].tolist()]


@lanewise(outputs=2)
def from_log(builder: Any, score: Any) -> Any:
    """``exp(score)`` as a mantissa near 1 and an exponent."""
    kind, form = score.type, _FORMATS[bits_of(score.type)]
    exponent, rest = call(builder, "rint", builder.fmul(score, constant(kind, 1 / LN2))), score
    for part in form.ln2:
        rest = call(builder, "fmuladd", exponent, constant(kind, -part), rest)
    # The rest is NaN for -inf, and rounding noise for a score too large to have a fraction.
    small = builder.fcmp_ordered("<", call(builder, "fabs", rest), constant(kind, 0.7))
    rest = builder.select(small, rest, constant(kind, 0.0))
    # Even and odd powers are summed apart, to halve the chain of dependent instructions.
    square, coefficients = builder.fmul(rest, rest), _exp_coefficients(form.degree)
    halves = []
    for half in (coefficients[1::2], coefficients[2::2]):
        total = constant(kind, half[-1])
        for coefficient in half[-2::-1]:
            total = call(builder, "fmuladd", total, square, constant(kind, coefficient))
        halves.append(total)
    slope = call(builder, "fmuladd", halves[1], rest, halves[0])
    return call(builder, "fmuladd", slope, rest, constant(kind, 1.0)), exponent


@lanewise()
def reciprocal(builder: Any, total: Any) -> Any:
    """``1 / total``, finite even for zero, so that the shares of an empty sum are zero."""
    tiny = constant(total.type, _FORMATS[bits_of(total.type)].tiny)
    return builder.fdiv(constant(total.type, 1.0), larger(builder, total, tiny))


@lanewise()
def pack_shares(builder: Any, a: Any, b: Any, scale: Any) -> Any:
    """Two shares in one float: the smaller, which has all its digits, and negative if that is ``a``'s."""
    return builder.fmul(builder.select(builder.fcmp_ordered("<", a, b), builder.fneg(a), b), scale)


@lanewise(outputs=2)
def share_out(builder: Any, weight: Any, packed: Any) -> Any:
    """The two parts of a weight, by :func:`pack_shares`. The sign of a zero counts."""
    bits = _bits(builder, packed)
    first_is_smaller = builder.icmp_signed("<", bits, constant(bits.type, 0))
    small = builder.fmul(weight, call(builder, "fabs", packed))
    large = builder.fsub(weight, small)
    return builder.select(first_is_smaller, small, large), builder.select(first_is_smaller, large, small)


@inline
def to_log(mantissa: float, exponent: float) -> float:
    return float(np.log(np.float64(mantissa)) + exponent * LN2)


@inline
def add(a: Lanes, a_exponent: Lanes, b: Lanes, b_exponent: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The sum's mantissa and exponent, and the shares of it that came from ``a`` and from ``b``."""
    top = maximum(a_exponent, b_exponent)
    a, b = scaled(a, a_exponent - top), scaled(b, b_exponent - top)
    mantissa, exponent = split(a + b)
    scale = reciprocal(a + b)
    return mantissa, exponent + top, a * scale, b * scale


@helper
def from_logs(scores: Array, like: Lanes) -> tuple[Array, Array]:
    """Flat mantissas and exponents of a contiguous array of scores, made up to whole vectors with zeros."""
    size, never = padded(scores.size, like), fill(NEVER, zeros(like))
    mantissas, exponents = aligned(size, like), aligned(size, like)
    for i in range(0, size, width(never)):
        vector, powers = from_log(load_first(scores, i, scores.size - i, never))
        store(mantissas, i, vector)
        store(exponents, i, powers)
    return mantissas, exponents


@loop
def normalise(scores: Array) -> float:
    """Turn float64 logs into probabilities in place, and return the log of their sum."""
    top, total = NEVER, 0.0
    for score in scores:
        top = max(top, score)
    for i in range(scores.size):
        scores[i] = np.exp(scores[i] - top) if top > NEVER else 0.0
        total += scores[i]
    for i in range(scores.size):
        scores[i] *= reciprocal(total)
    return float(top + np.log(total))
