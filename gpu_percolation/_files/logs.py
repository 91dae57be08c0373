"""Catch what a library only logs or warns of."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_filters = threading.Lock()  # Python's are shared by all threads.


@contextlib.contextmanager
def captured(logger: str) -> Iterator[list[logging.LogRecord]]:
    """Collect this thread's records, and keep them from being printed."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            records.append(record)
        return record.thread != thread

    logging.getLogger(logger).addFilter(keep)
    try:
        yield records
    finally:
        logging.getLogger(logger).removeFilter(keep)


@contextlib.contextmanager
def complaints() -> Iterator[list[str]]:
    """Collect this thread's warnings. Threads take turns, so the block should be short."""
    messages: list[str] = []
    thread = threading.get_ident()
    with _filters, warnings.catch_warnings():
        show = warnings.showwarning

        def keep(message: Any, *where: Any, **more: Any) -> None:
            if threading.get_ident() == thread:
                messages.append(str(message))
            else:
                show(message, *where, **more)

        warnings.simplefilter("always")
        warnings.showwarning = keep
        yield messages
