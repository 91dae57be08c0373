"""Judge the start of a source that can be read twice.

A visitor who stays through the warm-up becomes part of the first background, and shows only as a
ghost once it has left. So the first rows are held back. If such a ghost appears, the background
is mended there and the frames are judged again. If none does, the rows are just those that a live
source would have got, and they have cost nothing more.
"""

import contextlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field

from .._support import misfit
from .._support.arrays import to_host
from .camera import Camera
from .frames import Frame, Judge, ScreenedFrame, rows_of
from .stages import warm_up

MOST_FRAMES = 500
_MOST_PICTURE_BYTES = 128 << 20  # Beyond that, the pictures are made by judging again.

Frames = Generator[Frame, None, None]


@dataclass
class _Trial:
    """The first pass."""

    camera: Camera
    rows: list[ScreenedFrame] = field(default_factory=list)
    mended: warm_up.Start | None = None

    def run(self, frames: Iterator[Frame]) -> None:
        camera = self.camera
        picture_bytes = 0
        began = None
        for count, frame in enumerate(frames, 1):
            began = frame.time if began is None else began
            rows = rows_of(camera.judge(frame))
            self.rows += rows
            picture_bytes += sum(row.image.nbytes for row in rows if row.image is not None)
            watcher = camera.watcher
            if camera.scenes > 1 or (camera.scenes and watcher is None):
                return
            if watcher and camera.start and watcher.departed is not None:
                start = self.mended or camera.start
                self.mended = warm_up.mended(start, to_host(watcher.frame), watcher.departed)
            if 2 * picture_bytes > _MOST_PICTURE_BYTES:
                camera.pictures = False
            # What stays for longer would have been absorbed anyway.
            if watcher and (
                count >= MOST_FRAMES or frame.time - began > camera.settings.absorb_after
            ):
                return


def rows_with_hindsight(
    read: Callable[[], Frames], new_camera: Callable[[], Camera]
) -> Generator[ScreenedFrame, None, None]:
    """Yield every frame's row. Each call of `read` starts from the first frame."""
    camera = new_camera()
    trial = _Trial(camera)
    wants_pictures = camera.pictures
    with contextlib.closing(read()) as frames:
        fault: BaseException | None = None
        try:
            trial.run(frames)
        except (Exception, KeyboardInterrupt) as error:
            fault = error
        again = trial.mended is not None or camera.pictures != wants_pictures
        if not again or isinstance(fault, KeyboardInterrupt):
            yield from trial.rows
            if fault:
                yield from rows_of(camera.finish())
                raise fault
            del trial
            yield from rows_as_they_come(frames, camera)
            return
    camera = new_camera()
    camera.start = trial.mended
    del trial
    with contextlib.closing(read()) as frames:
        yield from rows_as_they_come(frames, camera)


def rows_as_they_come(frames: Iterator[Frame], judge: Judge) -> Iterator[ScreenedFrame]:
    """Yield every frame's row. If the source fails, those that were held back come first."""
    try:
        for frame in frames:
            yield from rows_of(judge.judge(frame))
    except (Exception, KeyboardInterrupt):
        yield from rows_of(judge.finish())
        raise
    yield from rows_of(judge.finish())
    for doubt in judge.doubts():
        misfit.warn(doubt)
