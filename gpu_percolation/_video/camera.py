"""One camera's frames: warm up, watch, and start again when the scene or the resolution changes."""

import importlib
from typing import Any

import numpy as np

from .._labelling.engine import Engine
from .._support.arrays import Array, device_of, to_host
from .frames import UNJUDGED, Frame, Judged, Verdict
from .settings import Settings
from .stages import warm_up
from .stages.view import SETTLING_SECONDS
from .watcher import Watcher

_MIN_FRAMES = 15  # In fewer, a visitor need not move far enough to show the ground behind it.


def _kernel_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    native = dtype.newbyteorder("=")
    return native if native.char in "BH" else np.dtype(np.float32)


def host_copy(pixels: Array) -> Array:
    """Return a frame as the stages take it, in memory that its source will not write to again."""
    return np.array(to_host(pixels), _kernel_dtype(pixels.dtype), order="C")


class Camera:
    """Judges frames in order.

    Parameters
    ----------
    reference : list of host frames
        Empty footage, which takes the place of the first warm-up.
    hindsight : bool
        Hold back the frames of a warm-up, and give their verdicts once the background is known.
    """

    def __init__(
        self, settings: Settings, reference: list[Array], pictures: bool, hindsight: bool
    ) -> None:
        self.settings = settings
        self.reference = reference
        self.pictures = pictures
        self.hindsight = hindsight
        self.first_shape: tuple[int, int] | None = None
        self.like: tuple[Any, ...] | None = None  # the frames' shape and dtype
        self.engine = Engine("cpu", settings.connectivity)
        self.buffer: Array | None = None
        self.exclude: Array | None = None
        self.gathered: list[Frame] = []
        self.switched_at: float | None = None
        self.start: warm_up.Start | None = (
            None  # If it is set beforehand, the first warm-up takes it.
        )
        self.watcher: Watcher | None = None
        self.taken = 0  # frames
        self.scenes = 0
        self.has_judged = False

    def _excluded(self, shape: tuple[int, int]) -> Array | None:
        """After a change of resolution, the mask covers the same part of the view."""
        self.first_shape = self.first_shape or shape
        mask = self.settings.excluded(self.first_shape)
        if mask is None:
            return None
        rows, columns = (np.arange(n) * old // n for n, old in zip(shape, mask.shape, strict=True))
        mask = mask[np.ix_(rows, columns)]
        return None if mask.all() else mask

    def _take_format(self, pixels: Array) -> None:
        dtype = _kernel_dtype(pixels.dtype)
        if any((one.shape, one.dtype) != (pixels.shape, dtype) for one in self.reference):
            raise ValueError(
                f"the reference's frames differ from the source's {pixels.shape} {dtype}; "
                "record it with the same camera settings"
            )
        self.exclude = self._excluded(pixels.shape)
        self.engine = Engine.choose(self.settings.backend, pixels, self.settings.connectivity)
        xp = importlib.import_module("cupy" if self.engine.name == "cuda" else "numpy")
        with device_of(pixels):
            self.buffer = xp.empty(pixels.shape, dtype)
        self.like = pixels.shape, pixels.dtype
        self.watcher = None
        self.switched_at = None

    def _begin(self, gathered: list[Frame], envelope: Array | None = None) -> Watcher:
        assert self.like
        if self.start is None or self.scenes:
            self.start = warm_up.start_from(
                gathered,
                self.like[1],
                self.exclude,
                self.settings.min_contrast,
                self.engine.on_host(),
            )
        if envelope is not None:
            np.maximum(self.start.model.envelope, envelope, out=self.start.model.envelope)
        self.scenes += 1
        with device_of(self.buffer):
            self.watcher = Watcher(self.start, self.buffer, self.engine, self.settings)
        return self.watcher

    def _verdict(self, watcher: Watcher, frame: Frame, warming_up: bool) -> Verdict:
        verdict = watcher.judge(frame.pixels, frame.moment, warming_up)
        if self.pictures and verdict.detected and (self.hindsight or not warming_up):
            return verdict._replace(found=watcher.found_pixels())
        return verdict

    def _end_warm_up(self) -> list[Judged]:
        """Start watching with the frames that there are, and return those that were held back."""
        frames, self.gathered = self.gathered, []
        if not frames or self.switched_at is not None:  # Those have had their rows.
            return []
        watcher = self._begin(frames)
        # Live sources are taken through them too, so that all go on from the same state.
        judged = [Judged(frame, self._verdict(watcher, frame, warming_up=True)) for frame in frames]
        return judged if self.hindsight else []

    def _warm_up(self, frame: Frame) -> list[Judged]:
        self.gathered.append(frame._replace(pixels=host_copy(frame.pixels)))
        held = self._end_warm_up() if len(self.gathered) == warm_up.FRAMES else []
        return held if self.hindsight else [Judged(frame, UNJUDGED)]

    def _is_settling(self, frame: Frame) -> bool:
        """After a switch of light, let the exposure settle, and gather frames for as long again."""
        assert self.watcher and self.switched_at is not None
        elapsed = frame.time - self.switched_at
        if 0 <= elapsed < 2 * SETTLING_SECONDS or not self.gathered:
            if elapsed < SETTLING_SECONDS or len(self.gathered) == warm_up.FRAMES:
                del self.gathered[:1]
            self.gathered.append(frame._replace(pixels=host_copy(frame.pixels)))
            return True
        # The same leaves and waves are there in the new light.
        envelope = to_host(self.watcher.background.model.envelope)
        self._begin(self.gathered, envelope)
        self.gathered = []
        self.switched_at = None
        return False

    def judge(self, frame: Frame) -> list[Judged]:
        """Return the frame with its verdict. With hindsight, those of a warm-up come later."""
        self.taken += 1
        judged = []
        if self.like != (frame.pixels.shape, frame.pixels.dtype):
            judged = self._end_warm_up()
            self._take_format(frame.pixels)
        if self.reference:
            reference = [Frame(pixels, frame.number, frame.time) for pixels in self.reference]
            watcher = self._begin(reference)
            for one in reference[-warm_up.FRAMES :]:
                watcher.judge(one.pixels, one.moment, warming_up=True)
            self.reference = []
        if self.switched_at is not None and self._is_settling(frame):
            return [Judged(frame, UNJUDGED)]
        if self.watcher is None or self.watcher.lost:
            self.watcher = None
            return judged + self._warm_up(frame)
        verdict = self._verdict(self.watcher, frame, warming_up=False)
        self.has_judged = True
        if self.watcher.view.switched:
            self.switched_at = frame.time
            self._is_settling(frame)
        unjudged = self.watcher.view.switched or self.watcher.view.blinded
        return [Judged(frame, UNJUDGED if unjudged else verdict)]

    def finish(self) -> list[Judged]:
        return self._end_warm_up() if self.hindsight else []

    def misfits(self) -> list[str]:
        if self.has_judged or not self.taken:
            return []
        if not self.hindsight:
            return [
                f"the source ended within its {warm_up.FRAMES} frames of warm-up, so none was "
                "judged; pass it as a file or an array, or give empty footage as empty (--empty)"
            ]
        too_short = (
            f"the footage is too short to tell a visitor from the background ({self.taken} of at "
            f"least {_MIN_FRAMES} frames), so objects may be missed; give empty footage as empty "
            "(--empty)"
        )
        return [too_short] if self.taken < _MIN_FRAMES else []
