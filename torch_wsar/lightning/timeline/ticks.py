"""How many frames a timeline may move at a time."""

from torch_wsar.nn import TimelineHead, TimelineLabels

# A tick is at most this many frames, this share of a bout, and this share of the noise.
_MOST_POOLED, _OF_A_BOUT, _OF_THE_NOISE = 4, 1 / 12, 1 / 2
# The count program is quadratic, so a share is laid on at most this many ticks.
_MOST_COUNTED = 128


def pool_for(head: TimelineHead, labels: TimelineLabels | None, frames: int, step: float) -> int:
    """A tick is fine beside the bouts and the reports' errors, and leaves each logged bout room."""
    noises = [float(one.noise.scale.detach()) for one in head.rules().reporters.values()]
    seconds = min([_OF_A_BOUT * head.shortest, *(_OF_THE_NOISE * noise for noise in noises)])
    if labels is not None and labels.log is not None and labels.log.numel():
        room = frames * step / max(1, 2 * int((labels.log >= 0).sum(1).max()))
        if labels.log_times is not None and (waits := labels.log_times.diff(dim=1)).isfinite().any():
            room = min(room, float(waits[waits.isfinite()].min()) + 2 * labels.tap_error)
        seconds = min(seconds, room / (head.stages + 1))
    pool = max(1, min(_MOST_POOLED, int(seconds / step + 1e-6)))
    counted = labels is not None and labels.share is not None and bool(labels.share.isfinite().any())
    return max(pool, -(-frames // _MOST_COUNTED)) if counted else pool
