"""The values of ``model.noise``."""

from torch_wsar.nn import ExponentialNoise, Noise, NormalNoise, StudentNoise

_NOISES = ("normal", "student", "early", "late", "outward")
#: The first guess at the chance that a boundary is reported.
FIRST_REPORTED = 0.8


def make_noise(name: str, kind: str, scale: float, step: float, learn_bias: bool) -> Noise:
    """For one kind of report, from a first guess at its scale and the seconds in a frame."""
    if name not in _NOISES:
        raise ValueError(f"model.noise must be one of {', '.join(_NOISES)}, not {name!r}.")
    if name == "normal":
        return NormalNoise(scale, step, learn_bias=learn_bias)
    if name == "student":
        return StudentNoise(scale, step, learn_bias=learn_bias)
    if name == "outward":
        name = "early" if kind == "start" else "late"
    return ExponentialNoise(scale, step, name)
