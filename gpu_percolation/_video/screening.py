"""`screen`: from a source to a verdict on every frame."""

import contextlib
import functools
from collections.abc import Generator, Iterable
from typing import Any

from .._detector import Detector
from .._support import archive, progress, threads
from . import hindsight, sources
from .camera import Camera
from .frames import ScreenedFrame
from .reader import Reader
from .screener import Screener


def _rows(
    source: sources.Source, screener: Screener, live: bool
) -> Generator[ScreenedFrame, None, None]:
    judge = screener._judge
    with (
        progress.bar("screening", source.total, "frames", beside_rows=True) as report,
        contextlib.closing(Reader(source, live, report)) as reader,
    ):
        if source.reopen and not live and isinstance(judge, Camera) and not judge.reference:
            new_camera = functools.partial(
                Camera, judge.settings, [], judge.pictures, hindsight=True
            )
            yield from hindsight.rows_with_hindsight(reader, new_camera)
        else:
            yield from hindsight.rows_as_they_come(reader.frames(), judge, reader)


def _beside_decoder(
    rows: Generator[ScreenedFrame, None, None],
) -> Generator[ScreenedFrame, None, None]:
    """Leave half of the cores to the decoder. The caller's code between rows keeps them all."""
    with contextlib.closing(rows):
        while True:
            with threads.thread_limit(max(1, threads.available() // 2)):
                row = next(rows, None)
            if row is None:
                return
            yield row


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
    fps: float | None = None,
    timeout: float = 10.0,
    pictures: bool = False,
    connectivity: int = 4,
    backend: str = "auto",
    cache: archive.PathLike | None = None,
    min_contrast: float | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    reconnect: float | None = None,
) -> Generator[ScreenedFrame, None, None]:
    """Yield a `ScreenedFrame` for each frame of a fixed camera.

    Live sources and plain iterators get each row at once. Files, folders and arrays get their first
    rows after up to 500 frames, so that those are judged against a background without a visitor.

    Parameters
    ----------
    source
        A video file, a stream's URL, a camera (its number, or "camera:NAME"), a folder, pattern or
        list of images or videos, or any iterable of host or device arrays of shape (H, W) or
        (H, W, 3). Several videos are one recording, in natural order.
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
    fps : float, optional
        The frame rate of a source without timestamps. Without it, a live one is timed by its
        frames' arrival, and any other by its header, or else at 25 frames a second.
    start, end : seconds or "HH:MM:SS", optional
        Judge only the frames from `start` up to `end`. They keep their numbers and times.
    timeout : float
        Seconds to wait for a silent stream.
    reconnect : float, optional
        Seconds for which to try to open a lost stream again, or ``inf``. The default is `timeout`.
    pictures : bool
        Attach the frame, and a mask of what was found, to detected frames.
    connectivity, backend, cache
        As in `Detector`.

    Yields
    ------
    ScreenedFrame

    Warns
    -----
    ModelWarning
        If the footage is too short to learn a background from.
    VideoWarning
        If a stream is lost, comes back or ends, or a file of a recording is broken.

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
    regions = list(regions)
    masked = exclude is not None or bool(regions)
    reading = sources.Reading.checked(
        fps, timeout, reconnect, start, end, live=live, masked=masked, colour=pictures
    )
    screener = Screener(
        alpha=alpha,
        min_size=min_size,
        min_contrast=min_contrast,
        exclude=exclude,
        regions=regions,
        empty=empty,
        detector=detector,
        absorb_after=absorb_after,
        pictures=pictures,
        connectivity=connectivity,
        backend=backend,
        cache=cache,
    )
    opened = sources.open_source(source, reading)
    rows = _rows(opened, screener, opened.live if live is None else live)
    return _beside_decoder(rows) if opened.is_decoded else rows
