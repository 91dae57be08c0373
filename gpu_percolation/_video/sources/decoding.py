"""Decode a container's frames, from any time on."""

import collections
import copy
import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any

from ..._files.chunks import check_size
from ..frames import Frame, VideoError
from . import planes
from .clock import Clock
from .container import Container
from .pieces import MOST_REORDERED, Coding, Piece
from .source import Item, Reading

_MOST_PENDING = 64  # packets. One whose frame has not come out by then has none.
_JOINED_PACKETS = 2  # FFmpeg marks the one that it is still putting together, which lags.
_UNSEEN = 1e-3  # seconds before the next frame
_PLAYLIST_SECONDS = 120  # A playlist that is opened again repeats up to this much.


class Decoder:
    """Iterating decodes the frames, numbered and timed on from `number` and `start`, and closes.

    A decoder puts frames in another order than their packets. So each packet's timestamp is
    replaced by a serial number, which its frame inherits.
    """

    def __init__(
        self, container: Container, reading: Reading, number: int = 0, start: float = 0.0
    ) -> None:
        self.container = container
        self.reading = reading
        self.first_number = self.number = number
        self.clock = Clock(container.period, start, container.origin)
        self.by_arrival = container.live and not container.is_stamped and reading.fps is None
        self.coding = Coding.of_stream(container.av, container.stream) if reading.recorded else None
        self.pending: dict[int, tuple[float | None, Piece | None]] = {}  # by serial number
        self.pieces = collections.deque[Piece]()
        self.last_stamp: float | None = None
        self.seen_until: float | None = None  # the last stamp of an earlier connection
        self.packets = 0
        self.faults = 0
        self.suspects = collections.deque[bool]()  # whether the last packets were marked as damaged
        self.reached = 0.0

    def follow(self, earlier: "Decoder", gap: float) -> None:
        """Go on from an earlier connection to the same stream, which was lost for so long."""
        self.first_number = self.number = earlier.number
        self.clock = Clock(self.container.period, earlier.clock.next_time + gap)
        if self.container.format == "hls":  # Its own stamps tell what was missed.
            self.clock = copy.copy(earlier.clock)
            self.seen_until = earlier.last_stamp

    def _stamp(self, packet: Any) -> float | None:
        if self.by_arrival:
            return time.monotonic()
        return self.container.stamp_of(packet) if self.container.is_stamped else None

    def _demuxed(self) -> Iterator[Any]:
        for packet in self.container.opened.demux():
            if packet.pts is not None:
                end = (packet.pts + (packet.duration or 0)) * packet.time_base
                self.reached = max(self.reached, float(end))
            if packet.stream.index == self.container.stream.index and packet.size:
                self.packets += 1
                yield packet

    def _after_seeking(self) -> Iterator[Any]:
        """Jump to a key frame before the start, if an index tells how many frames precede it."""
        container = self.container
        entries: Any = getattr(container.stream, "index_entries", ())  # Older PyAV has none.
        index = 0
        if "mp4" in container.format and entries and len(entries) == container.total:
            wanted = (
                self.reading.start - (self.clock.offset or 0) - MOST_REORDERED * container.period
            )
            index = entries.search_timestamp(int(wanted / container.stream.time_base))
        if index <= 0:
            yield from self._demuxed()
            return
        container.opened.seek(entries[index].timestamp, stream=container.stream)
        packets = self._demuxed()
        for first in itertools.islice(packets, 1):
            while index and entries[index].pos > first.pos:  # It may have landed earlier.
                index -= 1
            hidden = sum(entry.is_discard for entry in itertools.islice(entries, min(index, 1000)))
            self.number += index - hidden
            self.packets += index
            yield first
        yield from packets

    def _from_start(self) -> Iterator[Any]:
        """Pass over the packets before the last key frame ahead of the start, without decoding."""
        if not self.reading.is_before_start(self.clock.next_time) or self.container.live:
            yield from self._demuxed()
            return
        packets = self._after_seeking()
        clock = copy.copy(self.clock)
        group: list[Any] = []
        for packet in packets:
            before = copy.copy(clock)
            early = packet.is_discard or self.reading.is_before_start(
                clock.time_of(self._stamp(packet))
            )
            if packet.is_keyframe and early:
                self.number += sum(not one.is_discard for one in group)
                self.clock = before
                group = []
            group.append(packet)
            if not early:
                break
        key = group[0].pts if group and self.number > self.first_number else None
        for packet in itertools.chain(group, packets):
            if key is not None and packet.pts is not None and packet.pts < key:
                self.number += 1  # It leads up to the key frame, from frames that were passed over.
            else:
                key = key if packet.pts == key else None
                yield packet

    def _note_damage(self, packet: Any) -> None:
        """Where transport streams were joined, their counters jump just before a key frame."""
        if self.container.format not in ("mpegts", "hls"):
            self.faults += packet.is_corrupt
        elif packet.is_keyframe:
            self.suspects.clear()
        else:
            self.suspects.append(packet.is_corrupt)
            self.faults += len(self.suspects) > _JOINED_PACKETS and self.suspects.popleft()

    def _decoded(self) -> Iterator[Any]:
        context = self.container.stream.codec_context
        for serial, packet in enumerate(self._from_start()):
            piece = None
            if self.coding:
                piece = Piece(self.coding, bytes(packet), packet.size, packet.is_keyframe)
                self.pieces.append(piece)
            self.pending[serial] = self._stamp(packet), piece
            self.pending.pop(serial - _MOST_PENDING, None)
            self._note_damage(packet)
            packet.pts = serial
            try:
                yield from context.decode(packet)
            except self.container.av.FFmpegError:
                self.faults += 1  # The next key frame may be whole.

    def _drained(self) -> Iterator[Any]:
        """Yield every frame. Those that the decoder still holds come before any failure."""
        av = self.container.av
        failure = None
        try:
            yield from self._decoded()
        except av.FFmpegError as error:
            failure = error
        try:
            yield from self.container.stream.codec_context.decode(None)
        except av.FFmpegError:
            self.faults += 1
        if failure:
            raise self.container.failure(f"failed after {self._count} frames", failure) from None

    @property
    def _count(self) -> int:
        return self.number - self.first_number

    def _timed_pieces(self) -> tuple[Piece, ...]:
        """Return the packets up to the first whose frame is still to come."""
        ready = []
        while self.pieces:
            if self.pieces[0].time is None:
                later = [piece.time for piece in self.pieces if piece.time is not None]
                if len(later) < MOST_REORDERED:
                    break
                self.pieces[0].time = min(later) - _UNSEEN  # It has no frame, but others need it.
            ready.append(self.pieces.popleft())
        return tuple(ready)

    def _is_repeat(self, decoded: Any) -> bool:
        stamp = self.pending.get(decoded.pts, (None,))[0]
        if self.seen_until is None or stamp is None or self._count:
            return False
        return self.seen_until - _PLAYLIST_SECONDS < stamp <= self.seen_until

    def _frame(self, decoded: Any) -> Frame:
        container, reading = self.container, self.reading
        check_size(decoded.height, decoded.width)
        self.faults += decoded.is_corrupt
        stamp, piece = self.pending.pop(decoded.pts, (None, None))
        if container.format == "avi" and container.stream.codec_context.has_b_frames:
            # AVI stamps only the order of decoding, which the frames come out a little behind.
            self.clock.offset = self.clock.offset if self.last_stamp is not None else None
            stamp = None if decoded.dts is None else float(decoded.dts * container.stream.time_base)
        self.last_stamp = self.last_stamp if stamp is None else stamp
        time = self.clock.time_of(stamp)
        pixels = planes.luma(decoded)
        pixels = pixels.copy() if reading.live or container.live else pixels  # Many may wait.
        coloured = reading.colour or (reading.recorded and not self.coding)
        colour = functools.partial(planes.colours, decoded) if coloured else None
        if piece:
            piece.time = time
        pieces = self._timed_pieces()
        if reading.recorded and not self.coding:
            pieces = (Piece.of_picture(pixels, colour, time),)
        file = container.name if container.is_file else None
        self.number += 1
        return Frame(pixels, self.number - 1, time, file=file, colour=colour, pieces=pieces)

    def __iter__(self) -> Iterator[Item]:
        container = self.container
        turned = False
        with container.opened:
            for decoded in self._drained():
                if self.reading.masked and not turned and (turned := bool(decoded.rotation)):
                    yield (
                        f"{container.name}: players turn it by {decoded.rotation}°, but regions, "
                        f"masks and boxes are in its stored orientation, of {decoded.height} rows "
                        f"and {decoded.width} columns"
                    )
                yield "" if self._is_repeat(decoded) else self._frame(decoded)
            if container.is_truncated(self.packets, self.reached):
                raise VideoError(
                    f"{container.name}: is truncated after {self._count} frames; copy it again"
                )
        if self.faults or any(self.suspects) or not self._count:
            raise VideoError(
                f"{container.name}: is damaged; {self._count} frames were read, and some may be "
                "wrong or missing"
            )
