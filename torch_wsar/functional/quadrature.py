"""The bag rule as a positive sum of ordinary chains.

The rule divides by S = Σ_t exp(ω I_t), which lies within a factor e^|ω| whatever the length. With
1/S ≈ Σ_r a_r exp(-s_r S), each term factorises over frames. The numerator marks one frame whose
sign is the bag's label, which takes a flag. So each node r is two layers: unmarked and marked.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_wsar.functional.logspace import NEVER
from torch_wsar.kernels.jit import Array

# Beyond this the rates overflow, and there would be more nodes than most bags have frames.
MAX_OMEGA = 300.0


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
def _nodes(quarters: int, error: float) -> tuple[Array, Array]:
    spread = quarters / 4
    rules = [_double_exponential(spread, error), *([_laguerre(spread, error)] if spread <= 2.5 else [])]
    return min(rules, key=lambda rule: len(rule[0]))


def nodes(omega: float, precise: bool) -> tuple[Array, Array]:
    """log s and log a such that Σ a exp(-s S) is 1/S for S from e^-|ω| to 1.

    The relative error is below 1e-11 if ``precise``, and otherwise below 1e-6.
    """
    return _nodes(max(1, math.ceil(4 * abs(omega))), 1e-11 if precise else 1e-6)


def bag_table(
    omega: Tensor, labels: Tensor, lengths: Tensor, rule: tuple[Array, Array]
) -> tuple[Tensor, Tensor]:
    """The layered chain's ``[batch, 4, layers]`` table and ``[batch, layers]`` final scores."""
    log_rates, log_weights = (omega.new_tensor(part) for part in rule)
    omega, positive = omega[:, None], labels[:, None] == 1
    # The nodes are held constant: the sum is 1/S wherever they stand, so their gradient is nil.
    highest = lengths[:, None].to(omega.dtype).log() + omega.detach().clamp_min(0)
    negative_tilt, positive_tilt = -(log_rates - highest).exp(), -(log_rates - highest + omega).exp()
    never = torch.full_like(negative_tilt, NEVER)
    marks = (torch.where(positive, NEVER, negative_tilt), torch.where(positive, positive_tilt, NEVER))
    rows = ((negative_tilt,) * 2, (positive_tilt,) * 2, (never, marks[0]), (never, marks[1]))
    table = torch.stack([torch.cat(row, 1) for row in rows], 1)
    return table, torch.cat([never, log_weights - highest + omega * positive], 1)
