"""Decode a container's frames, give them their numbers and times, and say what was lost."""

import collections
import copy
import functools
import time
from collections.abc import Iterator
from typing import Any

from ..._files.chunks import check_size
from ..frames import Frame, VideoError
from . import planes
from .clock import Clock
from .container import Container
from .packets import Packets
from .pieces import MAX_REORDERED, Coding, Piece
from .source import Item, Reading

_MAX_PENDING = 1024  # packets. One whose frame has not come out by then has none.
_UNSEEN = 1e-3  # seconds before the next frame
_PLAYLIST_SECONDS = 120  # A live playlist that is opened again repeats up to this much.
_MIN_HOLE = 0.75  # seconds without a frame, in a transport stream that had many in that time
_FEW_LEADING = 4  # frames, which an open group of pictures loses wherever it is cut
_MAX_GROUP_BYTES = 64 << 20
_BORROWED = -1  # the serial number of a packet of the file before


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
        self.packets = Packets(container)
        self.first_number = number
        self.count = 0  # frames that were decoded
        self.clock = Clock(container.period, start, container.origin)
        self.by_arrival = container.live and not container.is_stamped and reading.fps is None
        self.coding = Coding.of_stream(container.av, container.stream) if reading.recorded else None
        self.pending: dict[int, tuple[float | None, Piece | None]] = {}  # by serial number
        self.pieces = collections.deque[Piece]()
        self.last_stamp: float | None = None
        self.seen_until: float | None = None  # the last stamp of an earlier connection
        # A transport stream's packets since its last key frame. The next file may need them.
        self.group: list[bytes] = []
        self.faults = 0

    @property
    def number(self) -> int:
        """The next frame's."""
        return self.first_number + self.packets.passed_over + self.count

    def follow(self, earlier: "Decoder", gap: float) -> None:
        """Go on from an earlier connection to the same stream, which was lost for so long."""
        self.first_number = earlier.number
        self.clock = Clock(self.container.period, earlier.clock.next_time + gap)
        if self.container.format == "hls":  # Its own stamps tell what was missed.
            self.clock = copy.copy(earlier.clock)
            self.seen_until = earlier.last_stamp

    def _with_group(self) -> Iterator[Any]:
        """A recorder may start a file between key frames. Then decode from the last file's."""
        borrowed = self.group if self.container.is_transport else []
        self.group = []
        size = 0
        for serial, packet in enumerate(self.packets.from_start(self.reading, self.clock)):
            for content in () if serial or packet.is_keyframe else borrowed:
                early = self.container.av.Packet(content)
                early.pts = _BORROWED
                self.group.append(content)
                yield early
            if self.container.is_transport and not self.container.live:
                size = packet.size if packet.is_keyframe else size + packet.size
                self.group = [] if packet.is_keyframe or size > _MAX_GROUP_BYTES else self.group
                self.group.append(bytes(packet))
            self._register(serial, packet)
            yield packet

    def _register(self, serial: int, packet: Any) -> None:
        piece = None
        if self.coding:
            piece = Piece(self.coding, bytes(packet), packet.size, packet.is_keyframe)
            self.pieces.append(piece)
        stamp = time.monotonic() if self.by_arrival else self.container.stamp_of(packet)
        if not packet.is_discard:
            self.pending[serial] = stamp, piece
        self.pending.pop(serial - _MAX_PENDING, None)
        self.packets.note_damage(packet)
        packet.pts = serial

    def _decode(self, packet: Any) -> list[Any]:
        try:
            frames = self.container.stream.codec_context.decode(packet)
        except self.container.av.FFmpegError:
            self.faults += 1  # The next key frame may be whole.
            return []
        return [frame for frame in frames if frame.pts != _BORROWED]

    def _decoded(self) -> Iterator[Any]:
        """Yield every frame. Those that the decoder still holds come before any failure."""
        try:
            for packet in self._with_group():
                yield from self._decode(packet)
        except self.container.av.FFmpegError as error:
            yield from self._decode(None)
            raise self.container.failure(f"failed after {self.number} frames", error) from None
        yield from self._decode(None)

    def _timed_pieces(self) -> tuple[Piece, ...]:
        """Return the packets up to the first whose frame is still to come."""
        ready = []
        while self.pieces:
            if self.pieces[0].time is None:
                later = [piece.time for piece in self.pieces if piece.time is not None]
                if len(later) < MAX_REORDERED:
                    break
                self.pieces[0].time = min(later) - _UNSEEN  # It has no frame, but others need it.
            ready.append(self.pieces.popleft())
        return tuple(ready)

    def _is_repeat(self, decoded: Any) -> bool:
        stamp = self.pending.get(decoded.pts, (None,))[0]
        if self.seen_until is None or stamp is None or self.count:
            return False
        is_recent = self.seen_until - _PLAYLIST_SECONDS < stamp or not self.container.live
        return is_recent and stamp <= self.seen_until

    def _before(self, first: Any) -> int:
        """Count the packets ahead of the first frame that gave none, for want of earlier frames."""
        own = self.pending.get(first.pts, (None,))[0]
        if own is None or self.container.format == "avi":
            return sum(serial < (first.pts or 0) for serial in self.pending)
        return sum(stamp is not None and stamp < own for stamp, _ in self.pending.values())

    def _time(self, decoded: Any, stamp: float | None) -> float:
        container = self.container
        if container.format == "avi" and container.stream.codec_context.has_b_frames:
            # AVI stamps only the order of decoding, which the frames come out a little behind.
            self.clock.offset = self.clock.offset if self.count else None
            stamp = None if decoded.dts is None else float(decoded.dts * container.stream.time_base)
        self.last_stamp = self.last_stamp if stamp is None else stamp
        return self.clock.time_of(stamp)

    def _frame(self, decoded: Any) -> Frame:
        container, reading = self.container, self.reading
        check_size(decoded.height, decoded.width)
        self.faults += decoded.is_corrupt
        stamp, piece = self.pending.pop(decoded.pts, (None, None))
        due = self.clock.next_time
        time = self._time(decoded, stamp)
        is_hole = (
            container.is_transport
            and self.count
            and time - due > max(_MIN_HOLE, 5 * container.period)
        )
        pixels = planes.luma(decoded)
        pixels = pixels.copy() if reading.live or container.live else pixels  # Many may wait.
        coloured = reading.colour or (reading.recorded and not self.coding)
        colour = functools.partial(planes.colours, decoded) if coloured else None
        if piece:
            piece.time = time
        pieces = self._timed_pieces()
        if reading.recorded and not self.coding:
            pieces = (Piece.of_picture(pixels, colour, time),)
        self.count += 1
        return Frame(
            pixels,
            self.number - 1,
            time,
            gap=round(time - due, 6) if is_hole else 0.0,
            file=container.name if container.is_file else None,
            colour=colour,
            pieces=pieces,
        )

    def _notes_on_first(self, decoded: Any) -> Iterator[str]:
        container = self.container
        missing = self._before(decoded)
        if self.packets.passed_over:
            self.packets.passed_over += missing
            self.clock.latest += missing * container.period
        elif missing > _FEW_LEADING and not container.live and self.seen_until is None:
            yield f"{container.name}: its first {missing} frames need a key frame that it lacks"
        if container.live:  # It is joined between key frames.
            self.faults = self.packets.damaged = 0
        if self.reading.masked and decoded.rotation:
            yield (
                f"{container.name}: players turn it by {decoded.rotation}°, but regions, masks and "
                f"boxes are in its stored orientation, of {decoded.height} rows and "
                f"{decoded.width} columns"
            )

    def _damage(self) -> VideoError:
        return VideoError(
            f"{self.container.name}: is damaged; {self.count} frames were read, and some may be "
            "wrong or missing"
        )

    def __iter__(self) -> Iterator[Item]:
        container, name = self.container, self.container.name
        was_damaged = False
        with container.opened:
            for decoded in self._decoded():
                if self._is_repeat(decoded):
                    yield ""
                    continue
                yield from () if self.count else self._notes_on_first(decoded)
                frame = self._frame(decoded)
                is_damaged = bool(self.faults or self.packets.damaged)
                if is_damaged and frame.time >= self.reading.end and not container.live:
                    raise self._damage()
                if is_damaged and container.live and not was_damaged:  # It may never end to say so.
                    yield f"{name}: is damaged near frame {frame.number}, so frames may be wrong"
                if frame.gap:
                    yield f"{name}: has no frames for {frame.gap:.1f} s before {frame.time:.1f} s"
                was_damaged = is_damaged
                yield frame
            if container.is_truncated(self.packets.count, self.packets.reached):
                raise VideoError(f"{name}: is truncated after {self.count} frames; copy it again")
        if self.faults or self.packets.damaged or any(self.packets.suspects) or not self.count:
            raise self._damage()
