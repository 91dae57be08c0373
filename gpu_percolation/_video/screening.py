"""`screen`: from a source to a verdict on every frame."""

import contextlib
import importlib
import itertools
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np

from .. import _backends
from .._clusters.engine import Engine
from .._detection import Detector
from .._support import archive, checks, progress
from .._support.arrays import Array, device_of, namespace, on_device, to_host
from . import sources
from .frames import ALPHA, Frame, ScreenedFrame, VideoError
from .stages import warm_up
from .watcher import Settings, Verdict, Watcher

_MOST_REFERENCE_FRAMES = 100


def _exclusion(shape: tuple[int, int], exclude: Any, regions: list[Any]) -> Array | None:
    mask = checks.fixed_mask(exclude, shape)
    if regions:
        outside = np.ones(shape, bool)
        for region in regions:
            if np.shape(region) != (4,):
                raise ValueError(f"each region must be (top, left, bottom, right), not {region!r}")
            top, left, bottom, right = (
                checks.whole_number(n, "a region's edge", 0) for n in region
            )
            if not (top < bottom <= shape[0] and left < right <= shape[1]):
                raise ValueError(
                    f"region {tuple(region)} must be (top, left, bottom, right) within the frame's "
                    f"{shape[0]} rows and {shape[1]} columns"
                )
            outside[top:bottom, left:right] = False
        mask = outside if mask is None else outside | mask
    if mask is not None and mask.all():
        raise ValueError("exclude and regions leave no pixel; exclude is true where to ignore")
    return mask


def _for_kernels(pixels: Array) -> Array:
    dtype = pixels.dtype.newbyteorder("=")
    plain = namespace(pixels).ascontiguousarray(pixels, dtype if dtype.char in "BH" else np.float32)
    return plain if on_device(plain) or plain.flags.writeable else plain.copy()


class _Learner:
    """Warms up, watches, and starts again when the scene or the resolution changes."""

    def __init__(
        self, settings: Settings, exclude: Any, regions: list[Any], reference: list[Array]
    ) -> None:
        self.settings, self.exclude, self.regions = settings, exclude, regions
        self.gathered, self.has_reference = reference, bool(reference)
        self.kind: tuple[Any, ...] | None = None
        self.first_mask: Array | None = None
        self.watcher: Watcher | None = None

    def _mask(self, shape: tuple[int, int]) -> Array | None:
        """After a change of resolution, the mask covers the same part of the view."""
        if self.first_mask is None:
            return None
        rows, columns = (
            np.arange(new) * old // new
            for new, old in zip(shape, self.first_mask.shape, strict=True)
        )
        return self.first_mask[np.ix_(rows, columns)]

    def _start(self, pixels: Array) -> None:
        if self.kind is None:
            self.first_mask = _exclusion(pixels.shape, self.exclude, self.regions)
            if any((one.shape, one.dtype) != (pixels.shape, pixels.dtype) for one in self.gathered):
                raise ValueError(
                    f"the reference's frames differ from the source's {pixels.shape} "
                    f"{pixels.dtype}; "
                    "record it with the same camera settings"
                )
        else:
            self.gathered, self.has_reference, self.watcher = [], False, None
        self.kind = (pixels.shape, pixels.dtype)

    def judge(self, frame: Frame) -> Verdict | None:
        pixels = _for_kernels(frame.pixels)
        if self.kind != (pixels.shape, pixels.dtype) or (self.watcher and self.watcher.lost):
            self._start(pixels)
        if self.watcher is None and not self.has_reference and len(self.gathered) < warm_up.FRAMES:
            self.gathered.append(np.array(to_host(pixels)))
            return None
        engine = Engine.choose(self.settings.backend, pixels, self.settings.connectivity)
        pixels = (
            importlib.import_module("cupy").asarray(pixels)
            if engine.name == "cuda"
            else to_host(pixels)
        )
        if self.watcher is None:
            self.watcher = Watcher(
                self.gathered, frame.white, self._mask(pixels.shape), pixels, engine, self.settings
            )
            self.gathered = []
        return self.watcher.judge(frame._replace(pixels=pixels))

    def found(self, frame: Frame) -> Array:
        assert self.watcher
        return self.watcher.found()


class _Fixed:
    """Judges every frame with a detector that the caller calibrated."""

    def __init__(self, detector: Detector) -> None:
        self.detector = detector

    def judge(self, frame: Frame) -> Verdict | None:
        if frame.pixels.shape != self.detector.shape:
            raise VideoError(
                f"frame {frame.number} has shape {frame.pixels.shape}, but the detector was "
                f"calibrated for {self.detector.shape}; make one for this resolution"
            )
        # Checking the model on every frame would cost more than the test.
        result = (self.detector if frame.number % 250 == 0 else self.detector._unchecked()).detect(
            frame.pixels
        )
        return Verdict(bool(result.detected), int(result.size), ALPHA)

    def found(self, frame: Frame) -> Array:
        return to_host(self.detector._unchecked().label(frame.pixels)) > 0


def _rows(
    source: sources.Source, judge: _Learner | _Fixed, live: bool, pictures: bool
) -> Generator[ScreenedFrame, None, None]:
    expected = 0
    with (
        contextlib.closing(sources.read_ahead(source, live)) as frames,
        progress.bar("screening", source.total, "frames", beside_rows=True) as report,
    ):
        for frame in frames:
            with device_of(frame.pixels):
                verdict = judge.judge(frame)
                detected, size, promise = verdict or (False, 0, "")
                shown = (
                    (np.array(to_host(frame.pixels)), judge.found(frame))
                    if pictures and detected
                    else (None, None)
                )
            dropped, expected = frame.number - expected, frame.number + 1
            report(1 + dropped)
            yield ScreenedFrame(
                frame.number, frame.time, detected, size, verdict is None, promise, dropped, *shown
            )


def screen(
    source: Any,
    *,
    alpha: float = 0.001,
    min_size: int | None = None,
    exclude: Any = None,
    regions: Iterable[tuple[int, int, int, int]] = (),
    empty: Any = None,
    detector: Detector | archive.PathLike | None = None,
    absorb_after: float = 60.0,
    live: bool | None = None,
    fps: float = 25.0,
    timeout: float = 10.0,
    pictures: bool = False,
    connectivity: int = 4,
    backend: str = "auto",
    cache: archive.PathLike | None = None,
) -> Generator[ScreenedFrame, None, None]:
    """Yield a `ScreenedFrame` for each frame of a fixed camera, as it arrives.

    Parameters
    ----------
    source
        A video file, a stream's URL, a camera (its number, or "camera:NAME"), a folder, pattern or
        list of images, or any iterable of host or device arrays of shape (H, W) or (H, W, 3).
    alpha : float
        The false-alarm rate per frame, wherever the footage is stationary, independent noise.
    min_size : int, optional
        The least cluster to report. The default size floor is a thousandth of the frame.
    exclude : boolean (H, W) array, optional
        True pixels are ignored.
    regions : list of (top, left, bottom, right)
        Look only inside these.
    empty : a source, optional
        Empty footage of the same view, which takes the place of the warm-up.
    detector : Detector or a saved one's path, optional
        Judge each frame with this alone, and learn nothing.
    absorb_after : float
        Seconds after which a change that does not move at all becomes background.
    live : bool, optional
        Whether to drop frames when behind. The default is yes for cameras and streams.
    fps : float
        The frame rate of sources that have no timestamps.
    timeout : float
        Seconds to wait for a stream.
    pictures : bool
        Attach the frame, and a mask of what was found, to detected frames.
    connectivity, backend, cache
        As in `Detector`.

    Raises
    ------
    VideoError
        If the source cannot be opened; or, after its readable frames, if it is damaged or stalls.

    Examples
    --------
    >>> clip = np.zeros((40, 60, 80), np.uint8)
    >>> clip[38:, 10:30, 10:30] = 200
    >>> [row.frame for row in screen(clip) if row.detected]
    [38, 39]
    """
    fps, timeout = checks.positive_number(fps, "fps"), checks.positive_number(timeout, "timeout")
    regions = list(regions)
    settings = Settings(
        checks.probability(alpha, "alpha"),
        checks.optional(checks.whole_number, min_size, "min_size"),
        checks.seconds(absorb_after, "absorb_after"),
        checks.connectivity(connectivity),
        _backends.check_usable(backend),
        cache,
    )
    judge: _Learner | _Fixed
    if detector is None:
        reference = []
        if empty is not None:
            frames = itertools.islice(
                sources.open_source(empty, timeout, fps).frames, _MOST_REFERENCE_FRAMES
            )
            reference = [np.array(_for_kernels(to_host(frame.pixels))) for frame in frames]
            if not reference:
                raise ValueError("empty has no frames; pass some footage of the empty scene")
        judge = _Learner(settings, exclude, regions, reference)
    elif regions or any(option is not None for option in (min_size, exclude, empty)):
        raise ValueError(
            "a detector has its own settings; leave out min_size, exclude, regions and empty"
        )
    else:
        judge = _Fixed(
            detector
            if isinstance(detector, Detector)
            else Detector.load(detector, backend=backend, cache=cache)
        )
    opened = sources.open_source(source, timeout, fps)
    return _rows(opened, judge, opened.live if live is None else live, pictures)
