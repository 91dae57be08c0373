"""Which clusters of changed pixels are objects, and what the background may learn around them."""

import math
from typing import NamedTuple

from ..frames import Box, Moment
from .clusters import MAX_CLUSTERS, Cluster
from .learning import COVERED, DYNAMIC, PASSED
from .scene import cell_side
from .tracks import Found, MotionModel, Track, Tracks, touch, travel

_FLOOR_SHARE = 0.001  # the size floor, as a share of the watched area
_MIN_FLOOR = 24  # pixels, for small frames
_MIN_TRACKED = 5  # pixels. Hot pixels and their compression make smaller clusters.
_JITTER = 2  # pixels
_CELLS_BEHIND = 2  # a track's start, where the envelope may have hidden it
_HOVER_SECONDS = 5.0  # A small object that has stopped for longer is learnt.
_SOLID = 4  # size floors. Leaves and waves seldom make so large a cluster, and never a strong one.
_FIRST_STEP = 0.04  # of the frame's diagonal: a thing that is faster is gone within a second


class Visit(NamedTuple):
    """What is known of how the present large clusters came about."""

    happened: bool  # Something moved, or came or went at once.
    arrived: list[Box]  # of those that have travelled to where they are


class Objects:
    """A cluster is an object if it meets the size floor, or if its track has travelled."""

    def __init__(self, shape: tuple[int, ...], watched: int, min_size: int | None) -> None:
        self.shape = shape
        self.floor = min_size or max(_MIN_FLOOR, round(_FLOOR_SHARE * watched))
        self.exact_floor = min_size is not None
        self.was_large = False
        self.visited = False  # whether what is large now came with more than a change of light
        self.least = min_size or _MIN_TRACKED
        motion = MotionModel(
            jitter=_JITTER,
            first_step=_FIRST_STEP * math.hypot(*shape),
            min_frames=6,
            min_travel=6,
            travel_in_widths=1,
        )
        self.tracks = Tracks(motion)
        self.seen: list[Track] = []

    def large(self, clusters: list[Cluster]) -> list[Cluster]:
        return [one for one in clusters if one.size >= self.floor]

    def _is_solid(self, cluster: Cluster) -> bool:
        return cluster.size >= _SOLID * self.floor and 2 * cluster.strong >= cluster.size

    def _is_visitor(self, track: Track) -> bool:
        cluster = track.cluster
        blatant = (
            cluster.size >= _SOLID * self.floor or 2 * cluster.strong >= cluster.size >= self.floor
        )
        sudden = track.hits == 1 and blatant
        moved = travel(track.waypoints[0].cluster.box, cluster.box) >= 2 * _JITTER
        return sudden or (moved and track.is_strong)

    def _is_object(self, track: Track) -> bool:
        cluster = track.cluster
        if cluster.size < self.floor:
            return track.has_travelled
        # What only just meets both the floor and the limits, in one frame, is a fluctuation.
        return (
            self.exact_floor
            or self.was_large
            or cluster.strong > 0
            or cluster.size >= 2 * self.floor
        )

    def follow(self, clusters: list[Cluster], moment: Moment) -> list[Found]:
        """Take a frame's largest clusters, and return the objects among them."""
        self.seen = self.tracks.follow([one for one in clusters if one.size >= self.least], moment)
        wholes = [one for one in clusters if one.size >= 2 * self.floor]
        for track in self.seen:
            if track.cluster.size < self.floor:
                box = track.cluster.box
                fragment = any(touch(box, one.box, math.isqrt(one.size) // 2) for one in wholes)
                shrunk = track.waypoints[0].cluster.size >= 2 * self.floor
                if (
                    fragment
                    or shrunk
                    or moment.time - track.waypoints[-1].moment.time > _HOVER_SECONDS
                ):
                    track.restart(moment)
        found = [
            Found(one.cluster, one.confirmed_since) for one in self.seen if self._is_object(one)
        ]
        self.was_large = bool(self.large(clusters))
        self.visited = self.was_large and (self.visited or any(map(self._is_visitor, self.seen)))
        return found

    def visit(self) -> Visit:
        return Visit(self.visited, [one.cluster.box for one in self.seen if one.has_travelled])

    def boxes(self) -> list[tuple[Box, int]]:
        """Return where the background must not learn freely, and the rule there."""
        if len(self.seen) == MAX_CLUSTERS and self.seen[-1].cluster.size >= self.floor:
            return [((0, 0, self.shape[0], self.shape[1]), COVERED)]  # There are more than those.
        boxes = []
        for track in self.tracks.live:
            if track.has_just_travelled:  # Or else each one that follows would be seen later.
                top, left, bottom, right = track.waypoints[0].cluster.box
                reach = _CELLS_BEHIND * cell_side(self.shape)
                boxes.append(((top - reach, left - reach, bottom + reach, right + reach), PASSED))
            if track.has_travelled or self._is_solid(track.cluster):
                boxes.append((track.cluster.box, COVERED))
            elif track.cluster.size >= self.floor or track.is_moving:
                boxes.append((track.cluster.box, DYNAMIC))
        return boxes
