"""Non-negative numbers of unlimited range, held as ``mantissa * 2 ** exponent``.

Both parts are floats, and zero is any mantissa with exponent ``-inf``. Adding two such numbers
takes a few bit operations where logs take an ``exp`` and a ``log``, yet nothing can underflow: a
path that is 1e-5000 behind keeps all its digits.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir

from torch_wsar.kernels.buffers import aligned
from torch_wsar.kernels.jit import Array, helper, inline, loop
from torch_wsar.kernels.simd import (
    VECTOR,
    WIDTH,
    call,
    constant,
    lanewise,
    larger,
    load,
    maximum,
    store,
    zeros,
)

NEVER = -np.inf
TINY = 1e-300
LN2 = math.log(2)

# Terms this far below the largest of a sum are dropped, so that a product of two is never a
# denormal, which some CPUs handle a hundred times more slowly.
_NEGLIGIBLE = -500.0
# Adding this leaves a small whole number in the low bits of a float.
_SHIFTER = 2.0**52


def _bits(builder: Any, value: Any) -> Any:
    whole = ir.IntType(64)
    return builder.bitcast(value, ir.VectorType(whole, WIDTH) if value.type == VECTOR else whole)


@lanewise()
def pow2(builder: Any, power: Any) -> Any:
    """``2 ** power`` for a whole power below 1024; zero if that is negligible or NaN."""
    kind = power.type
    bits = _bits(builder, builder.fadd(power, constant(kind, _SHIFTER + 1023)))
    value = builder.bitcast(builder.shl(bits, constant(bits.type, 52)), kind)
    kept = builder.fcmp_ordered(">", power, constant(kind, _NEGLIGIBLE))
    return builder.select(kept, value, constant(kind, 0.0))


@lanewise(outputs=2)
def split(builder: Any, value: Any) -> Any:
    """A float's mantissa in [1, 2) and its exponent; zero gives (1, -1023)."""
    kind, bits = value.type, _bits(builder, value)
    fraction = builder.and_(bits, constant(bits.type, (1 << 52) - 1))
    mantissa = builder.or_(fraction, constant(bits.type, 1023 << 52))
    biased = builder.or_(builder.lshr(bits, constant(bits.type, 52)), constant(bits.type, 1075 << 52))
    exponent = builder.fsub(builder.bitcast(biased, kind), constant(kind, _SHIFTER + 1023))
    return builder.bitcast(mantissa, kind), exponent


def _exp_coefficients() -> list[float]:
    """Taylor's series economised to degree 11 on [-ln 2 / 2, ln 2 / 2]: error under one ulp."""
    series = np.polynomial.Polynomial([1 / math.factorial(n) for n in range(15)])
    short = series.convert(kind=np.polynomial.Chebyshev, domain=[-0.35, 0.35]).truncate(12)
    return [1.0, *short.convert(kind=np.polynomial.Polynomial).coef[1:].tolist()]


@lanewise(outputs=2)
def from_log(builder: Any, score: Any) -> Any:
    """``exp(score)`` as a mantissa near 1 and an exponent."""
    kind = score.type
    exponent = call(builder, "rint", builder.fmul(score, constant(kind, 1 / LN2)))
    rest = call(builder, "fmuladd", exponent, constant(kind, -0.693147180369123816490), score)
    rest = call(builder, "fmuladd", exponent, constant(kind, -1.90821492927058770002e-10), rest)
    # The rest is NaN for -inf, and rounding noise for a score too large to have a fraction.
    small = builder.fcmp_ordered("<", call(builder, "fabs", rest), constant(kind, 0.5))
    rest = builder.select(small, rest, constant(kind, 0.0))
    # Even and odd powers are summed apart, to halve the chain of dependent instructions.
    square, coefficients = builder.fmul(rest, rest), _exp_coefficients()
    halves = []
    for half in (coefficients[1::2], coefficients[0::2]):
        total = constant(kind, half[-1])
        for coefficient in half[-2::-1]:
            total = call(builder, "fmuladd", total, square, constant(kind, coefficient))
        halves.append(total)
    return call(builder, "fmuladd", halves[0], rest, halves[1]), exponent


@lanewise()
def reciprocal(builder: Any, total: Any) -> Any:
    """``1 / total``, finite even for zero, so that the shares of an empty sum are zero."""
    return builder.fdiv(constant(total.type, 1.0), larger(builder, total, constant(total.type, TINY)))


@inline
def to_log(mantissa: float, exponent: float) -> float:
    return float(np.log(mantissa) + exponent * LN2)


@inline
def add(a: float, a_exponent: float, b: float, b_exponent: float) -> tuple[float, float, float]:
    """The sum's mantissa and exponent, and the share of it that came from ``b``."""
    top = maximum(a_exponent, b_exponent)
    part = b * pow2(b_exponent - top)
    total = a * pow2(a_exponent - top) + part
    mantissa, exponent = split(total)
    return mantissa, exponent + top, part / maximum(total, TINY)


@helper
def from_logs(scores: Array) -> tuple[Array, Array]:
    """Flat mantissas and exponents of a contiguous array of scores."""
    mantissas, exponents = aligned(scores.size), aligned(scores.size)
    whole = scores.size // WIDTH * WIDTH
    for i in range(0, whole, WIDTH):
        vector, powers = from_log(load(scores, i, zeros()))
        store(mantissas, i, vector)
        store(exponents, i, powers)
    for i in range(whole, scores.size):
        mantissas[i], exponents[i] = from_log(load(scores, i, 0.0))
    return mantissas, exponents


@loop
def normalise(scores: Array) -> float:
    """Turn logs into probabilities in place, and return the log of their sum."""
    top, total = NEVER, 0.0
    for score in scores:
        top = max(top, score)
    for i in range(scores.size):
        scores[i] = np.exp(scores[i] - top) if top > NEVER else 0.0
        total += scores[i]
    for i in range(scores.size):
        scores[i] *= reciprocal(total)
    return float(top + np.log(total))
