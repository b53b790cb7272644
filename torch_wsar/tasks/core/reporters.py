"""A reporter from the values of ``model.noise``."""

from statistics import fmean

from torch_wsar.nn import ExponentialNoise, Noise, NormalNoise, Reporter, StudentNoise

#: The first guess at the chance that a boundary is reported.
FIRST_REPORTED = 0.8


def make_reporter(
    kind: str,
    step: float,
    noise: str,
    scale: float,
    learn_bias: bool = False,
    prob: float = FIRST_REPORTED,
    spurious: float = 0.0,
    max_offset: float | None = None,
) -> Reporter:
    """For one ``kind`` of report, with ``step`` seconds in a frame."""
    error: Noise
    if noise in ("normal", "student"):
        error = (NormalNoise if noise == "normal" else StudentNoise)(scale, step, learn_bias=learn_bias)
    else:
        outward = "early" if kind == "start" else "late"
        error = ExponentialNoise(scale, step, outward if noise == "outward" else noise)
    return Reporter(error, prob, spurious, max_offset)


def reporter_figures(kind: str, reporters: list[Reporter]) -> dict[str, float]:
    return {
        f"{kind}_noise_seconds": fmean(one.noise.scale.item() for one in reporters),
        f"{kind}_share_missed": fmean(1 - one.prob.item() for one in reporters),
    }
