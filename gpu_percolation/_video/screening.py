"""`screen`: from a source to a verdict on every frame."""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterable
from typing import Any

from .._detection import Detector
from .._support import archive, checks, progress
from . import hindsight, sources
from .camera import Camera
from .frames import Frame, ScreenedFrame
from .screener import Screener


class _Reader:
    """Reads a source ahead, from its start each time, and reports each frame once."""

    def __init__(self, source: sources.Source, live: bool, report: Callable[[int], object]) -> None:
        self.unread: sources.Source | None = source
        self.reopen = source.reopen
        self.live = live
        self.report = report
        self.reported = 0

    def __call__(self) -> Generator[Frame, None, None]:
        source, self.unread = self.unread, None
        if source is None:
            assert self.reopen
            source = self.reopen()
        expected = 0
        with contextlib.closing(sources.read_ahead(source, self.live)) as frames:
            for frame in frames:
                dropped = frame.number - expected
                expected = frame.number + 1
                self.report(max(0, expected - self.reported))
                self.reported = max(expected, self.reported)
                yield frame._replace(dropped=dropped)


def _rows(
    source: sources.Source, screener: Screener, live: bool
) -> Generator[ScreenedFrame, None, None]:
    judge = screener._judge
    with progress.bar("screening", source.total, "frames", beside_rows=True) as report:
        read = _Reader(source, live, report)
        if source.reopen and not live and isinstance(judge, Camera) and not judge.reference:
            new_camera = functools.partial(Camera, judge.settings, [], judge.pictures, True)
            yield from hindsight.rows_with_hindsight(read, new_camera)
        else:
            with contextlib.closing(read()) as frames:
                yield from hindsight.rows_as_they_come(frames, judge)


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
    min_contrast: float | None = None,
) -> Generator[ScreenedFrame, None, None]:
    """Yield a `ScreenedFrame` for each frame of a fixed camera.

    Live sources and plain iterators get each row at once. Files, folders and arrays get their first
    rows after up to 500 frames, so that those are judged against a background without a visitor.

    Parameters
    ----------
    source
        A video file, a stream's URL, a camera (its number, or "camera:NAME"), a folder, pattern or
        list of images, or any iterable of host or device arrays of shape (H, W) or (H, W, 3).
    alpha : float
        The false-alarm rate per frame, wherever the footage is stationary, independent noise.
    min_size : int, optional
        The least object to report, in pixels. By default a cluster is reported at once from a
        thousandth of the watched area, and from 5 pixels if it travels.
    min_contrast : float, optional
        The least change to report, in the frames' own units. The default comes from the footage,
        and lets fainter objects through on other evidence.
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

    Warns
    -----
    ModelWarning
        If the footage is too short to learn a background from.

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
    timeout = checks.positive_number(timeout, "timeout")
    screener = Screener(
        alpha=alpha,
        min_size=min_size,
        min_contrast=min_contrast,
        exclude=exclude,
        regions=regions,
        empty=empty,
        detector=detector,
        absorb_after=absorb_after,
        fps=fps,
        pictures=pictures,
        connectivity=connectivity,
        backend=backend,
        cache=cache,
    )
    opened = sources.open_source(source, timeout, fps)
    return _rows(opened, screener, opened.live if live is None else live)
