"""Open any source as a stream of frames, read ahead on a thread of its own."""

import collections
import functools
import io
import itertools
import operator
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import _files
from .._files.grey import check_size, from_colour
from .._files.paths import is_image_name
from .._support import checks
from .._support.adoption import adopt, is_on_gpu
from .._support.arrays import Array, device_of, wait_for
from .decoding import Decoder
from .frames import Frame, VideoError

# FFmpeg's names: (dtype, interleaved channels, chroma subsampling across and down).
RAW_FORMATS: dict[str, tuple[str, str, tuple[int, int] | None]] = {
    "gray": ("u1", "y", None),
    "gray10le": ("<u2", "y", None),
    "gray12le": ("<u2", "y", None),
    "gray16le": ("<u2", "y", None),
    "grayf32le": ("<f4", "y", None),
    "rgb24": ("u1", "rgb", None),
    "bgr24": ("u1", "bgr", None),
    "nv12": ("u1", "y", (2, 2)),
    "yuv420p": ("u1", "y", (2, 2)),
    "yuv422p": ("u1", "y", (2, 1)),
    "yuv444p": ("u1", "y", (1, 1)),
    "yuv420p10le": ("<u2", "y", (2, 2)),
}
TIMEOUT = 10.0
_READ_AHEAD, _LIVE_READ_AHEAD = 8, 4


@dataclass
class Source:
    frames: Iterable[Frame]
    live: bool = False
    total: int | None = None
    foreign: bool = False  # The frames come from the caller's code, which may reuse its buffers.
    reopen: Callable[[], "Source"] | None = None  # if it can be read again from its start


def raw_source(file: io.RawIOBase, shape: tuple[int, int], pixel_format: str, fps: float) -> Source:
    """Read what `ffmpeg -f rawvideo` writes."""
    if pixel_format not in RAW_FORMATS:
        raise ValueError(
            f"the pixel format must be one of {', '.join(RAW_FORMATS)}, not {pixel_format!r}"
        )
    (height, width), (dtype, channels, chroma) = shape, RAW_FORMATS[pixel_format]
    check_size(height, width)
    wanted = height * width * len(channels)
    values = wanted + (2 * -(-width // chroma[0]) * -(-height // chroma[1]) if chroma else 0)

    def frames() -> Iterator[Frame]:
        for number in itertools.count():
            data = np.empty(values, dtype)
            room, filled = data.view(np.uint8).data, 0
            while filled < len(room) and (count := file.readinto(room[filled:])):
                filled += count
            if not filled and number:
                return
            if filled < len(room):
                raise VideoError(
                    f"the raw input ended {filled:,} bytes into frame {number}, which takes "
                    f"{len(room):,}; check the video size and the pixel format"
                )
            pixels = data[:wanted].reshape(height, width, -1)
            yield Frame(
                from_colour(pixels[..., ::-1] if channels == "bgr" else pixels),
                number,
                number / fps,
            )

    return Source(frames())


def grey_frame(item: Any, number: int) -> Array:
    """Return a caller's frame, checked, as an (H, W) array."""
    pixels = adopt(item, "each frame")
    checks.real_dtype(pixels.dtype, "frame")
    if np.ma.isMaskedArray(pixels):
        pixels = np.ma.filled(pixels.astype(np.float32), np.nan)
    if pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4):
        with device_of(pixels):
            pixels = from_colour(pixels)
    if pixels.ndim != 2 or not pixels.size:
        raise ValueError(
            f"frame {number} has shape {pixels.shape}; each must be (H, W) or (H, W, 3), so "
            "pass a sequence of frames"
        )
    checks.within_limits(pixels.shape[0], pixels.shape[1], "each frame")
    return pixels


def _from_arrays(arrays: Iterable[Any], fps: float) -> Iterator[Frame]:
    for number, item in enumerate(arrays):
        yield Frame(grey_frame(item, number), number, number / fps)


def _from_image_files(names: list[str]) -> Iterator[Any]:
    try:
        for name in _files.expand(names):
            for stack in _files.read_stacks(name):
                yield from stack
    except _files.ImageFileError as error:
        raise VideoError(str(error)) from None


def open_source(source: Any, timeout: float, fps: float) -> Source:
    if isinstance(source, Source):
        return source
    reopen = functools.partial(open_source, source, timeout, fps)
    if isinstance(source, int) and not isinstance(source, bool):
        source = f"camera:{source}"
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return Source(
            _from_arrays(_from_image_files(list(map(os.fspath, source))), fps), reopen=reopen
        )
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        if "://" not in name and "%" not in name:
            pattern = not Path(name).exists() and any(mark in name for mark in "*?[")
            if pattern or is_image_name(name) or Path(name).is_dir():
                return open_source([name], timeout, fps)
        decoder = Decoder(name, timeout, fps)
        is_stored = not decoder.live and ("://" in name or "%" in name or Path(name).is_file())
        return Source(decoder, decoder.live, decoder.total, reopen=reopen if is_stored else None)
    if is_on_gpu(source):
        source = adopt(source, "source")
    if not np.iterable(source):
        raise TypeError(
            "source must be a file, a URL, a camera's number or an iterable of arrays, not "
            f"{type(source).__name__}"
        )
    total = operator.length_hint(source) or None
    is_array = isinstance(source, Sequence) or hasattr(source, "shape")
    is_stored = is_array and not isinstance(source, Iterator)
    frames = _from_arrays(source, fps)
    return Source(frames, total=total, foreign=True, reopen=reopen if is_stored else None)


def _own_copy(frame: Frame) -> Frame:
    with device_of(frame.pixels):
        copy = frame.pixels.copy()
    wait_for(copy)  # Another thread's stream will read it.
    return frame._replace(pixels=copy)


def read_ahead(source: Source, live: bool) -> Generator[Frame, None, None]:
    """Decode while the caller detects. A live source overwrites its oldest frames; others wait."""
    if source.foreign and not live:
        yield from source.frames
        return
    ready = collections.deque[Frame](maxlen=_LIVE_READ_AHEAD if live else None)
    changed, ending = threading.Condition(), list[BaseException | None]()

    def produce() -> None:
        frames, fault = iter(source.frames), None
        try:
            for frame in map(_own_copy, frames) if source.foreign else frames:
                with changed:
                    changed.wait_for(lambda: live or ending or len(ready) < _READ_AHEAD)
                    if ending:
                        break
                    ready.append(frame)
                    changed.notify_all()
        except BaseException as error:
            fault = error
        getattr(frames, "close", list)()
        with changed:
            ending.append(fault)
            changed.notify_all()

    producer = threading.Thread(target=produce, name="gpu-percolation-reader", daemon=True)
    producer.start()
    try:
        while True:
            with changed:
                while not (ready or ending):
                    changed.wait(0.2)  # On Windows, Ctrl-C acts only between waits.
                if not ready:
                    break
                frame = ready.popleft()
                changed.notify_all()
            yield frame
        if ending[0]:
            raise ending[0]
    finally:
        with changed:
            ending.append(None)
            changed.notify_all()
        producer.join(0.3)  # A stalled read ends by its own timeout.
