"""Spread serial kernels over a batch.

After any parallel op, torch's OpenMP threads spin for some milliseconds, and other threads would
have to fight them for the cores. So where torch has loaded GNU OpenMP, kernels run on that same
team. Elsewhere, and after ``fork`` (which such a team does not survive), they use a plain pool.

A team ends together, so when another process holds a core, the caller waits for a thread that is not
running. Each call therefore notes what its threads gained. After a loss, kernels run alone for a while.
"""

import ctypes
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from threading import get_ident
from typing import Any

from torch_wsar.kernels.denormals import flushed

# Waking a thread costs about as much as this many multiply-adds.
_WORTH_A_THREAD = 1_000_000
# And setting its floating-point mode, this many.
_WORTH_FLUSHING = 20_000
# Sequences differ in length and cores in speed, so a job is cut into up to this many pieces for each thread.
_PIECES, _WORTH_A_PIECE = 4, 5_000_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.py_object)
_IMPORTED_IN = os.getpid()
_FINE_CLOCK = os.name != "nt"  # Windows counts a thread's time in ticks of 16 ms.


@_CALLBACK
def _call(function: Callable[[], None]) -> None:
    function()


_current_core: Any = ctypes.PyDLL(None).sched_getcpu if hasattr(os, "sched_setaffinity") else None


def _apart(function: Callable[[], None]) -> Callable[[], None]:
    """Make a woken thread step off the caller's core first.

    In a virtual machine Linux often wakes it there, and can leave the two sharing it for seconds.
    """
    if _current_core is None:
        return function
    caller, core, arrived = get_ident(), _current_core(), list[bool]()

    def run() -> None:
        if get_ident() != caller:
            arrived.append(True)
            if _current_core() == core and len(allowed := os.sched_getaffinity(0)) > 1:
                with suppress(OSError):
                    os.sched_setaffinity(0, allowed - {core})
                    os.sched_setaffinity(0, allowed)
        elif not arrived:
            os.sched_yield()
        function()

    return run


@cache
def _team(process: int) -> Callable[[Callable[[], None], int], None]:
    """A function that calls its first argument on several threads at once, and waits for them."""
    if process == _IMPORTED_IN and hasattr(os, "RTLD_NOLOAD"):
        try:
            parallel: Any = ctypes.CDLL("libgomp.so.1", mode=os.RTLD_NOLOAD).GOMP_parallel
        except (OSError, AttributeError):
            pass
        else:
            parallel.argtypes = (_CALLBACK, ctypes.py_object, ctypes.c_uint, ctypes.c_uint)
            parallel.restype = None
            return lambda function, threads: parallel(_call, _apart(function), threads, 0)
    pool = ThreadPoolExecutor(thread_name_prefix="torch_wsar")

    def run(function: Callable[[], None], threads: int) -> None:
        others = [pool.submit(function) for _ in range(threads - 1)]
        function()
        for other in others:
            if not other.cancel():  # One that has not begun would find nothing left to do.
                other.result()

    return run


class _Ledger:
    """The seconds that threads have lately saved."""

    #: Savings up to this much are kept, so that one hiccup on a quiet machine changes nothing.
    MOST_CREDIT = 0.02
    #: A loss is followed by this many times as long alone, which bounds the cost of trying again.
    #: That cost is a few times what the ledger sees.
    PAYBACK, LONGEST_ALONE = 60, 2.0

    def __init__(self) -> None:
        self.credit, self.alone_until = self.MOST_CREDIT, 0.0

    def note(self, saved: float) -> None:
        self.credit = min(self.credit + saved, self.MOST_CREDIT)
        if self.credit < 0:
            self.alone_until = time.perf_counter() + min(-self.PAYBACK * self.credit, self.LONGEST_ALONE)
            self.credit = 0.0


_ledger = _Ledger()


def spread(run: Callable[[int, int], object], count: int, threads: int, work: float, grain: int = 1) -> None:
    """Call ``run(first, last)`` on ranges that cover ``count`` items, worth ``work`` multiply-adds.

    Each range begins at a multiple of ``grain``.
    """
    if work < _WORTH_FLUSHING:
        run(0, count)
        return
    groups = -(-count // grain)
    shares = min(threads, groups, 1 + int(work / _WORTH_A_THREAD))
    if shares <= 1 or time.perf_counter() < _ledger.alone_until:
        flushed(run, 0, count)
        return
    pieces = min(groups, shares * min(_PIECES, 1 + int(work / shares / _WORTH_A_PIECE)))
    cuts = [min(count, groups * i // pieces * grain) for i in range(pieces + 1)]
    ranges = iter(list(pairwise(cuts)))
    errors: list[BaseException] = []
    busy: list[float] = []

    def take() -> None:
        start = time.thread_time()
        try:
            for first, last in ranges:
                flushed(run, first, last)
        except BaseException as error:  # It cannot pass through OpenMP's C frames.
            errors.append(error)
        busy.append(time.thread_time() - start)

    start = time.perf_counter()
    # The whole team is asked for even if some will idle: OpenMP ends the threads it is not asked for.
    _team(os.getpid())(take, threads)
    if _FINE_CLOCK:
        _ledger.note(sum(busy) - (time.perf_counter() - start))
    if errors:
        raise errors[0]
