"""Read a source on a thread of its own, while its frames are judged."""

import collections
import threading
from collections.abc import Generator

from ..._support.arrays import device_of, wait_for
from ..frames import Frame
from .source import Source

_READ_AHEAD, _LIVE_READ_AHEAD = 8, 4


def _own_copy(frame: Frame) -> Frame:
    with device_of(frame.pixels):
        copy = frame.pixels.copy()
    wait_for(copy)  # Another thread's stream will read it.
    return frame._replace(pixels=copy)


def read_ahead(source: Source, live: bool) -> Generator[Frame, None, None]:
    """Decode while the caller detects. A live source overwrites its oldest frames; others wait."""
    if source.foreign and not live:
        yield from source.frames
        return
    ready = collections.deque[Frame](maxlen=_LIVE_READ_AHEAD if live else None)
    changed, ending = threading.Condition(), list[BaseException | None]()

    def produce() -> None:
        frames, fault = iter(source.frames), None
        try:
            for frame in map(_own_copy, frames) if source.foreign else frames:
                with changed:
                    changed.wait_for(lambda: live or ending or len(ready) < _READ_AHEAD)
                    if ending:
                        break
                    ready.append(frame)
                    changed.notify_all()
        except BaseException as error:
            fault = error
        getattr(frames, "close", list)()
        with changed:
            ending.append(fault)
            changed.notify_all()

    producer = threading.Thread(target=produce, name="gpu-percolation-reader", daemon=True)
    producer.start()
    try:
        while True:
            with changed:
                while not (ready or ending):
                    changed.wait(0.2)  # On Windows, Ctrl-C acts only between waits.
                if not ready:
                    break
                frame = ready.popleft()
                changed.notify_all()
            yield frame
        if ending[0]:
            raise ending[0]
    finally:
        with changed:
            ending.append(None)
            changed.notify_all()
        producer.join(0.3)  # A stalled read ends by its own timeout.
