"""The bag rule as a positive sum of ordinary chains.

The rule divides by S = Σ_t exp(ω I_t), which lies within a factor e^|ω| whatever the length. With
1/S ≈ Σ_r a_r exp(-s_r S), each term factorises over frames. The numerator marks one frame whose
sign is the bag's label, which takes a flag. So each node r is two layers: unmarked and marked.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torch_wsar.functional.logspace import NEVER
from torch_wsar.kernels.jit import Array

Values = TypeVar("Values", Tensor, Array)
# Beyond this the rates overflow, and there would be more nodes than most bags have frames.
MAX_OMEGA = 300.0
# For float32: the log rates and log weights with the least worst error up to some ω, by Remez's exchange.
# Their two layers for each node fill one vector, and two.
# fmt: off
_BEST = {
    3.25: (
        (-0.712463806, 0.984215463, 1.951109141, 2.678351734, 3.307508501, 3.89855995, 4.481890622,
         5.090090896),
        (0.23791082, 1.153078802, 1.742222754, 2.269013683, 2.802612637, 3.359286788, 3.9507082, 4.651785957),
    ),
    8.0: (
        (-0.688931192, 1.009587316, 1.980286251, 2.713882192, 3.351759519, 3.951784053, 4.537975113,
         5.119420422, 5.699293968, 6.278663938, 6.857907571, 7.43724433, 8.017093726, 8.598858051,
         9.187769319, 9.806509198),
        (0.261846995, 1.180742678, 1.777550408, 2.316057749, 2.862353257, 3.425456817, 3.998381541,
         4.575344542, 5.153750908, 5.732674528, 6.311887533, 6.891624562, 7.473080237, 8.060728079,
         8.671731384, 9.38617224),
    ),
}
# fmt: on


def _double_exponential(spread: float, error: float) -> tuple[Array, Array]:
    digits = math.log(1 / error)
    step = math.pi**2 / (digits + 5.5)
    u = np.arange(-math.log(digits) - 0.3, math.log(digits + 2) + spread + step, step)
    log_rates = u - np.exp(-u)
    return log_rates, log_rates + np.log(step * (1 + np.exp(-u)))


def _laguerre(spread: float, error: float) -> tuple[Array, Array]:
    """Gauss-Laguerre about the middle of the range; its error falls as tanh(spread / 4)^2n."""
    count = max(2, math.ceil(math.log(error / 30) / (2 * math.log(math.tanh(spread / 4)))) + 1)
    rates, weights = np.polynomial.laguerre.laggauss(count)
    return np.log(rates) + spread / 2, np.log(weights) + rates + spread / 2


@lru_cache(maxsize=256)
def _nodes(quarters: int, precise: bool) -> tuple[Array, Array]:
    spread, error = quarters / 4, 1e-11 if precise else 1e-6
    rules = [_double_exponential(spread, error), *([_laguerre(spread, error)] if spread <= 2.5 else [])]
    if not precise:
        rules += [
            (np.array(rates), np.array(weights)) for most, (rates, weights) in _BEST.items() if spread <= most
        ]
    return min(rules, key=lambda rule: len(rule[0]))


def nodes(omega: float, precise: bool) -> tuple[Array, Array]:
    """log s and log a such that Σ a exp(-s S) is 1/S for S from e^-|ω| to 1.

    The relative error is below 1e-11 if ``precise``, and otherwise below 1e-6.
    """
    return _nodes(max(1, math.ceil(4 * abs(omega))), precise)


def bag_table(
    library: Any, omega: Values, held: Values, labels: Values, lengths: Values, rule: Sequence[Values]
) -> tuple[Values, Values]:
    """The layered chain's ``[batch, 4, layers]`` table and ``[batch, layers]`` final scores.

    ``library`` is NumPy, which is the quicker on so few numbers, or torch. ``lengths`` are floats. ``held``
    is ω without its gradient: the sum is 1/S wherever the nodes stand, so theirs is nil.
    """
    log_rates, log_weights = rule
    omega, positive = omega[:, None], labels[:, None] == 1
    highest = (library.log(lengths) + held.clip(min=0))[:, None]
    negative_tilt = -library.exp(log_rates - highest)
    positive_tilt = -library.exp(log_rates - highest + omega)
    never = library.full_like(negative_tilt, NEVER)
    marks = library.where(positive, never, negative_tilt), library.where(positive, positive_tilt, never)
    rows = (negative_tilt,) * 2, (positive_tilt,) * 2, (never, marks[0]), (never, marks[1])
    table = library.stack([library.hstack(row) for row in rows], 1)
    return table, library.hstack([never, log_weights - highest + omega * positive])
