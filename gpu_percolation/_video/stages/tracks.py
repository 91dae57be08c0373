"""Link clusters from frame to frame. What persists and travels is an object, however small."""

import collections
import math
from dataclasses import dataclass
from typing import NamedTuple

from ..frames import Box, Moment
from .clusters import Cluster

_MAX_MISSES = 3  # frames in a row, since a small object fades in and out
_MAX_GROWTH = 4.0  # of a cluster's size between two frames
_STRAIGHT = 0.8  # A path is nearly straight if its ends are this share of its length apart.
_WAYPOINTS = 16
_STRONG_FRAMES = 12  # over which a track's share of strong frames is averaged
_MAX_IDLE = 15  # frames without a new waypoint, after which a track has stopped
_MIN_LEGS = 3  # Two chance neighbours can lie in a line, but hardly four.


@dataclass(frozen=True)
class MotionModel:
    """How the things that are tracked may move, in pixels."""

    jitter: float  # of a cluster that stands still
    first_step: float  # the most in one frame, while its speed is unknown
    min_frames: int
    min_travel: float
    travel_in_widths: float = 0  # the same, for a cluster of any size
    brisk_frames: float = math.inf  # A journey that takes longer must be twice as long.
    max_swell: float = 1  # of its contrast during a journey


def travel(start: Box, end: Box) -> float:
    """Return how far a box has moved as a whole. One that only grows or shrinks has not."""
    shifts = []
    for axis in (0, 1):
        near, far = end[axis] - start[axis], end[axis + 2] - start[axis + 2]
        shifts.append(min(abs(near), abs(far)) if near * far > 0 else 0)
    return math.hypot(*shifts)


def touch(one: Box, other: Box, margin: int) -> bool:
    return all(one[i] < other[i + 2] + margin and other[i] < one[i + 2] + margin for i in (0, 1))


def _distance(one: Cluster, other: Cluster) -> float:
    return math.hypot(one.y - other.y, one.x - other.x)


class Found(NamedTuple):
    """An object in one frame."""

    cluster: Cluster
    since: Moment | None = None  # when it set out, if it has travelled


class Waypoint(NamedTuple):
    cluster: Cluster
    moment: Moment


class Track:
    def __init__(self, cluster: Cluster, moment: Moment) -> None:
        self.cluster = cluster
        self.born = moment
        self.waypoints = collections.deque([Waypoint(cluster, moment)], _WAYPOINTS)
        self.velocity: tuple[float, float] | None = None
        self.hits = 1
        self.strong_share = float(cluster.strong > 0)
        self.misses = 0
        self.confirmed_since: Moment | None = (
            None  # when its first journey began, once it has made one
        )
        self.idle = 0  # frames since its last waypoint

    @property
    def is_moving(self) -> bool:
        return len(self.waypoints) > 1 and self.idle <= _MAX_IDLE

    @property
    def is_strong(self) -> bool:
        return self.strong_share >= 0.5

    @property
    def has_travelled(self) -> bool:
        """Ripples and creeping light travel too, but they only just exceed their limits."""
        return self.confirmed_since is not None and self.is_strong

    @property
    def has_just_travelled(self) -> bool:
        """Tell whether it has now gone on for so long that it is no ripple."""
        return self.has_travelled and len(self.waypoints) == _WAYPOINTS - 1 and not self.idle

    def restart(self, moment: Moment) -> None:
        """Forget the way so far, so that only a new journey counts."""
        self.waypoints.clear()
        self.waypoints.append(Waypoint(self.cluster, moment))
        self.born = moment
        self.confirmed_since = None

    def gap_to(self, cluster: Cluster, motion: MotionModel) -> float:
        """Return a cluster's distance from where the track should be, or inf if it cannot be it."""
        own = self.cluster
        if not own.size / _MAX_GROWTH <= cluster.size <= own.size * _MAX_GROWTH:
            return math.inf
        frames = 1 + self.misses
        down, across = self.velocity or (0, 0)
        gap = math.hypot(own.y + down * frames - cluster.y, own.x + across * frames - cluster.x)
        swerve = motion.first_step if self.velocity is None else math.hypot(down, across) / 2
        return gap if gap <= motion.jitter + swerve + math.sqrt(own.size) / 2 else math.inf

    def extend(self, cluster: Cluster, moment: Moment, motion: MotionModel) -> None:
        frames = 1 + self.misses
        down, across = (cluster.y - self.cluster.y) / frames, (cluster.x - self.cluster.x) / frames
        before = self.velocity or (down, across)
        self.velocity = (before[0] + down) / 2, (before[1] + across) / 2
        self.cluster = cluster
        self.hits += 1
        self.misses = 0
        self.idle += frames
        self.strong_share += ((cluster.strong > 0) - self.strong_share) / min(
            self.hits, _STRONG_FRAMES
        )
        if _MAX_GROWTH * cluster.size < max(one.cluster.size for one in self.waypoints):
            self.restart(moment)  # What an object leaves behind is not the object.
        leg = max(
            motion.jitter, motion.travel_in_widths * math.sqrt(cluster.size) / (_MIN_LEGS + 1)
        )
        if _distance(cluster, self.waypoints[-1].cluster) >= leg:
            self.waypoints.append(Waypoint(cluster, moment))
            self.idle = 0
        if self.confirmed_since is None and self.hits >= motion.min_frames:
            self.confirmed_since = self._start_of_journey(motion, moment)

    def _start_of_journey(self, motion: MotionModel, now: Moment) -> Moment | None:
        """Look back along the path for a stretch that is long and nearly straight."""
        needed = max(motion.min_travel, motion.travel_in_widths * math.sqrt(self.cluster.size))
        length = 0.0
        later = end = self.waypoints[-1].cluster
        weakest = strongest = end.contrast
        for legs, (earlier, moment) in enumerate(reversed(self.waypoints)):
            length += _distance(earlier, later)
            later = earlier
            weakest = min(weakest, earlier.contrast)
            strongest = max(strongest, earlier.contrast)
            if strongest > motion.max_swell * weakest:
                break
            straight = legs >= _MIN_LEGS and _distance(earlier, end) >= _STRAIGHT * length
            slow = now.frame - moment.frame > motion.brisk_frames
            if straight and travel(earlier.box, self.cluster.box) >= needed * (2 if slow else 1):
                return self.born if len(self.waypoints) < _WAYPOINTS else moment
        return None


class Tracks:
    def __init__(self, motion: MotionModel) -> None:
        self.motion = motion
        self.live: list[Track] = []

    def follow(self, clusters: list[Cluster], moment: Moment) -> list[Track]:
        """Take a frame's clusters, and return their tracks in the same order."""
        gaps = sorted(
            (gap, index, number)
            for number, track in enumerate(self.live)
            for index, cluster in enumerate(clusters)
            if (gap := track.gap_to(cluster, self.motion)) < math.inf
        )
        linked: dict[int, Track] = {}
        missed = dict(enumerate(self.live))
        for _, index, number in gaps:
            if index not in linked and number in missed:
                linked[index] = missed.pop(number)
                linked[index].extend(clusters[index], moment, self.motion)
        seen = [linked.get(index) or Track(one, moment) for index, one in enumerate(clusters)]
        for track in missed.values():
            track.misses += 1
        # A cluster that was seen once is no reason to wait.
        waiting = [t for t in missed.values() if t.misses <= min(t.hits - 1, _MAX_MISSES)]
        self.live = seen + waiting
        return seen
