"""Ordinary pictures, through Pillow, or through imagecodecs where Pillow would lose depth."""

import contextlib
import importlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.arithmetic import ceil_div
from .._support.arrays import Array
from .._support.colour import pillow_pixels
from .chunks import Chunk, Item, check_size, grey_chunk

_PNG_DEPTH_OFFSET = 24


def _netpbm_as_stored(picture: Any, path: Path) -> NDArray[Any] | None:
    """Pillow would stretch values to the full range, and cut 16-bit colour to 8 bits."""
    codec, _, offset, arguments = picture.tile[0]
    if not codec.startswith("ppm") or picture.mode == "1":
        return None
    shape = (picture.height, picture.width, len(picture.getbands()))
    dtype, count = np.dtype(">u2" if arguments[-1] > 255 else "u1"), int(np.prod(shape))
    values = (
        np.fromfile(path, dtype, count, offset=offset) if codec == "ppm" else _plain(path, offset)
    )
    if len(values) < count:
        raise ValueError("it is truncated")
    return values[:count].astype(dtype).reshape(shape)


def _plain(path: Path, offset: int) -> NDArray[Any]:
    lines = path.read_bytes()[offset:].splitlines()
    return np.array([int(word) for line in lines for word in line.partition(b"#")[0].split()])


def _pixels(picture: Any, path: Path) -> Array:
    if picture.format == "PPM" and (stored := _netpbm_as_stored(picture, path)) is not None:
        return stored
    if picture.format == "PNG" and picture.mode in ("RGB", "RGBA", "LA"):
        with path.open("rb") as file:
            if file.read(_PNG_DEPTH_OFFSET + 1)[-1] == 16:  # Pillow would cut these to 8 bits.
                import imagecodecs

                picture.load()  # Still reports a truncated file.
                return imagecodecs.png_decode(path.read_bytes())
    return pillow_pixels(picture)


def _as_chunk(pixels: NDArray[Any], select: str | None) -> Chunk:
    return grey_chunk(pixels.reshape(1, *pixels.shape[:2], -1), select)


def _check_sums(png: Any) -> None:
    """Pillow decodes without looking at them, and would take damage for pixels."""
    with png, contextlib.suppress(OSError, IndexError):  # If pixels are cut off, decoding says so.
        png.verify()


def _has_another(netpbm: Any, path: Path) -> bool:
    """Tell whether a second image follows, as FFmpeg's image2pipe writes them."""
    _, _, offset, arguments = netpbm.tile[0]
    is_wide = netpbm.mode.startswith("I") or (
        isinstance(arguments[-1], int) and arguments[-1] > 255
    )
    row = netpbm.width * len(netpbm.getbands()) * (1 + is_wide)
    with path.open("rb") as file:
        file.seek(offset + netpbm.height * (ceil_div(row, 8) if netpbm.mode == "1" else row))
        return bool(re.match(rb"\s?P[4-6]\s", file.read(4)))


def read(path: Path, select: str | None, plugin: str) -> Iterator[Item]:
    try:
        module = importlib.import_module(f"PIL.{plugin}ImagePlugin")
    except ImportError:
        raise ImportError(f"this Pillow cannot read {plugin.upper()}; upgrade it") from None
    # The format's own class, because Image.open would apply Pillow's pixel limit and not ours.
    with getattr(module, f"{plugin}ImageFile")(path) as picture:
        check_size(picture.height, picture.width)
        if plugin == "Png":
            _check_sums(module.PngImageFile(path))
        if plugin == "Ppm" and _has_another(picture, path):
            yield "it holds several images, and only the first is read; save them as separate files"
        for index in range(getattr(picture, "n_frames", 1)):
            picture.seek(index)
            yield _as_chunk(_pixels(picture, path), select)


def read_deep(path: Path, select: str | None, codec: str) -> Iterator[Chunk]:
    """Read JPEG 2000 or JPEG XL, whose values can have any depth."""
    import imagecodecs

    if codec == "jpeg2k":
        from PIL.Jpeg2KImagePlugin import Jpeg2KImageFile

        with Jpeg2KImageFile(path) as picture:
            check_size(picture.height, picture.width)
            picture.load()  # Unlike imagecodecs, it reports a truncated file.
    pixels = getattr(imagecodecs, f"{codec}_decode")(path.read_bytes())
    has_channels = pixels.ndim == 4 or (pixels.ndim == 3 and pixels.shape[2] <= 4)
    for frame in pixels.reshape(-1, *pixels.shape[-2 - has_channels :]):
        yield _as_chunk(frame, select)
