"""Connect to the Dask scheduler of --scheduler, and say in one line what goes wrong with it."""

import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from .._support.extras import need

LOSS = (OSError, CancelledError)  # how Dask reports a scheduler that is gone or silent
_LOGGERS = ("distributed", "distributed.client")


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask would log tracebacks of what we say in one line."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _connect(distributed: Any, address: str) -> Any:
    client = distributed.Client.__new__(distributed.Client)
    try:
        client.__init__(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError):
        client.status = "closed"  # Otherwise its destructor waits for 20 s, and prints a traceback.
        raise ConnectionError(
            f"no Dask scheduler answers at {address}; check the address, which is like "
            "tcp://host:8786"
        ) from None
    return client


@contextlib.contextmanager
def client_of(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = need("distributed", "dask", "--scheduler")
    with _quiet():
        client = _connect(distributed, address)
        try:
            yield client
        except CancelledError:
            raise ConnectionError(
                f"the Dask scheduler at {address} was lost; start it again"
            ) from None
        finally:
            with contextlib.suppress(*LOSS):
                client.close(timeout=2)
            client.status = "closed"  # even if the scheduler never answered
