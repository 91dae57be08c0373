"""Read a source on a thread of its own, while its frames are judged."""

import collections
import threading
import time
from collections.abc import Generator
from typing import NamedTuple

from ..._support.arrays import device_of, wait_for
from ..frames import Frame
from .clock import WallClock
from .source import Item, Source

_STORED_FRAMES = 8
# Live frames come in bursts, as with HLS. They are dropped only beyond these bounds.
MAX_BYTES = 256 << 20
MAX_FRAMES = 1500
MAX_SECONDS = 30.0
_MAX_LATENESS = 1.0  # seconds for which a stream may be left unread when the queue is full


class _Waiting(NamedTuple):
    frame: Frame
    since: float

    @property
    def nbytes(self) -> int:
        frame = self.frame
        colours = 3 * frame.pixels.nbytes if frame.colour else 0
        return int(frame.pixels.nbytes + colours + sum(piece.nbytes for piece in frame.pieces))


def _own_copy(frame: Frame) -> Frame:
    with device_of(frame.pixels):
        copy = frame.pixels.copy()
    wait_for(copy)  # Another thread's stream will read it.
    return frame._replace(pixels=copy)


class _Queue:
    def __init__(self, source: Source, live: bool) -> None:
        self.source = source
        self.live = live
        self.changed = threading.Condition()
        self.frames = collections.deque[_Waiting]()
        self.nbytes = 0
        self.notes = collections.deque[tuple[int, str]]()  # each after so many frames
        self.added = 0
        self.wall_clock = WallClock()
        self.ended = False  # by either side
        self.fault: BaseException | None = None

    def _is_full(self) -> bool:
        if not self.live:
            return len(self.frames) >= _STORED_FRAMES
        return len(self.frames) > 1 and (self.nbytes >= MAX_BYTES or len(self.frames) >= MAX_FRAMES)

    def _pop(self) -> Frame:
        oldest = self.frames.popleft()
        self.nbytes -= oldest.nbytes
        return oldest.frame

    def _drop_oldest(self) -> None:
        """The next frame inherits its count, its gap, and the packets that a clip needs."""
        lost = self._pop()
        since = self.frames[0].since
        heir = self._pop()
        pieces = [piece for piece in lost.pieces if piece.coding.template] + list(heir.pieces)
        if sum(piece.nbytes for piece in pieces) > MAX_BYTES // 2:
            pieces = pieces[max((i for i, one in enumerate(pieces) if one.is_key), default=-1) :]
        dropped = lost.dropped + 1 + heir.dropped
        heir = heir._replace(dropped=dropped, gap=lost.gap + heir.gap, pieces=tuple(pieces))
        self.frames.appendleft(_Waiting(heir, since))
        self.nbytes += self.frames[0].nbytes

    def _add(self, frame: Frame) -> None:
        patience = None
        if self.live:
            lateness = self.wall_clock.lateness(frame.time)
            frame = frame._replace(wall_clock=time.time() - lateness)
            patience = max(0, _MAX_LATENESS - lateness) if self.source.can_wait else 0
        self.changed.wait_for(lambda: self.ended or not self._is_full(), patience)
        while self.live and self._is_full():
            self._drop_oldest()
        self.frames.append(_Waiting(frame, time.monotonic()))
        self.nbytes += self.frames[-1].nbytes
        self.added += 1

    def fill(self) -> None:
        items = iter(self.source.frames)
        try:
            for item in items:
                if self.source.foreign and isinstance(item, Frame):
                    item = _own_copy(item)
                with self.changed:
                    if self.ended:
                        break
                    if isinstance(item, Frame):
                        self._add(item)
                    elif item:
                        self.notes.append((self.added, item))
                    self.changed.notify_all()
        except BaseException as error:
            self.fault = error
        getattr(items, "close", list)()
        self.end()

    def end(self) -> None:
        with self.changed:
            self.ended = True
            self.changed.notify_all()

    def take(self) -> Item | None:
        """Return the next item, or None at the end."""
        with self.changed:
            while not (self.frames or self.notes or self.ended):
                self.changed.wait(0.2)  # On Windows, Ctrl-C acts only between waits.
            if self.notes and self.notes[0][0] <= self.added - len(self.frames):
                return self.notes.popleft()[1]
            too_old = time.monotonic() - MAX_SECONDS
            while self.live and len(self.frames) > 1 and self.frames[0].since < too_old:
                self._drop_oldest()
            self.changed.notify_all()
            return self._pop() if self.frames else None


def read_ahead(source: Source, live: bool) -> Generator[Item, None, None]:
    """Decode while the caller detects. Only a live source ever loses frames."""
    if source.foreign and not live:
        yield from source.frames
        return
    queue = _Queue(source, live)
    reader = threading.Thread(target=queue.fill, name="gpu-percolation-reader", daemon=True)
    reader.start()
    try:
        while (item := queue.take()) is not None:
            yield item
        if queue.fault:
            raise queue.fault
    finally:
        queue.end()
        reader.join(0.3)  # A stalled read ends by its own timeout.
