"""Plots of what a head has learned about durations and about the reports' error."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_wsar.functional.reports import noise_log_prob
from torch_wsar.nn import NestedSegments, Reporter, SemiCRF


class Curves(NamedTuple):
    """A small plot for the report."""

    title: str
    x_label: str
    lines: dict[str, tuple[Sequence[float], Sequence[float]]]


def duration_curves(name: str, head: SemiCRF | NestedSegments, step: float) -> Curves:
    table = head.durations().tolist()
    what = "wait between events" if isinstance(head, NestedSegments) else "duration"
    seconds = (step * np.arange(1, len(table) + 1)).tolist()
    return Curves(f"{name}: score for each {what}", "seconds", {name: (seconds, table)})


def bout_curves(names: Sequence[str], means: Sequence[float], stages: int) -> Curves:
    curves = Curves("How long a bout lasts", "seconds", {})
    seconds = torch.linspace(0, 3 * max(means), 200)
    for name, mean in zip(names, means, strict=True):
        density = torch.distributions.Gamma(float(stages), stages / mean).log_prob(seconds).exp()
        curves.lines[f"{name}: {mean:.3g} s"] = seconds.tolist(), density.tolist()
    return curves


def noise_curves(name: str, reporters: Mapping[str, Reporter]) -> Curves:
    curves = Curves(f"{name}: density of the reports' error", "report minus truth, seconds", {})
    for kind, reporter in reporters.items():
        scale = float(reporter.noise.scale)
        offsets = torch.linspace(-4 * scale, 4 * scale, 200)
        density = noise_log_prob(reporter.noise.distribution(), offsets, offsets.isfinite()).exp()
        title = f"{kind}: scale {scale:.3g} s, {float(reporter.prob):.0%} reported"
        curves.lines[title] = (offsets.tolist(), density.tolist())
    return curves
