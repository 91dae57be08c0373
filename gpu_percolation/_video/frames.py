"""What sources deliver, and what screening says about it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from .._support.arrays import Array, to_host

SIZE_FLOOR, ALPHA = "size floor", "alpha"
Box: TypeAlias = tuple[int, int, int, int]  # top, left, bottom, right, with the ends left out


class VideoError(ValueError):
    """A source cannot be opened, is damaged, or stalled. The readable frames come first."""


class Moment(NamedTuple):
    frame: int
    time: float


class Frame(NamedTuple):
    pixels: Array  # (H, W) grey
    number: int
    time: float
    dropped: int = 0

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

    def doubts(self) -> list[str]:
        """Say why the rows of a source that ends here cannot be trusted, if they cannot."""


@dataclass(frozen=True, slots=True)
class ScreenedFrame:
    """The verdict on one frame.

    Attributes
    ----------
    frame : int
        The frame's number in the source, from 0.
    time : float
        Seconds from the start, by the container's timestamps where there are any.
    detected : bool
    size : int
        The largest object, in pixels. If there is none, the largest cluster.
    warm_up : bool
        The background was being learnt from this frame. Files, folders and arrays still judge
        such frames at their start; other sources do not.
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
        )
        for frame, verdict in judged
    ]
