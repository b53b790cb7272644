"""Reported times, and the score of matching each to the frames near it."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints, transform_to

from torch_wsar.functional.devices import like, pick
from torch_wsar.functional.logspace import NEVER, frame_mask
from torch_wsar.functional.validate import check_whole, check_within, may_read


@dataclass(frozen=True)
class Reports:
    """One type of report, such as "fell asleep".

    Attributes:
        times: ``[batch, reports]``, in any order and on any device. Use float64 for epoch times.
        noise: The distribution of a report's time minus its frame's time. Outside its support a
            match is impossible.
        prob: ``[labels]`` chance that a segment with each label is reported; 0 and 1 are allowed.
        anchor: Whether a segment's first (``"start"``) or last (``"end"``) frame is reported.
        counts: ``[batch]`` how many of ``times`` are valid; all by default.
        max_offset: No match is further than this. It makes the cost linear in the reports.
        spurious: ``[labels]`` chance that any other frame makes a report; none by default.
    """

    times: Tensor
    noise: Distribution
    prob: Tensor
    anchor: Literal["start", "end"] = "start"
    counts: Tensor | None = None
    max_offset: float | None = None
    spurious: Tensor | None = None

    def __post_init__(self) -> None:
        if self.anchor not in ("start", "end"):
            raise ValueError(f"anchor must be 'start' or 'end', not {self.anchor!r}.")
        if self.max_offset is not None and not self.max_offset >= 0:
            raise ValueError(f"max_offset must not be negative, but is {self.max_offset}.")
        if not isinstance(self.noise, Distribution):
            raise TypeError(
                f"noise must be a torch.distributions.Distribution, not {type(self.noise).__name__}."
            )


class Band(NamedTuple):
    """At frame t, column w of ``scores`` belongs to the ``first[t] + w``-th earliest report."""

    scores: Tensor  #: [batch, time, width]
    first: Tensor  #: [batch, time]
    counts: Tensor  #: [batch]
    order: Tensor  #: [batch, reports] where each sorted report stood in ``times``.


def _supported(noise: Distribution, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Which offsets are in the support, and one point that is.

    A transformed distribution (a negated exponential, say) claims its transform's whole range as
    its support, so the test is made on its base.
    """
    if isinstance(noise, TransformedDistribution):
        allowed = torch.ones_like(offsets, dtype=torch.bool)
        for transform in reversed(noise.transforms):
            allowed, offsets = allowed & transform.codomain.check(offsets), transform.inv(offsets)
        inside, point = _supported(noise.base_dist, offsets)
        for transform in noise.transforms:
            point = transform(point)
        return allowed & inside, point
    support: Any = noise.support
    support = getattr(support, "base_constraint", support)  # A mixture wraps its components' support.
    zero = offsets.new_zeros(())
    return support.check(offsets), zero if support is constraints.real else transform_to(support)(zero)


def noise_log_prob(noise: Distribution, offsets: Tensor, possible: Tensor) -> Tensor:
    """The log density where ``possible`` and in the support; elsewhere ``-inf``, with no gradient."""
    supported, point = _supported(noise, offsets.detach())
    possible = possible & supported
    if may_read(possible) and bool(possible.all()):  # Masking takes longer than the density.
        return noise.log_prob(offsets)
    return torch.where(possible, noise.log_prob(torch.where(possible, offsets, point.detach())), NEVER)


def check_probabilities(name: str, prob: Tensor, like: Tensor) -> Tensor:
    prob = torch.as_tensor(prob, device=like.device, dtype=like.dtype)
    if prob.shape != like.shape[2:]:
        raise ValueError(
            f"{name} has shape {list(prob.shape)}, but needs one entry for each of {like.shape[2]} labels."
        )
    if may_read(prob) and not bool(((prob >= 0) & (prob <= 1)).all()):
        raise ValueError(f"{name} must lie between 0 and 1, but is {prob.tolist()}.")
    return prob


def match_band(name: str, report: Reports, frame_times: Tensor, inside: Tensor) -> Band:
    """Score each frame against the reports within reach of it, on the device of ``inside``.

    Times are compared in float64 where ``frame_times`` is, which may be the host.
    """
    batch, frames = frame_times.shape
    home, inside = inside.device, inside.to(frame_times.device)
    if report.times.dim() != 2 or report.times.shape[0] != batch:
        raise ValueError(
            f"{name}.times has shape {list(report.times.shape)}, but must be [{batch}, reports]."
        )
    most, device = report.times.shape[1], frame_times.device
    counts = torch.full((batch,), most, device=device) if report.counts is None else report.counts
    counts = check_whole(f"{name}.counts", counts, batch, device)
    check_within(f"{name}.counts", counts, 0, most)
    valid, times = frame_mask(counts, most), like(report.times, frame_times)
    if may_read(times) and not bool((times.isfinite() | ~valid).all()):
        raise ValueError(f"{name}.times holds NaN or an infinity. Mark padding with {name}.counts.")
    times, order = torch.where(valid, times, math.inf).sort(dim=1, stable=True)
    first, width = counts.new_zeros(batch, 1), most
    if report.max_offset is not None and may_read(times) and most and batch:
        # Searched a little wide, so that rounding cannot disagree with the exact test below.
        reach = report.max_offset + 1e-12 * (report.max_offset + frame_times.detach().abs())
        first = torch.searchsorted(times.detach(), frame_times.detach() - reach)
        last = torch.searchsorted(times.detach(), frame_times.detach() + reach, right=True)
        # Bands only move on, even where the frames' times do not.
        first = torch.where(inside, first, most).flip(1).cummin(1).values.flip(1)
        last = last.cummax(1).values
        width = int(((last - first) * inside).max())
    index = first[..., None] + torch.arange(width, device=device)
    possible = (index < counts[:, None, None]) & inside[..., None]
    offsets = (
        pick(times, index.clamp_max(max(most - 1, 0)).flatten(1)).view_as(index) - frame_times[..., None]
    )
    if report.max_offset is not None:
        possible = possible & (offsets.abs() <= report.max_offset)
    first = first.expand(batch, frames)
    if home != device:
        offsets, possible = offsets.float().to(home), possible.to(home)
        first, counts, order = first.to(home), counts.to(home), order.to(home)
    if width == 0:
        return Band(offsets, first, counts, order)
    return Band(noise_log_prob(report.noise, offsets, possible), first, counts, order)
