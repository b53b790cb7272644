"""The working memory that one call may ask for."""

import math
import os

_VARIABLE = "WSAR_MEMORY_LIMIT_GB"
# A tape up to this size is kept whole. A longer one is cut into blocks that fit a core's cache,
# and each block is recomputed from a checkpoint on the way back.
_WHOLE_TAPE = 20 << 20
_BLOCK = 512 << 10


def limit() -> float:
    """In bytes."""
    return float(os.environ.get(_VARIABLE, 4)) * 2**30


def require(size: float, what: str, advice: str) -> None:
    """Refuse at once a request for more than the limit, in bytes."""
    if size > limit():
        raise MemoryError(
            f"{what} would need {size / 2**30:,.1f} GB of working memory, and the limit is "
            f"{limit() / 2**30:g} GB. {advice}, or raise {_VARIABLE}."
        )


def plan_tape(frames: int, frame_bytes: int, checkpoint_bytes: int) -> tuple[int, int]:
    """Frames in a block, and the bytes that a block and all checkpoints take."""
    block = frames
    if frames * frame_bytes > _WHOLE_TAPE:
        balanced = math.isqrt(frames * checkpoint_bytes // frame_bytes)
        block = min(frames, max(1, balanced, _BLOCK // frame_bytes))
    return block, block * frame_bytes + -(-frames // block) * checkpoint_bytes
