"""A live stream that is opened again when it drops, stalls or closes."""

import gc
import math
import time
from collections.abc import Generator, Iterator

from ..frames import Frame, VideoError
from .container import Container, Stalled
from .decoding import Decoder
from .source import Item, Loss, Reading

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0  # seconds between attempts
_GLANCE = 0.1  # seconds between looks at whether the reader should stop


class Stream:
    def __init__(self, source: str, first: Container, reading: Reading) -> None:
        self.source = source
        self.reading = reading
        self.decoder = Decoder(first, reading)
        self.name = first.name
        self.last_good = self.decoder  # the last connection that gave frames
        self.fault: VideoError | None = None  # that ended it
        self.last_arrival = time.monotonic()

    def _note(self, news: str) -> str:
        return f"{self.name}: after {self.last_good.number} frames, the stream {news}"

    def _connection(self) -> Generator[Item, None, float | None]:
        """Yield one connection's frames. Return for how long they came, or None if none did."""
        began = None
        fault = None
        try:
            for item in self.decoder:
                if isinstance(item, Frame):
                    now = time.monotonic()
                    if self.decoder is not self.last_good:
                        gap = round(now - self.last_arrival, 3)
                        yield self._note(f"is back, with a gap of {gap:.1f} s")
                        item = item._replace(gap=gap)
                        self.last_good = self.decoder
                    began = now if began is None else began
                    self.last_arrival = now
                yield item
        except VideoError as error:
            fault = error
        if isinstance(fault, Stalled):  # The decoder gave up its last frames only after the wait.
            self.last_arrival = min(self.last_arrival, time.monotonic() - self.reading.timeout)
        if self.decoder is self.last_good:
            self.fault = fault
        return None if began is None else self.last_arrival - began

    def _reopen(self, deadline: float) -> Generator[Item, None, bool]:
        pause = _FIRST_PAUSE
        while (left := deadline - time.monotonic()) > 0:
            for _ in range(math.ceil(min(pause, left) / _GLANCE)):
                time.sleep(_GLANCE)
                yield ""
            pause = min(2 * pause, _LONGEST_PAUSE)
            try:
                container = Container(self.source, self.reading)
            except VideoError:
                continue
            if not container.live and container.format != "hls":  # a placeholder, or an error page
                container.opened.close()
                continue
            gc.collect()  # Errors keep old decoders, and their threads, in cycles.
            self.decoder = Decoder(container, self.reading)
            self.decoder.follow(self.last_good, gap=time.monotonic() - self.last_arrival)
            return True
        return False

    def __iter__(self) -> Iterator[Item]:
        patience = self.reading.reconnect
        lost_at = None
        while True:
            lasted = yield from self._connection()
            if not self.decoder.container.live:  # The playlist has got its end.
                break
            # One that stalls again at once has not come back.
            brief = isinstance(self.fault, Stalled) and (lasted or 0) < self.reading.timeout
            if lost_at is None or (lasted is not None and not brief):
                lost_at = time.monotonic()
            if lasted is not None and time.monotonic() < lost_at + patience:
                how_long = "until it is back" if patience == math.inf else f"for {patience:g} s"
                what = "was lost" if self.fault else "closed"
                yield Loss(self._note(f"{what}; reconnecting {how_long}"))
            if not (yield from self._reopen(lost_at + patience)):
                break
        if self.fault:
            raise self.fault
        yield self._note("has ended; if it may come back later, raise reconnect (--reconnect)")
