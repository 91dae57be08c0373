"""detect --scheduler: judge files on a Dask cluster, whatever becomes of it."""

import collections
import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

from .._support.sharing import shared
from .inspection import Finding, Inspector
from .output import say
from .scheduler import LOSS

# Files that are handed out at a time: enough to keep each thread busy, within these bounds.
_FILES_A_THREAD = 4
_MIN_FILES, _MAX_FILES = 16, 1024
_GLANCE = 1.0  # seconds between looks at the workers
_PATIENCE = 10.0  # seconds to wait for any worker
_SILENCE = 30.0  # seconds after which a scheduler that does not answer counts as lost
_KILLED = "it killed the process that read it, perhaps for want of memory; try it by itself"

_inspector: Inspector  # of the process that stands in for the cluster


class Job(NamedTuple):
    path: str
    stem: str  # of its pictures' names


class _WorkersDied(Exception):
    """They died while they had this file, though another may be to blame."""


def _start_stand_in(inspector: Inspector) -> None:
    global _inspector
    _inspector = inspector
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the command to report.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _inspect(job: Job) -> list[Finding]:
    return list(_inspector.findings(*job))


class _StandIn:
    """Judges files on this machine. It uses another process, since a file may kill it."""

    def __init__(self, inspector: Inspector) -> None:
        self.inspector = inspector
        self.pool: ProcessPoolExecutor | None = None

    def findings(self, job: Job) -> list[Finding]:
        context = multiprocessing.get_context("spawn")
        self.pool = self.pool or ProcessPoolExecutor(1, context, _start_stand_in, (self.inspector,))
        try:
            return self.pool.submit(_inspect, job).result()
        except BrokenProcessPool:
            self.close()
            return [Finding(error=_KILLED)]

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown(wait=False, cancel_futures=True)
        self.pool = None


class _Cluster:
    """Once the scheduler is lost, it has no threads, and a file's future is None."""

    def __init__(self, client: Any, inspector: Inspector) -> None:
        self.client = client
        self.inspector = inspector
        self.on_workers = shared(client, inspector)
        self.stand_in = _StandIn(inspector)
        self.is_lost = False
        self.idle_since: float | None = None  # without a worker
        self.has_said_so = False

    def _lose(self) -> None:
        if not self.is_lost:
            say("warning: the Dask scheduler was lost; the other files are judged on this machine")
        self.is_lost = True

    def ask_for_threads(self) -> int:
        """This is also how we learn that the scheduler is lost."""
        if not self.is_lost and self.client.status == "running":
            with contextlib.suppress(*LOSS):
                return int(sum(self.client.nthreads(callback_timeout=_SILENCE).values()))
        self._lose()
        return 0

    def submit(self, job: Job) -> Any:
        if not self.is_lost and self.client.status == "running":
            with contextlib.suppress(*LOSS):
                if self.on_workers.status == "error":  # It was on workers that died.
                    self.on_workers = shared(self.client, self.inspector)
                return self.client.submit(Inspector.on_worker, self.on_workers, *job, pure=False)
        self._lose()
        return None

    def _is_out_of_workers(self) -> bool:
        if self.ask_for_threads():
            self.idle_since = None
            return False
        self.idle_since = self.idle_since or time.monotonic()
        waited = time.monotonic() - self.idle_since
        if not (self.has_said_so or self.is_lost) and waited >= 3 * _GLANCE:
            say(
                f"warning: the Dask cluster has no workers; if none comes within {_PATIENCE:g} s, "
                "files are judged on this machine until one does"
            )
            self.has_said_so = True
        return self.is_lost or waited >= _PATIENCE

    def wait_for(self, future: Any) -> bool:
        """Wait for as long as the cluster could finish it. Return whether it has."""
        while not self.is_lost and not future.done():
            if self.idle_since is None:
                with contextlib.suppress(*LOSS):  # The timeout is one of them.
                    future.exception(timeout=_GLANCE)
            if not future.done() and self._is_out_of_workers():
                return False
            time.sleep(_GLANCE if self.idle_since else 0)
        return not self.is_lost

    def findings(self, job: Job, future: Any) -> list[Finding]:
        import distributed

        try:
            if self.wait_for(future):
                return list(future.result(timeout=_SILENCE))
            if not self.is_lost:
                future.cancel()
        except distributed.KilledWorker:
            raise _WorkersDied from None
        except LOSS:
            self.ask_for_threads()  # If the scheduler is still there, only this file moves here.
        return self.stand_in.findings(job)

    def findings_by_itself(self, job: Job, others: list[Any]) -> list[Finding]:
        """Dask blames every file that was on workers that died, so let the others finish first."""
        for future in others:
            self.wait_for(future)
        try:
            return self.findings(job, self.submit(job))
        except _WorkersDied:
            return [Finding(error=_KILLED)]


def all_findings(client: Any, inspector: Inspector, jobs: list[Job]) -> Iterator[list[Finding]]:
    """Yield each file's findings, in order."""
    cluster = _Cluster(client, inspector)
    futures = collections.deque[Any]()  # of this job and the next ones
    room = _MIN_FILES
    try:
        for number, job in enumerate(jobs):
            if number % _MIN_FILES == 0:
                wanted = _FILES_A_THREAD * cluster.ask_for_threads()
                room = min(max(_MIN_FILES, wanted), _MAX_FILES)
            futures.extend(map(cluster.submit, jobs[number + len(futures) : number + room]))
            try:
                findings = cluster.findings(job, futures.popleft())
            except _WorkersDied:
                findings = cluster.findings_by_itself(job, list(futures))
            yield findings
    finally:
        cluster.stand_in.close()
