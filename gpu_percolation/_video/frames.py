"""What sources deliver, and what screening says about it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from .._support.arrays import Array, to_host

SIZE_FLOOR, ALPHA = "size floor", "alpha"
Box: TypeAlias = tuple[int, int, int, int]  # top, left, bottom, right, with the ends left out


class VideoError(ValueError):
    """A source cannot be opened, is damaged, or stalled. The readable frames come first."""


class VideoWarning(UserWarning):
    """Screening goes on, but something happened: a stream was lost, or a file was broken."""


class Moment(NamedTuple):
    frame: int
    time: float


class Frame(NamedTuple):
    pixels: Array  # (H, W) grey
    number: int
    time: float
    dropped: int = 0
    gap: float = 0.0
    file: str | None = None
    wall_clock: float | None = None  # in seconds since 1970
    cut: bool = False  # It starts a clip that has nothing to do with the frames before.
    colour: Callable[[], Array | None] | None = None  # gives it as (H, W, 3), if it has colours
    pieces: tuple[Any, ...] = ()  # of `sources.pieces`

    @property
    def moment(self) -> Moment:
        return Moment(self.number, self.time)


class Verdict(NamedTuple):
    """The fields of `ScreenedFrame` that come from the pixels. A warm-up has no promise."""

    detected: bool
    size: int
    promise: str
    box: Box | None = None
    since: Moment | None = None
    found: Array | None = None


UNJUDGED = Verdict(detected=False, size=0, promise="")


class Judged(NamedTuple):
    frame: Frame
    verdict: Verdict


class Judge(Protocol):
    def judge(self, frame: Frame) -> list[Judged]:
        """Take the next frame, and return those whose verdicts are now known."""

    def finish(self) -> list[Judged]:
        """Return the frames that are still held back, since no more will come."""

    def misfits(self) -> list[str]:
        """Say why the rows of a source that ends here cannot be trusted, if they cannot."""


@dataclass(frozen=True, slots=True)
class ScreenedFrame:
    """The verdict on one frame.

    Attributes
    ----------
    frame : int
        The frame's number in the source, from 0. It runs on through the files of a recording.
    time : float
        Seconds from the start, by the container's timestamps where there are any. It always rises.
    detected : bool
    size : int
        The largest object, in pixels. If there is none, the largest cluster.
    warm_up : bool
        The background was being learnt, or the frame was blank. Only files, folders and arrays
        judge such frames, and not after a switch of light.
    promise : str
        "alpha" if false alarms come at that rate, "size floor" if not, and "" in warm-up.
    dropped : int
        How many frames of a live source were skipped just before this one.
    image, found : (H, W) arrays or None
        With ``pictures=True``, for detected frames: the frame, and a mask of what was found.
    box : (top, left, bottom, right) or None
        Where the largest object is: ``image[top:bottom, left:right]``.
    since : (frame, time) or None
        When that object was first seen, if it has been followed on its way. A small or faint one
        is detected only after some frames, and `events` dates its event back to this.
    file : str or None
        The file that holds the frame.
    gap : float
        Seconds for which a stream was lost, or lacks frames, just before this one.
    wall_clock : datetime or None
        When a live source's frame was taken, in UTC.
    colour : (H, W, 3) array or None
        With `image`, the frame in colour, if it has any.
    """

    frame: int
    time: float
    detected: bool
    size: int
    warm_up: bool = False
    promise: str = ""
    dropped: int = 0
    image: Array | None = field(default=None, repr=False, compare=False)
    found: Array | None = field(default=None, repr=False, compare=False)
    box: Box | None = None
    since: Moment | None = field(default=None, repr=False)
    file: str | None = field(default=None, compare=False)
    gap: float = field(default=0.0, repr=False)
    wall_clock: datetime | None = field(default=None, repr=False, compare=False)
    colour: Array | None = field(default=None, repr=False, compare=False)
    _cut: bool = field(default=False, repr=False, compare=False)
    _pieces: tuple[Any, ...] = field(default=(), repr=False, compare=False)


def rows_of(judged: list[Judged]) -> list[ScreenedFrame]:
    return [
        ScreenedFrame(
            frame=frame.number,
            time=frame.time,
            detected=verdict.detected,
            size=verdict.size,
            warm_up=not verdict.promise,
            promise=verdict.promise,
            dropped=frame.dropped,
            image=None if verdict.found is None else np.array(to_host(frame.pixels)),
            found=verdict.found,
            box=verdict.box,
            since=verdict.since,
            file=frame.file,
            gap=frame.gap,
            wall_clock=None
            if frame.wall_clock is None
            else datetime.fromtimestamp(frame.wall_clock, UTC),
            colour=frame.colour() if frame.colour and verdict.found is not None else None,
            _cut=frame.cut,
            _pieces=frame.pieces,
        )
        for frame, verdict in judged
    ]
