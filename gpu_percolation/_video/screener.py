"""`Screener`: screening for callers who own the loop."""

import itertools
from collections.abc import Iterable
from typing import Any

from .._detector import Detector
from .._labelling import backends
from .._support import archive, checks
from . import sources
from .camera import Camera, host_copy
from .fixed import FixedDetector
from .frames import Frame, Judge, ScreenedFrame, rows_of
from .settings import Settings

_MAX_REFERENCE_FRAMES = 100


class Screener:
    """Judges one fixed camera's frames as you push them. Keep one for each camera.

    It gives the rows that `screen` gives for an iterator of the same frames. One screener must not
    be pushed to by two threads at once.

    Parameters
    ----------
    alpha, min_size, min_contrast, exclude, regions, empty, detector, absorb_after, pictures,
    connectivity, backend, cache
        As in `screen`.
    fps : float
        The frame rate, for frames that are pushed without a time.

    Examples
    --------
    >>> screener = Screener(fps=10)
    >>> frame = np.zeros((60, 80), np.uint8)
    >>> for _ in range(30):
    ...     row = screener.push(frame)
    >>> frame[10:30, 20:50] = 200
    >>> row = screener.push(frame)
    >>> row.detected, row.time, row.box
    (True, 3.0, (10, 20, 30, 50))
    """

    def __init__(
        self,
        *,
        alpha: float = 0.001,
        min_size: int | None = None,
        min_contrast: float | None = None,
        exclude: Any = None,
        regions: Iterable[tuple[int, int, int, int]] = (),
        empty: Any = None,
        detector: Detector | archive.PathLike | None = None,
        absorb_after: float = 60.0,
        fps: float = sources.DEFAULT_FPS,
        pictures: bool = False,
        connectivity: int = 4,
        backend: str = "auto",
        cache: archive.PathLike | None = None,
    ) -> None:
        self._fps = checks.positive_number(fps, "fps")
        self._pictures = pictures
        self._settings = Settings(
            alpha=checks.probability(alpha, "alpha"),
            min_size=checks.optional(checks.whole_number, min_size, "min_size"),
            min_contrast=checks.optional(checks.positive_number, min_contrast, "min_contrast"),
            exclude=exclude,
            regions=list(regions),
            absorb_after=checks.seconds(absorb_after, "absorb_after"),
            connectivity=checks.connectivity(connectivity),
            backend=backends.check_usable(backend),
            cache=cache,
        )
        own_settings = (min_size, min_contrast, exclude, empty, self._settings.regions or None)
        self._judge: Judge
        if detector is None:
            reference = [] if empty is None else _reference(empty)
            self._judge = Camera(self._settings, reference, pictures, hindsight=False)
        elif any(option is not None for option in own_settings):
            raise ValueError(
                "a detector has its own settings; leave out min_size, min_contrast, exclude, "
                "regions and empty"
            )
        elif isinstance(detector, Detector):
            self._judge = FixedDetector(detector, pictures)
        else:
            loaded = Detector.load(detector, backend=backend, cache=cache)
            self._judge = FixedDetector(loaded, pictures)
        self._pushed = 0

    def push(self, frame: Any, time: float | None = None) -> ScreenedFrame:
        """Judge the next frame, and return its row. Its memory is then free for reuse.

        Parameters
        ----------
        frame : (H, W) or (H, W, 3) array, on the host or a GPU
        time : float, optional
            In seconds, on any clock. The default is the frame's number over `fps`.

        Returns
        -------
        ScreenedFrame

        Examples
        --------
        >>> Screener().push(np.zeros((60, 80)), time=12.5).warm_up
        True
        """
        number = self._pushed
        time = number / self._fps if time is None else checks.finite_number(time, "time")
        picture = sources.picture_of(frame, number, keep_colour=self._pictures)
        judged = self._judge.judge(Frame(picture.pixels, number, time, colour=picture.colour))
        self._pushed += 1
        return rows_of(judged)[0]


def _reference(empty: Any) -> list[Any]:
    frames = sources.open_source(empty, sources.Reading(reconnect=0)).frames
    frames = (item for item in frames if isinstance(item, Frame))
    reference = [host_copy(one.pixels) for one in itertools.islice(frames, _MAX_REFERENCE_FRAMES)]
    if not reference:
        raise ValueError("empty has no frames; pass some footage of the empty scene")
    if len({(one.shape, one.dtype) for one in reference}) > 1:
        raise ValueError("empty has frames of several shapes or dtypes; pass only one camera's")
    return reference
