"""Judge the start of a source that can be read twice.

A visitor who stays through the warm-up becomes part of the first background, and shows only as a
ghost once it has left. So the first rows are held back. If such a ghost appears, the background
is mended there and the frames are judged again. If none does, the rows are just those that a live
source would have got, and they have cost nothing more.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from .._support import misfit
from .._support.arrays import to_host
from .camera import Camera
from .frames import Frame, Judge, ScreenedFrame, rows_of
from .reader import Reader
from .stages import warm_up

MAX_FRAMES = 500
_MAX_HELD_BYTES = 128 << 20  # of pictures and packets. Beyond that, the frames are judged again.


def _nbytes(row: ScreenedFrame) -> int:
    arrays = (row.image, row.found, row.colour, *row._pieces)
    return sum(array.nbytes for array in arrays if array is not None)


@dataclass
class _Trial:
    """The first pass."""

    camera: Camera
    rows: list[ScreenedFrame] = field(default_factory=list)
    held_bytes: int = 0
    mended: warm_up.Start | None = None

    @property
    def is_whole(self) -> bool:
        return self.held_bytes <= _MAX_HELD_BYTES

    def _hold(self, rows: list[ScreenedFrame]) -> None:
        if self.is_whole:
            self.rows += rows
            self.held_bytes += sum(map(_nbytes, rows))
        self.camera.pictures &= self.is_whole

    def run(self, frames: Iterator[Frame]) -> None:
        camera = self.camera
        began = None
        for count, frame in enumerate(frames, 1):
            began = frame.time if began is None else began
            self._hold(rows_of(camera.judge(frame)))
            watcher = camera.watcher
            if camera.scenes > 1 or (camera.scenes and watcher is None):
                return
            if watcher and camera.start and watcher.departed is not None:
                start = self.mended or camera.start
                self.mended = warm_up.mended(start, to_host(watcher.frame), watcher.departed)
            # What stays for longer would have been absorbed anyway.
            long_enough = count >= MAX_FRAMES or frame.time - began > camera.settings.absorb_after
            if watcher and long_enough:
                return


def _ending_in(fault: BaseException, frames: Iterator[Frame]) -> Iterator[Frame]:
    yield from frames
    raise fault


def _rows_of_clip(reader: Reader, new_camera: Callable[[], Camera]) -> Iterator[ScreenedFrame]:
    trial = _Trial(new_camera())
    camera = trial.camera
    frames = reader.clip()
    fault = None
    try:
        trial.run(frames)
    except (Exception, KeyboardInterrupt) as error:
        fault = error
    if trial.mended or not trial.is_whole:
        camera = new_camera()
        camera.start = trial.mended
        reader.rewind()
        frames = reader.clip()
        if isinstance(fault, KeyboardInterrupt):
            frames = _ending_in(fault, itertools.islice(frames, trial.camera.taken))
    else:
        yield from trial.rows
        if fault:
            yield from rows_of(camera.finish())
            raise fault
    del trial, fault
    yield from rows_as_they_come(frames, camera, reader)


def rows_with_hindsight(
    reader: Reader, new_camera: Callable[[], Camera]
) -> Iterator[ScreenedFrame]:
    """Yield every frame's row. Each clip has a camera of its own."""
    yield from _rows_of_clip(reader, new_camera)
    while reader.after_cut:
        yield from _rows_of_clip(reader, new_camera)


def rows_as_they_come(
    frames: Iterator[Frame], judge: Judge, reader: Reader
) -> Iterator[ScreenedFrame]:
    """Yield every frame's row. If the source fails, those that were held back come first."""
    try:
        for frame in frames:
            yield from rows_of(judge.judge(frame))
    except (Exception, KeyboardInterrupt):
        yield from rows_of(judge.finish())
        raise
    yield from rows_of(judge.finish())
    file = reader.first and reader.first.file
    for message in judge.misfits():
        misfit.warn(f"{file}: {message}" if file else message)
