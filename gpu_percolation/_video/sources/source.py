"""How a source is to be read, and what every kind of source gives."""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from ..._support import checks
from ..frames import Frame, VideoError

DEFAULT_FPS = 25.0
_ROUNDING = 1e-6  # of times
_CLOCK_TIME = re.compile(r"(?:([0-9]+):)?([0-9]+):([0-5][0-9](?:\.[0-9]*)?)")

# Between its frames a source can give notes, which become warnings. An empty one only lets the
# reader see whether it should stop.
Item: TypeAlias = Frame | str


class Loss(str):
    """A note that a stream is lost, so that frames may be long in coming."""


def some_unread(faults: list[str], files: int) -> VideoError:
    return VideoError(
        f"{len(faults)} of {files} files could not be read in full, first {faults[0]}"
    )


def checked_time(value: Any, name: str) -> float:
    """Return the seconds of a number, or of text that holds one or [HH:]MM:SS."""
    if isinstance(value, str):
        if parts := _CLOCK_TIME.fullmatch(value.strip()):
            return 3600 * int(parts[1] or 0) + 60 * int(parts[2]) + float(parts[3])
        if re.fullmatch(r"[0-9]+\.?[0-9]*|\.[0-9]+", value.strip()):
            return float(value)
    elif isinstance(value, numbers.Real) and float(value) >= 0:
        return float(value)
    raise ValueError(f"{name} must be seconds, such as 90.5, or HH:MM:SS, not {value!r}")


@dataclass(frozen=True)
class Reading:
    fps: float | None = None  # if the user has stated one
    timeout: float = 10.0
    reconnect: float = 10.0
    start: float = 0.0
    end: float = math.inf
    live: bool | None = None
    masked: bool = False  # The user has named places in the picture.
    colour: bool = False  # Frames are to keep their colours.
    recorded: bool = False  # Frames are to keep what a clip is made from.

    @classmethod
    def checked(
        cls, fps: Any, timeout: Any, reconnect: Any, start: Any, end: Any, **flags: Any
    ) -> "Reading":
        timeout = checks.positive_number(timeout, "timeout")
        reading = cls(
            fps=checks.optional(checks.positive_number, fps, "fps"),
            timeout=timeout,
            reconnect=timeout if reconnect is None else checks.seconds(reconnect, "reconnect"),
            start=0.0 if start is None else checked_time(start, "start"),
            end=math.inf if end is None else checked_time(end, "end"),
            **flags,
        )
        if reading.end <= reading.start:
            raise ValueError(
                f"end must be later than start, but {end!r} is not after {start or 0!r}"
            )
        return reading

    def is_before_start(self, time: float) -> bool:
        return time < self.start - _ROUNDING

    def trimmed(self, items: Iterable[Item]) -> Iterator[Item]:
        """Keep the frames from `start` up to `end`, and what a clip of them would need."""
        source = iter(items)
        earlier: list[Any] = []
        began = False
        try:
            for item in source:
                if isinstance(item, str):
                    yield item
                elif self.is_before_start(item.time):
                    for piece in item.pieces:
                        earlier = [piece] if piece.is_key else [*earlier, piece]
                elif item.time >= self.end - _ROUNDING:
                    break
                else:
                    yield item if began else item._replace(pieces=(*earlier, *item.pieces))
                    earlier = []
                    began = True
        finally:
            getattr(source, "close", list)()
        if not began and self.start:
            raise VideoError(f"the source has no frame from {self.start:g} s on; lower start")


@dataclass
class Source:
    frames: Iterable[Item]
    live: bool = False
    total: int | None = None
    foreign: bool = False  # The frames come from the caller's code, which may reuse its buffers.
    can_wait: bool = True  # It loses nothing, and no frame's time changes, if it is read late.
    is_decoded: bool = False  # FFmpeg is at work on it, with threads of its own.
    is_stamped: bool = False  # It is known to have timestamps of its own.
    on_loss: Callable[[], object] = tuple  # The reader calls it with each `Loss`.
    has_several_files: bool = False
    note: str = ""  # about the source as a whole
    # If it is stored: opens it again, at a frame that was its first or came after a cut.
    reopen: Callable[[Frame], "Source"] | None = None
