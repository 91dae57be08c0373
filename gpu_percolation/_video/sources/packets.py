"""A container's video packets: from a start on, with their stamps checked and damage counted."""

import collections
import copy
import itertools
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from .clock import Clock
from .container import Container
from .pieces import MAX_REORDERED
from .source import Reading

_WILD_SECONDS = 10.0  # A single stamp that lies so far from both of its neighbours is wrong.
_JOINED_PACKETS = 2  # FFmpeg marks the one that it is still putting together, which lags.
_MAX_HIDDEN = 1000  # packets at the start of an MP4, which its edit list leaves out


class Packets:
    def __init__(self, container: Container) -> None:
        self.container = container
        self.count = 0
        self.reached = 0.0  # the latest end of any stream's packets, in seconds
        self.passed_over = 0  # frames before the start, which were never decoded
        self.damaged = 0
        self.suspects = collections.deque[bool]()  # whether the last were marked as damaged

    def _demuxed(self) -> Iterator[Any]:
        for packet in self.container.opened.demux():
            if packet.pts is not None:
                end = (packet.pts + (packet.duration or 0)) * packet.time_base
                self.reached = max(self.reached, float(end))
            if packet.stream.index == self.container.stream.index and packet.size:
                self.count += 1
                yield packet

    def _without_wild_stamps(self) -> Iterator[Any]:
        def are_near(one: Any, other: Any) -> bool:
            return (
                None in (one.pts, other.pts)
                or abs(one.pts - other.pts) * one.time_base < _WILD_SECONDS
            )

        last = held = None
        for packet in self._demuxed():
            if held is not None:
                held.pts = None if are_near(last, packet) else held.pts
                yield held
            held = (
                packet if held is None and last is not None and not are_near(last, packet) else None
            )
            if held is None:
                last = SimpleNamespace(
                    pts=packet.pts, time_base=packet.time_base
                )  # Its own will change.
                yield packet
        if held is not None:
            yield held

    def _after_seeking(self, stamp: float) -> Iterator[Any]:
        """Jump to a key frame before the stamp, if an index tells how many frames precede it."""
        container = self.container
        entries: Any = getattr(container.stream, "index_entries", ())  # Older PyAV has none.
        index = 0
        if "mp4" in container.format and entries and len(entries) == container.total:
            wanted = (stamp - MAX_REORDERED * container.period) / container.stream.time_base
            index = entries.search_timestamp(int(wanted))
            index = entries.search_timestamp(entries[index].timestamp - 1) if index > 0 else 0
        if index > 0:
            container.opened.seek(entries[index].timestamp, stream=container.stream)
        packets = self._without_wild_stamps()
        for first in itertools.islice(packets, int(index > 0)):
            while index and entries[index].pos > first.pos:  # It may have landed earlier.
                index -= 1
            earlier = itertools.islice(entries, min(index, _MAX_HIDDEN))
            self.passed_over += index - sum(entry.is_discard for entry in earlier)
            self.count += index
            yield first
        yield from packets

    def from_start(self, reading: Reading, clock: Clock) -> Iterator[Any]:
        """Pass over those before the start without decoding them, and set the clock past them.

        It begins two key frames back, since a stream that refreshes gradually needs that long.
        """
        container = self.container
        if not reading.is_before_start(clock.next_time) or container.live:
            yield from self._without_wild_stamps()
            return
        packets = self._after_seeking(reading.start - (clock.offset or 0))
        running = copy.copy(clock)
        groups: list[tuple[Clock, list[Any]]] = [(copy.copy(clock), [])]
        for packet in packets:
            if packet.is_keyframe:
                groups.append((copy.copy(running), []))
            groups[-1][1].append(packet)
            if not (
                packet.is_discard
                or reading.is_before_start(running.time_of(container.stamp_of(packet)))
            ):
                break
            if len(groups) > 2:
                group = groups.pop(0)[1]
                # Those before the first key frame give no frames.
                self.passed_over += (
                    sum(not one.is_discard for one in group)
                    if group and group[0].is_keyframe
                    else 0
                )
        vars(clock).update(vars(groups[0][0]))
        kept = [packet for _, group in groups for packet in group]
        key = kept[0].pts if kept and self.passed_over else None
        for packet in itertools.chain(kept, packets):
            if key is not None and packet.pts is not None and packet.pts < key:
                self.passed_over += 1  # It leads up to the key frame, from frames that are gone.
            else:
                key = key if packet.pts == key else None
                yield packet

    def note_damage(self, packet: Any) -> None:
        """Where transport streams were joined, their counters jump just before a key frame."""
        if not self.container.is_transport:
            self.damaged += packet.is_corrupt
        elif packet.is_keyframe:
            self.suspects.clear()
        else:
            self.suspects.append(packet.is_corrupt)
            self.damaged += len(self.suspects) > _JOINED_PACKETS and self.suspects.popleft()
