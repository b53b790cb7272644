"""Work on many recordings, in as many processes as ``joblib.parallel_config`` asks for."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from itertools import islice
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")
# Results come back in rounds of this many for each process, which bounds their memory. Unlike a
# generator, that works with every one of joblib's back ends.
_ROUND = 32


def _in_rounds(function: Callable[[Item], Result], items: Collection[Item], jobs: int) -> Iterator[Result]:
    waiting = iter(items)
    with Parallel(max_nbytes=None) as parallel:
        while chosen := list(islice(waiting, _ROUND * jobs)):
            yield from parallel(delayed(function)(item) for item in chosen)


def each(function: Callable[[Item], Result], items: Collection[Item], title: str) -> Iterator[Result]:
    """``map``, with a progress bar if it is slow. By default it runs in this process."""
    jobs = effective_n_jobs(None)
    results = _in_rounds(function, items, jobs) if jobs > 1 and len(items) > 1 else map(function, items)
    yield from tqdm(results, title, len(items), unit=" recordings", delay=2, mininterval=1, leave=False)


@contextmanager
def in_parallel(jobs: int, backend: str | None) -> Iterator[None]:
    """With one job and no back end, a caller's own ``parallel_config`` stands."""
    if isinstance(jobs, bool) or not isinstance(jobs, int) or jobs == 0:
        raise ValueError(f"jobs is {jobs!r}, but must be a number of processes, or -1 for one on each core.")
    with ExitStack() as stack:
        if backend == "dask":  # It joins the scheduler at DASK_SCHEDULER_ADDRESS, or starts a local one.
            stack.enter_context(import_module("distributed").Client())
        if backend or jobs != 1:
            stack.enter_context(parallel_config(backend or "loky", n_jobs=jobs))
        yield
