"""Judge a fixed camera's frames against a background that keeps learning."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _backends
from .._backends import Batch
from .._backends.protocol import Exposure, Lesson, Scene
from .._clusters.engine import Engine
from .._support import archive
from .._support.arrays import Array, beside, namespace, to_host, wait_for
from . import lighting, review, warm_up
from .frames import ALPHA, SIZE_FLOOR, Frame
from .stationary import FaintTest

_SAMPLE = 4096
_SPREADS = 4.0  # A pixel has changed beyond this many of its spreads …
_CONTRAST_OF_SCENE, _CONTRAST_OF_WHITE = 1 / 16, 1 / 24  # … and beyond what codecs do to it,
_PER_EDGE = 0.5  # plus what a shift of one pixel would do,
_PER_CHANGE = 0.25  # plus this share of a change of exposure, which is never quite linear.
_FLOOR_SHARE, _LEAST_FLOOR = 0.001, 24  # The size floor, as a share of the frame and in pixels.
_RESAMPLE_EVERY = 8
_ROW_STEP = 4  # Each frame teaches every fourth row.
_RATE, _STATIONARY_RATE = 0.12, 0.03
_REVIEW_SECONDS, _NEW_SCENE_SECONDS = 0.5, 1.0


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


def sample_points(shape: tuple[int, ...], exclude: Array | None) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    usable = math.prod(shape) if exclude is None else np.flatnonzero(~exclude)
    y, x = np.divmod(np.sort(rng.choice(usable, _SAMPLE)), shape[1])
    return y, x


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
        self.engine, self.backend, self.settings = engine, _backends.load(engine.name), settings
        self.shape = height, width = frames[0].shape
        y, x = sample_points(self.shape, exclude)
        scene = warm_up.first_scene(frames, (y, x))
        known = scene.background[y, x]
        span = float(np.ptp(np.quantile(known, [0.01, 0.99])))
        self.step = 0.0 if frames[0].dtype.kind == "f" else 1.0  # of the pixels' quantisation
        self.contrast = max(
            _CONTRAST_OF_SCENE * span,
            _CONTRAST_OF_WHITE * white,
            1e-3 * abs(known).max(),
            self.step,
        )
        self.least_spread = max(0.3 * self.step, 1e-4 * self.contrast, 1e-30)
        np.maximum(scene.spread, self.least_spread, out=scene.spread)
        self.scene = Scene(beside(scene.background, like), beside(scene.spread, like))
        around = [(y, x), (y, x - 1), (y, x + 1), (y - 1, x), (y + 1, x)]
        points = [np.ravel_multi_index(point, self.shape, mode="wrap") for point in around]
        self.points = beside(np.array(points), like)
        self.exclude = None if exclude is None else beside(exclude, like)[None]
        self.changed = namespace(like).empty(self.shape, bool)
        self.floor = settings.min_size or max(_LEAST_FLOOR, round(_FLOOR_SHARE * height * width))
        self.faint = FaintTest(
            like, exclude, settings.alpha, settings.min_size, engine, settings.cache
        )
        self.gain, self.count, self.last_values = 1.0, 0, known
        self.review: review.Review | None = None
        self.strange_since: float | None = None
        self.lost = False  # The scene has changed for good, and must be learnt anew.
        self.by_floor = False

    def _sampled(self, image: Array, rows: int | slice = 0) -> Array:
        return to_host(image.reshape(-1)[self.points[rows]]).astype(np.float64)

    def _resample(self) -> None:
        """Refresh what changes slowly: the sample's neighbours and spreads."""
        self.neighbours = self._sampled(self.scene.background, slice(1, None)).mean(axis=0)
        spreads = self._sampled(self.scene.spread)
        self.known = spreads < warm_up.NO_LIMIT / 2
        lowest, self.usual = np.quantile(spreads, [0.02, 0.5])
        # Saturated or frozen parts have no noise, so the residual would not be alike everywhere.
        self.noisy_everywhere = lowest > max(0.1 * self.usual, 1.5 * self.least_spread)

    def _movement(self, values: Array) -> float:
        return lighting.robust_sigma(np.nan_to_num(values - self.last_values))

    def _is_strange(self, values: Array, seen: Array, scatter: float, time: float) -> bool:
        """Tell whether most of the view has become something else, and note if it stays so."""
        strange = scatter > max(3 * self.usual, 0.5 * self.contrast)
        strange = strange and scatter > 0.4 * lighting.robust_sigma(seen)
        if not strange:
            self.strange_since = None
        elif self.strange_since is None or self._movement(values) > scatter / 2:
            self.strange_since = time
        else:
            self.lost = time - self.strange_since >= _NEW_SCENE_SECONDS
        self.last_values = values
        return bool(strange)

    def _exposure(self, pixels: Array, time: float) -> Exposure:
        if self.count % _RESAMPLE_EVERY == 1:
            self._resample()
        values = self._sampled(pixels)
        good = np.isfinite(values) & self.known
        unchanged = Exposure(1, 0, 0, 0, _SPREADS, self.contrast, _PER_EDGE, 0, self.step)
        if not good.any():
            return unchanged
        seen, base = values[good], self._sampled(self.scene.background)[good]
        light = lighting.fit(seen, base, self.neighbours[good], self.gain)
        self.faint.note(light.significance, self.noisy_everywhere)
        if self._is_strange(values, seen, light.scatter, time):
            return unchanged
        self.gain, offset = light.gain, light.offset
        if self.faint.active:  # A gain that is only noise would print the scene on the residual.
            self.gain, offset = 1.0, offset + (light.gain - 1) * float(base.mean())
        spreads = _SPREADS * min(max(1, light.scatter / self.usual), 2)
        least, per_edge = max(self.contrast, _SPREADS * light.scatter), _PER_EDGE * abs(self.gain)
        lit = (self.gain, offset, seen.min(), seen.max())
        return Exposure(*lit, spreads, least, per_edge, _PER_CHANGE, self.step)

    def _review(self, pixels: Array, exposure: Exposure, time: float) -> None:
        if self.review and 0 <= time - self.review.time < _REVIEW_SECONDS:
            return
        step = review.step_for(self.shape)
        frame, background, changed = (
            to_host(image[::step, ::step])
            for image in (pixels, self.scene.background, self.changed)
        )
        frame = frame.astype(np.float32)
        if self.review is None:
            self.review = review.Review(frame, time)
            return
        expected, limit = (
            background * exposure.gain + exposure.offset,
            1.5 * exposure.least_contrast,
        )
        absorbed = self.review.absorbed(
            frame, expected, changed, limit, time, self.settings.absorb_after
        )
        if absorbed.any() and exposure.gain > 0.1:
            where = absorbed.repeat(step, axis=0).repeat(step, axis=1)[
                : self.shape[0], : self.shape[1]
            ]
            xp, values = (
                namespace(pixels),
                (pixels.astype(np.float32) - exposure.offset) / exposure.gain,
            )
            xp.copyto(
                self.scene.background,
                values.astype(np.float32),
                where=beside(where, pixels) & xp.isfinite(values),
            )

    def judge(self, frame: Frame) -> Verdict:
        pixels, self.count = frame.pixels, self.count + 1
        exposure = self._exposure(pixels, frame.time)
        salt = self.count * 0x632BE5AB % 2**32
        self.backend.compare(
            pixels, self.scene, exposure, salt, self.changed, self.faint.wanted_residual()
        )
        size = int(self.engine.largest(Batch(self.changed[None], 1, self.exclude))[0])
        self.by_floor = size >= self.floor
        judged = None if self.by_floor else self.faint.judge()
        verdict = Verdict(
            *judged or (self.by_floor, size), ALPHA if self.faint.active else SIZE_FLOOR
        )
        rate = _STATIONARY_RATE if self.faint.active else _RATE
        rows = (self.count % _ROW_STEP, _ROW_STEP)
        if not verdict.detected:
            self.review = None
            self.backend.learn(
                pixels, self.scene, exposure, Lesson(*rows, rate, rate, 1e6, self.least_spread)
            )
        elif self.by_floor and self.strange_since is None:
            # Beside an object the scene still drifts, so pixels that clearly show it keep learning.
            self.backend.learn(
                pixels, self.scene, exposure, Lesson(*rows, rate / 2, 0, 0.5, self.least_spread)
            )
            self._review(pixels, exposure, frame.time)
        else:
            self.lost |= self.faint.has_lasted(frame.time, self.settings.absorb_after)
        if not verdict.detected or self.by_floor:
            self.faint.since = None
        wait_for(pixels)  # Learning reads the frame, whose buffer the source may now refill.
        return verdict

    def found(self) -> Array:
        """Return a host mask of what the last frame's verdict rested on."""
        if not self.by_floor:
            return self.faint.found()
        changed = Batch(self.changed[None], 1, self.exclude)
        return to_host(self.engine.in_large_clusters(changed, self.floor))
