"""Spread serial kernels over a batch.

After any parallel op, torch's OpenMP threads spin for some milliseconds, and other threads would
have to fight them for the cores. So where torch has loaded GNU OpenMP, kernels run on that same
team. Elsewhere, and after ``fork`` (which such a team does not survive), they use a plain pool.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from threading import get_ident
from typing import Any

# Waking a thread costs about as much as this many multiply-adds.
_WORTH_A_THREAD = 1_000_000
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.py_object)
_IMPORTED_IN = os.getpid()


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
            other.result()

    return run


def spread(run: Callable[[int, int], object], count: int, threads: int, work: float) -> None:
    """Call ``run(first, last)`` on ranges that cover ``count`` items, worth ``work`` multiply-adds."""
    shares = min(threads, count, 1 + int(work / _WORTH_A_THREAD))
    if shares <= 1:
        run(0, count)
        return
    ranges = iter([(count * i // shares, count * (i + 1) // shares) for i in range(shares)])
    errors: list[BaseException] = []

    def take() -> None:
        try:
            for first, last in ranges:
                run(first, last)
        except BaseException as error:  # It cannot pass through OpenMP's C frames.
            errors.append(error)

    # The whole team is asked for even if some will idle: OpenMP ends the threads it is not asked for.
    _team(os.getpid())(take, threads)
    if errors:
        raise errors[0]
