"""Join detected frames into events."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from .._support import checks
from .frames import Box, Moment, ScreenedFrame

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Event:
    """A stretch of detected frames: the times and numbers of its first and last, and its `peak`.

    The peak is the `ScreenedFrame` with the largest object. An object that was followed for some
    frames before it was detected counts from the first of them. `file` holds the first detected
    frame, and `wall_clock` is the start of a live source's event, in UTC.
    """

    start: float
    end: float
    first_frame: int
    last_frame: int
    peak: ScreenedFrame
    file: str | None = field(default=None, compare=False)
    wall_clock: datetime | None = field(default=None, compare=False)

    @property
    def box(self) -> Box | None:
        """Where the object is at the peak: (top, left, bottom, right)."""
        return self.peak.box


class EventJoiner:
    """Takes frames one by one, and returns each event as soon as it is over."""

    def __init__(self, min_length: float, gap: float) -> None:
        self.min_length, self.gap = (
            checks.seconds(min_length, "min_length"),
            checks.seconds(gap, "gap"),
        )
        self.open: Event | None = None
        self.interrupted = False
        self.last_detected = -1  # the frame's number

    def _opened_by(self, frame: ScreenedFrame) -> Event:
        first = Moment(frame.frame, frame.time)
        if frame.since and frame.since.frame > self.last_detected:
            first = frame.since
        wall_clock = frame.wall_clock and frame.wall_clock - timedelta(
            seconds=frame.time - first.time
        )
        return Event(
            first.time, frame.time, first.frame, frame.frame, frame, frame.file, wall_clock
        )

    def add(self, frame: ScreenedFrame) -> list[Event]:
        self.interrupted |= not frame.detected
        over = self.open and self.interrupted and frame.time - self.open.end > self.gap + _ROUNDING
        finished = self.close() if over or frame._cut else []
        if frame.detected:
            event = self.open or self._opened_by(frame)
            peak = frame if frame.size > event.peak.size else event.peak
            self.open = replace(event, end=frame.time, last_frame=frame.frame, peak=peak)
            self.interrupted = False
            self.last_detected = frame.frame
        return finished

    def close(self) -> list[Event]:
        event, self.open = self.open, None
        return [event] if event and event.end - event.start >= self.min_length - _ROUNDING else []


def events(
    frames: Iterable[ScreenedFrame], *, min_length: float = 0.0, gap: float = 0.5
) -> Iterator[Event]:
    """Yield the events in the output of `screen`, each as soon as it is over.

    If the source fails, or Ctrl-C is pressed, the event under way is yielded before that is raised.

    Parameters
    ----------
    frames : iterable of `ScreenedFrame`
    min_length : float
        Events of fewer seconds are left out.
    gap : float
        Detections at most so many seconds apart are joined.

    Yields
    ------
    Event

    Examples
    --------
    >>> clip = np.zeros((60, 40, 40), np.uint8)
    >>> clip[30:40, 10:30, 10:30] = 200
    >>> [(event.start, event.end, event.box) for event in events(screen(clip, fps=10))]
    [(3.0, 3.9, (10, 10, 30, 30))]
    """
    joiner = EventJoiner(min_length, gap)
    try:
        for frame in frames:
            yield from joiner.add(frame)
    except (Exception, KeyboardInterrupt):
        yield from joiner.close()
        raise
    yield from joiner.close()


class Trace:
    """(time, size, detected) for a plot, thinned to the largest sizes as the footage grows."""

    _MAX_POINTS = 8000

    def __init__(self) -> None:
        self.points: list[tuple[float, int, bool]] = []
        self._stride, self._count = 1, 0

    def add(self, frame: ScreenedFrame) -> None:
        self.points.append((frame.time, frame.size, frame.detected))
        if self._count % self._stride:
            self.points[-2:] = [max(self.points[-2:], key=_prominence)]
        self._count += 1
        if self._count == self._stride * self._MAX_POINTS:
            pairs = zip(self.points[::2], self.points[1::2], strict=True)
            self.points, self._stride = (
                [max(pair, key=_prominence) for pair in pairs],
                2 * self._stride,
            )


def _prominence(point: tuple[float, int, bool]) -> tuple[bool, int]:
    return point[2], point[1]
