"""What sources deliver, and what screening says about it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from .._support.arrays import Array

SIZE_FLOOR, ALPHA = "size floor", "alpha"


class VideoError(ValueError):
    """A source cannot be opened, is damaged, or stalled. The readable frames come first."""


class Frame(NamedTuple):
    pixels: Array  # (H, W) grey
    number: int
    time: float
    white: float = 0  # the greatest value that the format holds, where that is known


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
        The largest cluster, in pixels.
    warm_up : bool
        The background was still being learnt, so the frame was not judged.
    promise : str
        "alpha" if false alarms come at that rate, "size floor" if not, and "" in warm-up.
    dropped : int
        How many frames of a live source were skipped just before this one.
    image, found : (H, W) arrays or None
        With ``pictures=True``, for detected frames: the frame, and a mask of what was found.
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
