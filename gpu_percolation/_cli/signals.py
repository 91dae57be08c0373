"""Treat SIGTERM like Ctrl-C, and let neither cut a file short."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


class Terminated(KeyboardInterrupt):
    """SIGTERM, as Docker and systemd send it, or the loss of the terminal."""


_EXCEPTIONS = {signal.SIGINT: KeyboardInterrupt, signal.SIGTERM: Terminated}
if hasattr(signal, "SIGHUP"):
    _EXCEPTIONS[signal.SIGHUP] = Terminated


@contextlib.contextmanager
def _handled(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Only the main thread can take signals. One that is being ignored stays so."""
    is_main = threading.current_thread() is threading.main_thread()
    taken = [one for one in _EXCEPTIONS if is_main and signal.getsignal(one) is not signal.SIG_IGN]
    before = {number: signal.signal(number, handler) for number in taken}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def _raise(number: int, _: FrameType | None = None) -> None:
    raise _EXCEPTIONS[signal.Signals(number)]


def as_exceptions() -> contextlib.AbstractContextManager[None]:
    return _handled(_raise)


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Let a signal act only when the block is over."""
    received: list[int] = []
    with _handled(lambda number, _: received.append(number)):
        yield
    if received:
        _raise(received[0])
