"""A transcript as a row of states: background, an item's stages, background, and so on."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_wsar.functional.validate import check_within, may_read


def check_items(items: Tensor, emissions: Tensor, background: int | None, stages: int) -> Tensor:
    """With at least one column, which may be padding."""
    batch, _, classes = emissions.shape
    if background is not None and not 0 <= background < classes:
        raise ValueError(f"background is {background}, but must be None or between 0 and {classes - 1}.")
    if stages < 1:
        raise ValueError(f"stages must be at least 1, not {stages}.")
    items = torch.as_tensor(items, device=emissions.device)
    if items.dim() != 2 or len(items) != batch or (items.is_floating_point() and items.numel()):
        raise ValueError(
            f"items is {items.dtype} of shape {list(items.shape)}, but must be [{batch}, items] integers."
        )
    items = items.long() if items.shape[1] else pad(items.long(), (0, 1), value=-1)
    check_within("items", items, -1, classes - 1)
    if may_read(items):
        if background is not None and (items == background).any():
            raise ValueError(f"items holds {background}, which is the background. Pad items with -1.")
        if ((items[:, :-1] < 0) & (items[:, 1:] >= 0)).any():
            raise ValueError("items has -1 before an item, but padding must come last.")
    return items


def check_windows(windows: Tensor | None, items: Tensor) -> Tensor | None:
    if windows is None:
        return None
    windows = torch.as_tensor(windows, device=items.device)
    if windows.shape == (len(items), 0, 2) and items.shape[1] == 1:
        return None
    if windows.shape != (*items.shape, 2) or windows.is_floating_point():
        raise ValueError(
            f"windows is {windows.dtype} of shape {list(windows.shape)}, but must be {[*items.shape, 2]} "
            "integers: a first and a last frame for each item."
        )
    if may_read(windows) and ((windows[..., 0] > windows[..., 1]) & (items >= 0)).any():
        raise ValueError("windows holds one whose last frame comes before its first.")
    return windows.long()


class TranscriptStates:
    """Masks are ``[batch, states]``, or ``[states]`` where the batch shares them."""

    def __init__(self, items: Tensor, background: int | None, stages: int, open_ends: bool) -> None:
        gap = int(background is not None)
        period, counts = gap + stages, (items >= 0).sum(1, keepdim=True)
        state = torch.arange(items.shape[1] * period + gap, device=items.device)
        item, stage = state // period, state % period - gap
        self.real, self.stages = items >= 0, stages
        #: Each item's first state; each state's item, or -1; and the states that each sequence has.
        self.firsts = gap + period * torch.arange(items.shape[1], device=items.device)
        self.item = torch.where(stage < 0, -1, item)
        self.used = counts * period + gap
        self.columns = torch.where(stage < 0, background or 0, items.clamp_min(0)[:, self.item])
        self.later_stage = stage > 0
        #: Where the background before a state can be left out.
        self.skippable = (stage == 0) & (item > 0) & (self.columns != self.columns.roll(2, 1)) & bool(gap)
        ends = gap + (stages if open_ends else 1)
        self.opening = state < ends
        self.closing = (state >= self.used - ends) & (state < self.used)


def bands(
    states: TranscriptStates, windows: Tensor | None, lengths: Tensor, frames: int
) -> tuple[Tensor, Tensor, Tensor]:
    """``[batch, time]`` each frame's first state and the one after its last; ``[batch]`` whether every
    window meets its sequence.

    An item has begun by its window's last frame, and has not ended before the first.
    """
    low = states.used.new_zeros(len(lengths), frames)
    high = low + states.used
    if windows is None:
        return low, high, lengths > 0
    first, last = windows.unbind(2)
    begun = torch.where(states.real, states.firsts, 0)
    unended = torch.where(states.real & (first >= 0), states.firsts + states.stages, states.used)
    low = pad(low, (0, 1)).scatter_reduce(1, last.clamp(0, frames), begun, "amax")[:, :frames]
    high = high.scatter_reduce(1, first.clamp(0, frames - 1), unended, "amin")
    meets = (first < lengths[:, None]) & (last >= 0)
    return low.cummax(1).values, high.flip(1).cummin(1).values.flip(1), (meets | ~states.real).all(1)
