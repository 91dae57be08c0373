"""PNG, JPEG, BMP and PGM, through Pillow."""

import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.colour import from_colour
from .grey import check_size

_PNG_DEPTH_OFFSET = 24


def _netpbm_as_stored(picture: Any, path: Path) -> Array | None:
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


def _plain(path: Path, offset: int) -> Array:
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
    if picture.mode == "1":
        return np.asarray(picture.convert("L"))
    plain = picture.mode in ("L", "LA", "RGB", "RGBA", "F") or picture.mode.startswith("I")
    return np.asarray(picture if plain else picture.convert("RGBA"))


def read(path: Path, plugin: str) -> Iterator[Array]:
    # The format's own class, because Image.open would apply Pillow's pixel limit and not ours.
    opener = getattr(importlib.import_module(f"PIL.{plugin}ImagePlugin"), f"{plugin}ImageFile")
    with opener(path) as picture:
        check_size(picture.height, picture.width)
        for index in range(getattr(picture, "n_frames", 1)):
            picture.seek(index)
            pixels = _pixels(picture, path)
            yield (from_colour(pixels) if pixels.ndim == 3 else pixels)[None]
