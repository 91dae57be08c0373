"""Share independent jobs among the cores that this process may use."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from . import checks

Job = TypeVar("Job")

JOB_PIXELS = 1 << 18  # Less work than this does not repay waking a thread.
_MAX_JOB_PIXELS = 1 << 22  # Bounds each job's copies, and the wait for Ctrl-C.
_LIMIT_VARIABLES = ("GPU_PERCOLATION_THREADS", "OMP_NUM_THREADS")
_local = threading.local()


@contextlib.contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Use at most this many CPU threads for the calls that this thread makes in a `with` block.

    Without it, the limit is ``GPU_PERCOLATION_THREADS``, else ``OMP_NUM_THREADS``, and never more
    than the cores of the process's CPU affinity.

    Parameters
    ----------
    threads : int

    Returns
    -------
    context manager

    Examples
    --------
    >>> with thread_limit(1):
    ...     int(largest_cluster([[1, 1, 0]], 1))
    2
    """
    before = getattr(_local, "limit", None)
    _local.limit = checks.whole_number(threads, "threads")
    try:
        yield
    finally:
        _local.limit = before


def available() -> int:
    """Return how many threads a call made now may use."""
    limit: int | None = getattr(_local, "limit", None)
    if limit == 1:
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    stated = (os.environ.get(name, "") for name in _LIMIT_VARIABLES)
    limit = limit or next((int(text) for text in stated if text.isdecimal() and int(text)), cores)
    return min(limit, cores)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="gpu-percolation")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits no threads.


def run_all(work: Callable[[Job], object], jobs: Sequence[Job]) -> None:
    """Call `work` on every job. The caller takes part, so Ctrl-C acts after its current job."""
    helper_count = min(available(), len(jobs)) - 1 if len(jobs) > 1 else 0
    if not helper_count:
        for job in jobs:
            work(job)
        return
    waiting = list(reversed(jobs))

    def drain() -> None:
        with thread_limit(1):
            try:
                while True:
                    try:
                        job = waiting.pop()
                    except IndexError:
                        return
                    work(job)
            finally:
                waiting.clear()

    helpers = [_pool().submit(drain) for _ in range(helper_count)]
    try:
        drain()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def spans(count: int, step: int) -> list[slice]:
    """Cut range(count) into consecutive slices of at most `step` items."""
    step = max(1, step)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def shares(count: int, pixels: int) -> list[slice]:
    """Cut `count` items of so many pixels into jobs that shrink, so threads finish together."""
    if count * pixels <= JOB_PIXELS:
        return spans(count, count)
    threads, jobs, start = available(), [], 0
    while start < count:
        left = (count - start) * pixels
        fair = left if threads == 1 else max(JOB_PIXELS, 2 * left // (3 * threads))
        jobs.append(slice(start, min(count, start + max(1, min(fair, _MAX_JOB_PIXELS) // pixels))))
        start = jobs[-1].stop
    return jobs
