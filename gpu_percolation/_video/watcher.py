"""Judge a fixed camera's frames against a background that keeps learning."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends import Batch
from .._backends.protocol import Exposure
from .._clusters.engine import Engine
from .._support import archive
from .._support.arrays import Array, beside, to_host, wait_for
from .frames import ALPHA, SIZE_FLOOR, Frame
from .stages import lighting, warm_up
from .stages.background import Background
from .stages.sample import Sample, sample_points
from .stages.stationary import FaintTest
from .stages.stillness import Stillness
from .stages.view import View

_SPREADS = 4.0  # A pixel has changed beyond this many of its spreads and the least contrast,
_PER_EDGE = 0.5  # plus what a shift of one pixel would do,
_PER_CHANGE = 0.25  # plus this share of a change of exposure, which is never quite linear.
_FLOOR_SHARE, _LEAST_FLOOR = 0.001, 24  # The size floor, as a share of the frame and in pixels.
_RESAMPLE_EVERY = 8
_RATE, _STATIONARY_RATE = 0.12, 0.03


@dataclass(frozen=True)
class Settings:
    alpha: float
    min_size: int | None
    absorb_after: float
    connectivity: int
    backend: str
    cache: archive.PathLike | None


class Verdict(NamedTuple):
    detected: bool
    size: int
    promise: str


class Watcher:
    """One scene at one resolution. Frames must lie where `like` lies."""

    def __init__(
        self,
        frames: list[Array],
        white: float,
        exclude: Array | None,
        like: Array,
        engine: Engine,
        settings: Settings,
    ) -> None:
        self.engine = engine
        self.absorb_after = settings.absorb_after
        y, x = sample_points(like.shape, exclude)
        scene = warm_up.first_scene(frames, (y, x))
        known = scene.background[y, x]
        self.sample = Sample(y, x, like)
        self.background = Background(scene, known, white, like, engine)
        self.view = View(known, self.background.contrast)
        self.faint = FaintTest(
            like, exclude, settings.alpha, settings.min_size, engine, settings.cache
        )
        self.stillness = Stillness(settings.absorb_after)
        self.exclude = None if exclude is None else beside(exclude, like)[None]
        self.floor = settings.min_size or max(_LEAST_FLOOR, round(_FLOOR_SHARE * like.size))
        self.gain = 1.0
        self.by_floor = False

    @property
    def lost(self) -> bool:
        return self.view.lost

    def _exposure(self, pixels: Array, time: float) -> Exposure:
        sample, background = self.sample, self.background
        if background.frames % _RESAMPLE_EVERY == 0:
            sample.refresh(background.scene, background.least_spread)
        values = sample.of(pixels)
        good = np.isfinite(values) & sample.known
        contrast, step = background.contrast, background.step
        unchanged = Exposure(1, 0, 0, 0, _SPREADS, contrast, _PER_EDGE, 0, step)
        if not good.any():
            return unchanged
        seen, base = values[good], sample.of(background.scene.background)[good]
        light = lighting.fit(seen, base, sample.neighbours[good], self.gain)
        self.faint.note(light.significance, sample.noisy_everywhere)
        if self.view.is_strange(values, seen, light.scatter, sample.usual, time):
            return unchanged
        self.gain, offset = light.gain, light.offset
        if self.faint.active:  # A gain that is only noise would print the scene on the residual.
            self.gain, offset = 1.0, offset + (light.gain - 1) * float(base.mean())
        return Exposure(
            gain=self.gain,
            offset=offset,
            darkest=seen.min(),
            brightest=seen.max(),
            spreads=_SPREADS * min(max(1, light.scatter / sample.usual), 2),
            least_contrast=max(contrast, _SPREADS * light.scatter),
            per_edge=_PER_EDGE * abs(self.gain),
            per_change=_PER_CHANGE,
            dither=step,
        )

    def _changed(self) -> Batch:
        return Batch(self.background.changed[None], 1, self.exclude)

    def _verdict(self) -> Verdict:
        size = int(self.engine.largest(self._changed())[0])
        self.by_floor = size >= self.floor
        judged = None if self.by_floor else self.faint.judge()
        return Verdict(*judged or (self.by_floor, size), ALPHA if self.faint.active else SIZE_FLOOR)

    def _learn(self, frame: Frame, exposure: Exposure, detected: bool) -> None:
        rate = _STATIONARY_RATE if self.faint.active else _RATE
        if not detected:
            self.stillness.forget()
            self.background.learn(frame.pixels, exposure, rate, beside_object=False)
        elif self.by_floor and self.view.strange_since is None:
            self.background.learn(frame.pixels, exposure, rate, beside_object=True)
            self.stillness.absorb(frame.pixels, self.background, exposure, frame.time)
        else:
            self.view.lost |= self.faint.has_lasted(frame.time, self.absorb_after)
        if not detected or self.by_floor:
            self.faint.since = None

    def judge(self, frame: Frame) -> Verdict:
        exposure = self._exposure(frame.pixels, frame.time)
        self.background.compare(frame.pixels, exposure, self.faint.wanted_residual())
        verdict = self._verdict()
        self._learn(frame, exposure, verdict.detected)
        wait_for(frame.pixels)  # Learning reads the frame, whose buffer the source may now refill.
        return verdict

    def found(self) -> Array:
        """Return a host mask of what the last frame's verdict rested on."""
        if not self.by_floor:
            return self.faint.found()
        return to_host(self.engine.in_large_clusters(self._changed(), self.floor))
