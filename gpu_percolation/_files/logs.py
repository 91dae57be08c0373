"""Catch what a library only logs."""

import contextlib
import logging
import threading
from collections.abc import Iterator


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
