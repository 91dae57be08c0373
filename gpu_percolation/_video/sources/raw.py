"""Raw frames from a pipe."""

import functools
import io
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._files.chunks import check_size
from ..._support.arithmetic import ceil_div
from ..._support.colour import from_colour
from ..frames import VideoError
from .arrays import Picture, timed
from .source import Reading, Source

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


def _rgb(luma: NDArray[Any], chroma: NDArray[Any], pixel_format: str) -> NDArray[Any]:
    """Take BT.601 in video's limited range, as FFmpeg writes by default."""
    from PIL import Image

    height, width = luma.shape
    per_level = 1 if luma.itemsize == 1 else 4
    planes = (
        chroma.reshape(*chroma.shape[1:], 2).transpose(2, 0, 1)
        if pixel_format == "nv12"
        else chroma
    )
    full = [
        (luma / per_level - 16) * (255 / 219),
        *((planes / per_level - 128) * (255 / 224) + 128),
    ]
    bands = [
        Image.fromarray(one.clip(0, 255).astype(np.uint8)).resize((width, height)) for one in full
    ]
    return np.asarray(Image.merge("YCbCr", bands).convert("RGB"))


def _pictures(file: io.RawIOBase, shape: tuple[int, int], pixel_format: str) -> Iterator[Picture]:
    (height, width), (dtype, channels, steps) = shape, RAW_FORMATS[pixel_format]
    chroma = (2, ceil_div(height, steps[1]), ceil_div(width, steps[0])) if steps else (0, 0, 0)
    wanted = height * width * len(channels)
    for number in itertools.count():
        data = np.empty(wanted + np.prod(chroma), dtype)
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
        pixels = pixels[..., ::-1] if channels == "bgr" else pixels
        grey = from_colour(pixels)
        if steps:
            yield Picture(
                grey, functools.partial(_rgb, grey, data[wanted:].reshape(chroma), pixel_format)
            )
        else:
            yield Picture(grey, None if channels == "y" else pixels.copy)


def raw_source(
    file: io.RawIOBase, shape: tuple[int, int], pixel_format: str, reading: Reading
) -> Source:
    """Read what `ffmpeg -f rawvideo` writes."""
    if pixel_format not in RAW_FORMATS:
        raise ValueError(
            f"the pixel format must be one of {', '.join(RAW_FORMATS)}, not {pixel_format!r}"
        )
    check_size(*shape)
    frames = timed(_pictures(file, shape, pixel_format), reading, arriving=True)
    return Source(reading.trimmed(frames), can_wait=False)
