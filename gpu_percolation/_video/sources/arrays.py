"""Frames from the caller's arrays, and from image files."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _files
from ..._support import checks
from ..._support.adoption import adopt
from ..._support.arrays import Integers, device_of, to_host
from ..._support.colour import from_colour
from ..frames import Frame, VideoError
from .clock import Clock
from .pieces import Piece
from .source import DEFAULT_FPS, Item, Reading, some_unread


class Picture(NamedTuple):
    """A frame that has no number and no time yet."""

    pixels: NDArray[Any]
    colour: Callable[[], NDArray[Any] | None] | None = None
    file: str | None = None


def picture_of(item: Any, number: int, keep_colour: bool) -> Picture:
    """Return a caller's frame, checked, with its pixels as an (H, W) array."""
    pixels = adopt(item, "each frame")
    checks.real_dtype(pixels.dtype, "frame")
    if np.ma.isMaskedArray(pixels):
        pixels = np.ma.filled(pixels.astype(np.float32), np.nan)
    colour = None
    if pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4):
        with device_of(pixels):
            if keep_colour and pixels.shape[2] > 1:
                colour = functools.partial(to_host, pixels[..., :3].copy())
            pixels = from_colour(pixels)
    if pixels.ndim != 2 or not pixels.size:
        raise ValueError(
            f"frame {number} has shape {pixels.shape}; each must be (H, W) or (H, W, 3), so "
            "pass a sequence of frames"
        )
    checks.within_limits(pixels.shape[0], pixels.shape[1], "each frame")
    return Picture(pixels, colour)


def from_arrays(arrays: Iterable[Any], reading: Reading) -> Iterator[Picture]:
    return (picture_of(item, number, reading.colour) for number, item in enumerate(arrays))


def _colours_in(name: str, shape: tuple[int, ...]) -> Integers | None:
    """Return the colours of a file that holds one ordinary picture."""
    from PIL import Image

    try:
        with Image.open(name) as image:
            single = getattr(image, "n_frames", 1) == 1 and image.size == shape[::-1]
            coloured = image.mode in ("RGB", "RGBA", "P", "CMYK", "YCbCr")
            return np.asarray(image.convert("RGB")) if single and coloured else None
    except (OSError, ValueError):
        return None


def from_image_files(names: list[str]) -> Iterator[Picture | str]:
    """A broken file gives a note, and an error after the others."""
    faults = []
    for name in names:
        try:
            for stack in _files.read_stacks(name):
                for pixels in stack:
                    yield Picture(pixels, functools.partial(_colours_in, name, pixels.shape), name)
        except _files.ImageFileError as error:
            if len(names) == 1:
                raise VideoError(str(error)) from None
            faults.append(str(error))
            yield f"{error}; the other files go on"
    if faults:
        raise some_unread(faults, len(names))


def timed(
    pictures: Iterable[Picture | str], reading: Reading, arriving: bool = False
) -> Iterator[Item]:
    """Number and time pictures. Those `arriving` live get that time, unless a rate is stated."""
    by_arrival = arriving and reading.live and reading.fps is None
    rate = reading.fps or DEFAULT_FPS
    clock = Clock(1 / rate)
    numbers = itertools.count()
    for picture in pictures:
        if isinstance(picture, str):
            yield picture
            continue
        pixels, colour, file = picture
        number = next(numbers)
        when = clock.time_of(time.monotonic()) if by_arrival else number / rate
        pieces = (Piece.of_picture(pixels, colour, when),) if reading.recorded else ()
        yield Frame(
            pixels,
            number,
            when,
            file=file,
            colour=colour if reading.colour else None,
            pieces=pieces,
        )
