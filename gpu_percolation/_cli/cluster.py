"""--scheduler: judge files on a Dask cluster, whatever becomes of its workers."""

import collections
import contextlib
import logging
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from .._support.extras import need
from .._support.sharing import shared
from .inspection import Finding, Inspector
from .output import say

_FILES_A_THREAD, _LEAST_FILES, _MOST_FILES = 4, 16, 1024  # that are handed out at a time
_GLANCE, _PATIENCE = 1.0, 10.0  # seconds between looks at the workers, and to wait for any
_KILLED = "it killed the process that read it, perhaps for want of memory; try it by itself"
_LOGGERS = ("distributed", "distributed.client")
_LOSS = (OSError, CancelledError)

Job = tuple[str, str]  # a file's path, and the stem of its pictures
_inspector: Inspector  # of the process that stands in for the cluster


@contextlib.contextmanager
def client_of(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = need("distributed", "dask", "--scheduler")
    # They would log tracebacks of what we say in one line.
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        try:
            client = distributed.Client(address, timeout=10, set_as_default=False)
        except OSError:
            raise ConnectionError(
                f"no Dask scheduler answers at {address}; check the address"
            ) from None
        try:
            yield client
        except CancelledError:
            raise ConnectionError(
                f"the Dask scheduler at {address} was lost; start it again"
            ) from None
        finally:
            with contextlib.suppress(*_LOSS):
                client.close(timeout=2)
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _keep(inspector: Inspector) -> None:
    global _inspector
    _inspector = inspector


def _inspect(job: Job) -> list[Finding]:
    return list(_inspector.findings(*job))


class _StandIn:
    """Judges files on this machine. It uses another process, since a file may kill it."""

    def __init__(self, inspector: Inspector) -> None:
        self.inspector = inspector
        self.pool: ProcessPoolExecutor | None = None

    def findings(self, job: Job) -> list[Finding]:
        context = multiprocessing.get_context("spawn")
        self.pool = self.pool or ProcessPoolExecutor(1, context, _keep, (self.inspector,))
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

    def threads(self) -> int:
        try:
            if not self.is_lost and self.client.status == "running":
                return int(sum(self.client.nthreads().values()))
        except _LOSS:
            pass
        self._lose()
        return 0

    def submit(self, job: Job) -> Any:
        if self.is_lost or self.client.status != "running":
            self._lose()
            return None
        try:
            if self.on_workers.status == "error":  # It was on workers that died.
                self.on_workers = shared(self.client, self.inspector)
            return self.client.submit(Inspector.on_worker, self.on_workers, *job, pure=False)
        except _LOSS:
            self._lose()
            return None

    def _is_out_of_workers(self) -> bool:
        if self.threads():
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

    def is_done(self, future: Any) -> bool:
        """Wait for it, for as long as the cluster could finish it."""
        while future is not None and not future.done():
            if self.idle_since is None:
                with contextlib.suppress(*_LOSS):  # The timeout is one of them.
                    future.exception(timeout=_GLANCE)
            if not future.done() and self._is_out_of_workers():
                return False
            time.sleep(_GLANCE if self.idle_since else 0)
        return future is not None

    def findings(self, job: Job, future: Any) -> list[Finding] | None:
        """Return None if its workers died."""
        import distributed

        try:
            if self.is_done(future):
                return list(future.result())
            if not self.is_lost:
                future.cancel()
        except distributed.KilledWorker:
            return None
        except _LOSS as error:
            if self.threads() and isinstance(error, OSError):  # Then it is the file's own.
                raise
        return self.stand_in.findings(job)


def all_findings(client: Any, inspector: Inspector, jobs: list[Job]) -> Iterator[list[Finding]]:
    """Yield each file's findings, in order."""
    cluster = _Cluster(client, inspector)
    waiting = collections.deque(jobs)
    out = collections.deque[tuple[Job, Any]]()
    room = _LEAST_FILES
    try:
        for done in range(len(jobs)):
            if done % _LEAST_FILES == 0:
                room = min(max(_LEAST_FILES, _FILES_A_THREAD * cluster.threads()), _MOST_FILES)
            while waiting and len(out) < room:
                out.append((waiting[0], cluster.submit(waiting.popleft())))
            job, future = out.popleft()
            findings = cluster.findings(job, future)
            if findings is None:
                # Dask blames every file that was on those workers. So try this one by itself.
                for _, other in out:
                    cluster.is_done(other)
                findings = cluster.findings(job, cluster.submit(job))
            yield [Finding(error=_KILLED)] if findings is None else findings
    finally:
        cluster.stand_in.close()
