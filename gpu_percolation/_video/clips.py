"""Save each event as a video, while the rows go by."""

import collections
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from .._support.extras import need
from .clip_file import ClipFile
from .frames import ScreenedFrame
from .sources.pieces import MAX_REORDERED, Piece
from .timeline import Event

_BACKDATED_SECONDS = 10.0  # An event can start this long before its first detection.
_MAX_BYTES = 256 << 20  # of the packets or pictures that are kept for that and for the padding
_ROUNDING = 1e-4


def _time(piece: Piece) -> float:
    assert piece.time is not None
    return piece.time


@dataclass
class _Clip:
    """One event's clip. If the video's format changes within it, it has several files."""

    stem: Path
    start: float
    end: float
    next_piece: int  # in the count of all pieces
    is_over: bool = False  # Its event is, so its end is final.
    files: list[ClipFile] = field(default_factory=list)

    def write(self, piece: Piece) -> None:
        if not self.files or self.files[-1].coding != piece.coding:
            if not piece.is_key:
                return
            part = f".{len(self.files) + 1}" if self.files else ""
            self.files.append(
                ClipFile(self.stem.with_name(self.stem.name + part), piece, self.start)
            )
        self.files[-1].write(piece)


class Clips:
    """A clip that cannot be written is noted in `faults`, and screening goes on."""

    def __init__(self, stem_of: Callable[[Event], Path], pad: float) -> None:
        self.av = need("av", "video", "--clips")
        self.stem_of = stem_of
        self.pad = pad
        self.kept = collections.deque[Piece]()
        self.kept_bytes = 0
        self.forgotten = 0  # how many pieces came before those
        self.clips: dict[int, _Clip] = {}  # by their events' first frames
        self.faults: list[str] = []
        self.failed = -1  # the last event whose clip could not be written

    def _begin(self, event: Event) -> _Clip:
        start = event.start - self.pad
        early = [
            i for i, one in enumerate(self.kept) if one.is_key and _time(one) <= start + _ROUNDING
        ]
        stem = self.stem_of(event)
        return _Clip(stem, start, event.end + self.pad, self.forgotten + max(early, default=0))

    def _advance(self, number: int, last_chance: bool) -> None:
        """Write what has come, up to the last piece that is shown in the clip."""
        clip = self.clips[number]
        first = max(0, clip.next_piece - self.forgotten)
        waiting = [self.kept[index] for index in range(first, len(self.kept))]
        shown = [i for i, piece in enumerate(waiting, 1) if _time(piece) <= clip.end + _ROUNDING]
        count = max(shown, default=0)
        clip.next_piece = self.forgotten + first + count
        # A piece for the clip can follow only a few that are shown later.
        beyond = waiting[count:]
        passed = len(beyond) > (MAX_REORDERED if beyond and beyond[0].coding.reorders else 0)
        try:
            for piece in waiting[:count]:
                clip.write(piece)
            if last_chance or (clip.is_over and passed):
                del self.clips[number]
                for file in clip.files:
                    file.keep()
                if not clip.files:
                    self.faults.append(
                        f"{clip.stem}: the stream had no key frame to start a clip from"
                    )
        except (self.av.FFmpegError, OSError, ValueError) as error:
            self.faults.append(
                f"{clip.stem}: cannot be written: {getattr(error, 'strerror', None) or error}"
            )
            self._drop(clip)
            self.clips.pop(number, None)
            self.failed = number

    def _drop(self, clip: _Clip) -> None:
        for file in clip.files:
            file.discard()
        clip.files = []

    def _forget(self, now: float) -> None:
        """Keep the pieces back to a key frame before anything that may yet be wanted."""
        wanted = now - self.pad - _BACKDATED_SECONDS
        unwritten = min((one.next_piece for one in self.clips.values()), default=None)
        spare = 0
        for index, piece in enumerate(self.kept):
            if _time(piece) > wanted or (
                unwritten is not None and self.forgotten + index > unwritten
            ):
                break
            spare = index if piece.is_key else spare
        while spare > 0 or self.kept_bytes > _MAX_BYTES:
            self.kept_bytes -= self.kept.popleft().nbytes
            self.forgotten += 1
            spare -= 1

    def add(self, row: ScreenedFrame, finished: list[Event], under_way: Event | None) -> None:
        """Take a row, the events that it ended, and the one that is open."""
        if row._cut:  # What came before is another clip, and no padding for this one.
            self.close(finished)
            finished = []
            self.forgotten += len(self.kept)
            self.kept.clear()
            self.kept_bytes = 0
        self.kept += row._pieces
        self.kept_bytes += sum(piece.nbytes for piece in row._pieces)
        self._follow(finished, under_way)
        for number in list(self.clips):
            self._advance(number, last_chance=False)
        self._forget(row.time)

    def _follow(self, finished: list[Event], under_way: Event | None) -> None:
        events = {one.first_frame: one for one in [*finished, under_way] if one}
        for number, clip in list(self.clips.items()):
            if number not in events and not clip.is_over:  # It was too short to be an event.
                self._drop(self.clips.pop(number))
        for number, event in events.items():
            if number != self.failed:
                clip = self.clips[number] = self.clips.get(number) or self._begin(event)
                clip.end = event.end + self.pad
                clip.is_over = event is not under_way

    def close(self, finished: list[Event]) -> None:
        self._follow(finished, None)
        for number in list(self.clips):
            self._advance(number, last_chance=True)
