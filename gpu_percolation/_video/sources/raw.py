"""Raw frames from a pipe."""

import io
import itertools
from collections.abc import Iterator

import numpy as np

from ..._files.grey import check_size, from_colour
from ..frames import Frame, VideoError
from .source import Source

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
