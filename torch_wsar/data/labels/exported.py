"""How an exported prediction is named, and how it is known again if nobody has changed it."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from urllib.parse import quote

#: The property of an ``.eaf`` file that holds the digest of its annotations as they were predicted.
PREDICTED = "torch_wsar.predicted"
_LONGEST_NAME = 200


def digest(spans: Iterable[tuple[object, ...]]) -> str:
    return hashlib.sha256(repr(sorted(tuple(map(str, span)) for span in spans)).encode()).hexdigest()[:16]


def file_name(recording: str) -> str:
    """What no file's name may hold is written as in a web address, so that it reads back."""
    name = re.sub(r'[\x00-\x1f<>:"/\\|?*%]|^[.~]', lambda found: f"%{ord(found[0]):02X}", recording)
    if 0 < len(name.encode()) <= _LONGEST_NAME:
        return name
    return f"{quote(name)[: _LONGEST_NAME - 20]}-{digest([(recording,)])}"


def marked_microseconds(spans: Sequence[tuple[int, int, str]]) -> list[tuple[int, int, str]]:
    """Each time's last two digits become a check on all the rest, as Audacity's files have no other room."""
    coarse = [(start // 100, end // 100, label) for start, end, label in spans]
    whole = digest(coarse)

    def marked(time: int) -> int:
        return 100 * time + 1 + int(digest([(whole, time)]), 16) % 99

    return [(marked(start), marked(end), label) for start, end, label in coarse]
