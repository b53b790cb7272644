"""What can be wrong with a user's files, and the limits on them."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

MAX_BYTES = 16 << 30  #: Of one table, uncompressed.
MAX_CELLS = 1_000_000_000  #: Rows times channels in one recording.
MAX_COLUMNS = 4096
MAX_LINE = 1 << 20
MAX_ENTRIES = 200_000  #: Files in one zip.
MAX_EXPANSION = 200  #: Uncompressed over compressed size, once past ``ALWAYS_ALLOWED``.
ALWAYS_ALLOWED = 64 << 20


class DataError(ValueError):
    """A file cannot be read as it stands. The message names the cause and the way out."""


class Problem(NamedTuple):
    """Something to tell the user. If it is ``fatal``, training does not start."""

    where: str
    message: str
    fatal: bool = False

    def __str__(self) -> str:
        return f"{self.where}: {self.message}" if self.where else self.message


def _first_of_each_kind(problems: Sequence[Problem], most: int) -> list[str]:
    """At least one of each kind, so that many of one cannot hide another."""
    seen, ranks = Counter[str](), []
    for problem in problems:
        kind = re.sub(r"'[^']*'|\S*\d\S*", "", problem.message)[:30]
        ranks.append(seen[kind])
        seen[kind] += 1
    shown = sorted(sorted(range(len(problems)), key=ranks.__getitem__)[: max(most, min(len(seen), 5 * most))])
    more = len(problems) - len(shown)
    return [str(problems[i]) for i in shown] + [f"... and {more:,} more, which wsar-check lists."] * bool(
        more
    )


def report_problems(problems: Sequence[Problem], most: int = 20) -> None:
    """Log the warnings, and raise one error that lists whatever is fatal."""
    for line in _first_of_each_kind([problem for problem in problems if not problem.fatal], most):
        logging.getLogger("torch_wsar").warning("%s", line)
    if fatal := _first_of_each_kind([problem for problem in problems if problem.fatal], most):
        raise DataError("\n".join(fatal))


def passed_over(names: Sequence[str], why: str = "not used") -> list[Problem]:
    """Warnings that name every one of these files."""
    return [
        Problem("", f"These files are {why}: {', '.join(names[i : i + 20])}.")
        for i in range(0, len(names), 20)
    ]


def check_expansion(name: str, size: int, compressed: int) -> None:
    if size > ALWAYS_ALLOWED and size > MAX_EXPANSION * compressed:
        raise DataError(
            f"{name}: it expands more than {MAX_EXPANSION} times, to {size / 2**20:,.0f} MB or more. "
            "If it really is sensor data, unpack it first."
        )


def check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"{name}: it is larger than the limit of {MAX_BYTES >> 30} GB. Split it into several recordings."
        )


def check_cells(name: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(
            f"{name}: it has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Each row must be one moment."
        )
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"{name}: {rows:,} rows of {columns} columns pass the limit of {MAX_CELLS:,} values. "
            "Split it into several recordings."
        )
