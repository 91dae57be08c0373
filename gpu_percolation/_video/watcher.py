"""Take each frame of one scene through the stages.

    frame → lighting → compare with the background → clusters → tracks → verdict → learn

The stages first measure, beside the frame. Their small results come to the host together, so a
device is waited for once. What a frame teaches is learnt when the next one arrives, from a copy.
"""

from typing import NamedTuple

import numpy as np

from .._labelling.engine import Engine
from .._runtime.batch import Batch
from .._support.arrays import Array, copy_into, device_of, to_host, to_host_together, wait_for
from .frames import ALPHA, SIZE_FLOOR, Moment, Verdict
from .settings import Settings
from .stages.background import Background
from .stages.clusters import Cluster, largest_clusters, read_clusters
from .stages.comparing import CHANGED
from .stages.faint import FaintObjects
from .stages.gaps import Gaps
from .stages.learning import cell_boxes
from .stages.lighting import Light, Lighting
from .stages.objects import Objects
from .stages.scene import UNWATCHED
from .stages.stationary import StationaryTest
from .stages.stillness import Stillness, relit
from .stages.tracks import Found
from .stages.view import View
from .stages.warm_up import Start

# Stationary noise needs no quick background. A slow one is less noisy, and can skip frames.
_RATE, _STATIONARY_RATE = 0.12, 0.05


class _Measured(NamedTuple):
    light: Light
    clusters: list[Cluster]
    peaks: Array
    residual: list[Array]


class Findings(NamedTuple):
    """A frame's objects by how they were found, from the plainest to the faintest."""

    plain: list[Found]
    faint: list[Found]
    in_noise: list[Found]


class Watcher:
    """One scene at one resolution. `frame` is its own buffer, where the stages are to run."""

    def __init__(self, start: Start, frame: Array, engine: Engine, settings: Settings) -> None:
        self.frame = frame
        self.engine = engine
        watched = int(np.count_nonzero(start.model.sigma < UNWATCHED))
        self.lighting = Lighting(start.points, start.scale, frame, engine)
        self.background = Background(start.model, start.scale, frame, engine)
        self.objects = Objects(frame.shape, watched, settings.min_size)
        self.faint = FaintObjects(self.background, engine, settings)
        self.stationary = StationaryTest(start, frame, engine, settings)
        self.stillness = Stillness(settings.absorb_after)
        self.view = View(watched)
        self.gaps = Gaps(start, frame)
        self.findings = Findings([], [], [])
        self.large_before = 0  # clusters in the last frame
        self.update: tuple[float, Array] | None = None  # the last frame's rate and boxes
        self.departed: Array | None = None  # where the last frame showed that a visitor had left

    @property
    def lost(self) -> bool:
        """Tell whether the scene has changed for good, and must be learnt anew."""
        return self.view.lost or self.gaps.have_filled or self.stationary.has_lasted

    def _measure(self, pixels: Array) -> _Measured:
        frame, background = self.frame, self.background
        if self.update:
            background.learn(frame, self.lighting.last, *self.update)
        copy_into(frame, pixels)
        light = self.lighting.measure(frame, background.model, flat=self.stationary.active)
        residual = self.stationary.request()
        background.compare(frame, light, residual)
        find_clusters = largest_clusters.on(self.engine.backend_for(frame))
        light, clusters, peaks, *rest = to_host_together(
            light,
            find_clusters(background.compared.change_mask, CHANGED, self.engine.connectivity),
            self.faint.measure(),
            *self.stationary.measure(residual),
        )
        return _Measured(self.lighting.read(light), read_clusters(clusters), peaks, rest)

    def _look(self, measured: _Measured, time: float) -> _Measured:
        """Look at the whole view. If its light has just changed, absorb that and measure again."""
        light = measured.light
        large = self.objects.large(measured.clusters)
        self.view.look(self.frame, self.background.model.background, light, large, time)
        if not self.view.relit:
            return measured
        self.background.absorb(self.frame, light, relit(self.frame, self.background, light))
        self.update = None
        return self._measure(self.frame)

    def _review(self, measured: _Measured, time: float) -> None:
        light = measured.light
        large = self.objects.large(measured.clusters)
        self.departed = None
        if len(large) < self.large_before:
            self.stillness.hurry()
        self.large_before = len(large)
        if not large:
            self.stillness.forget()
        elif not light.strange:
            absorbed = self.stillness.review(
                self.frame, self.background, light, self.objects.visit(), time
            )
            if absorbed:
                self.background.absorb(self.frame, light, absorbed.pixels)
                wait_for(self.frame)  # The next frame may come on another stream.
                if self.objects.visited and absorbed.ghosts.any():
                    self.departed = absorbed.ghosts

    def _verdict(self, size: int, promise: str) -> Verdict:
        """`size` is that of the largest cluster, for a frame without objects."""
        plainest = next(filter(None, self.findings), None)
        if plainest is None:
            return Verdict(False, size, promise)
        cluster, since = max(plainest, key=lambda one: one.cluster.size)
        return Verdict(True, cluster.size, promise, cluster.box, since)

    def _judge(self, measured: _Measured, moment: Moment, warming_up: bool) -> Verdict:
        plain = self.objects.follow(measured.clusters, moment)
        faint = self.faint.follow(measured.peaks, plain, measured.clusters, moment)
        self.findings = Findings(plain, faint, in_noise=[])
        size = measured.clusters[0].size if measured.clusters else 0
        covered = bool(plain or faint)
        if warming_up:
            self.stationary.rehearse(measured.residual, measured.light, covered)
            return self._verdict(size, promise="")
        self._review(measured, moment.time)
        judged = self.stationary.judge(measured.residual, measured.light, covered, moment.time)
        if judged:
            detected, size = judged
            self.findings.in_noise.extend([Found(self.stationary.cluster())] if detected else [])
        return self._verdict(size, ALPHA if self.stationary.active else SIZE_FLOOR)

    def judge(self, pixels: Array, moment: Moment, warming_up: bool = False) -> Verdict:
        """Judge a frame. One that is `warming_up` is already part of the background."""
        with device_of(self.frame):
            measured = self._measure(pixels)
            if not warming_up:
                measured = self._look(measured, moment.time)
                self.gaps.look(self.frame)
            verdict = self._judge(measured, moment, warming_up)
        rate = _STATIONARY_RATE if self.stationary.active else _RATE
        boxes = cell_boxes(self.objects.boxes(), self.frame.shape)
        skipped = self.stationary.active and self.update is not None
        teaches = not (skipped or measured.light.strange or self.findings.in_noise)
        self.update = (0 if warming_up else rate, boxes) if teaches else None
        return verdict

    def _plain_pixels(self) -> Array:
        changed = Batch(self.background.compared.change_mask[None], CHANGED)
        labels = to_host(self.engine.label(changed)[0])
        sizes = np.bincount(labels.ravel())
        kept = sizes >= self.objects.floor
        for cluster, _ in self.findings.plain:
            top, left, bottom, right = cluster.box
            near = labels[top:bottom, left:right]
            kept[near[sizes[near] == cluster.size]] = True
        kept[0] = False
        return kept[labels]

    def found_pixels(self) -> Array:
        """Return a host mask of what the last verdict rested on. A faint object fills its box."""
        with device_of(self.frame):
            if self.findings.in_noise:
                return self.stationary.pixels_of(self.findings.in_noise[0].cluster)
            mask = self._plain_pixels() if self.findings.plain else np.zeros(self.frame.shape, bool)
        for cluster, _ in self.findings.faint:
            top, left, bottom, right = cluster.box
            mask[top:bottom, left:right] = True
        return mask
