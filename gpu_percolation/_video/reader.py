"""Take frames from a source: one clip at a time, and from a clip's start again if need be."""

import warnings
from collections.abc import Callable, Iterator

from . import sources
from .frames import Frame, VideoWarning


class Reader:
    """Turns the source's notes into warnings, and reports progress. Neither happens twice."""

    def __init__(self, source: sources.Source, live: bool, report: Callable[[int], object]) -> None:
        self.reopen = source.reopen
        self.on_loss = source.on_loss
        self.live = live
        self.report = report
        self.items = sources.read_ahead(source, live)
        self.first: Frame | None = None  # of the present clip
        self.after_cut: Frame | None = None
        self.was_cut = False  # from the one before, which a reopened source cannot know
        self.furthest: int | None = None  # the greatest frame number so far
        self.said: set[str] = set()
        self._say(source.note)

    def _say(self, note: str) -> None:
        if note and note not in self.said:
            if not self.live:
                self.said.add(note)
            warnings.warn(str(note), VideoWarning, stacklevel=2)

    def frames(self) -> Iterator[Frame]:
        """Yield the remaining frames, whatever their cuts."""
        for item in self.items:
            if isinstance(item, str):
                self._say(item)
                if isinstance(item, sources.Loss):
                    self.on_loss()
                continue
            if self.furthest is None or item.number > self.furthest:
                self.report(1 + item.dropped)
                self.furthest = item.number
            yield item

    def clip(self) -> Iterator[Frame]:
        """Yield the frames up to the next cut."""
        self.was_cut |= self.after_cut is not None
        self.first, self.after_cut = self.after_cut, None
        if self.first:
            yield self.first
        for frame in self.frames():
            if frame.cut and self.first:
                self.after_cut = frame
                return
            if not self.first:
                self.first = frame = frame._replace(cut=self.was_cut)
            yield frame

    def rewind(self) -> None:
        """Let `clip` give the present clip again."""
        assert self.reopen and self.first
        self.close()
        self.items = sources.read_ahead(self.reopen(self.first), self.live)
        self.after_cut = None

    def close(self) -> None:
        self.items.close()
