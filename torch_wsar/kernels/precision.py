"""When float32 lanes are exact enough. Otherwise the same kernels run in float64.

An exponent is a whole number only up to 2^24. A path that falls that far behind may be rounded as it
likes, provided that it can never catch up. It cannot if the scores are unable to raise a path by
``REACH``, and the answer itself has not fallen by that much.
"""

import numpy as np

from torch_wsar.kernels.jit import Array, kernel

#: In nats. Three times this is still below 2^24 in powers of two.
REACH = 2.0**21
# Below this, a sum of scores could overflow to -inf.
_LOWEST = -1e31


def can_start_narrow(frames: int, lowest: float, gain: float) -> bool:
    """``lowest`` is the lowest finite score, and ``gain`` the most that one frame can add to a path."""
    return lowest > _LOWEST and frames * gain < REACH


@kernel("")
def stayed_in_reach(values: Array) -> bool:
    good = True
    for i in range(values.size):
        good &= (values[i] > -REACH) | (values[i] == -np.inf)
    return good
