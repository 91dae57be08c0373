"""What all readers share: the pixel limit, and cutting stacks into chunks of grey frames."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._support import threads
from .._support.colour import from_colour

MAX_PIXELS = 2**28  # in one frame of a file
CHUNK_PIXELS = 2**23
ONLY_GREY = "but only grey images"
_COLOURS = ("red", "green", "blue", "alpha")


class Chunk(NamedTuple):
    frames: NDArray[Any]  # (n, H, W)
    array: str | None = None  # the HDU, data set or channel that they are from
    first: int | None = None  # the first one's number in the file, unless it follows on


Item: TypeAlias = Chunk | str  # Readers also give notes for the user.


def check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise ValueError(
            f"{height}×{width} is past the limit of {MAX_PIXELS:,} pixels a frame; cut it into "
            "tiles"
        )
    if height <= 0 or width <= 0:
        raise ValueError("its frames have no pixels")


def listed(names: list[str], most: int = 20) -> str:
    more = f" and {len(names) - most:,} more" if names[most:] else ""
    return ", ".join(names[:most]) + more


def not_there(select: str, names: list[str]) -> ValueError:
    if not names:
        return ValueError(f"it has no {select!r}, {ONLY_GREY}; leave out select (--select)")
    return ValueError(f"it has no {select!r}; select one of {listed(names)}")


def channel_index(select: str, count: int, are_colours: bool) -> tuple[int, str]:
    """Return the index and the name of a channel. Colours go by name, initial or number."""
    names = list(_COLOURS[:count]) if are_colours else list(map(str, range(count)))
    for index, name in enumerate(names if count > 1 else []):
        if select.lower() in (name, str(index), name[0] if are_colours else name):
            return index, name
    raise not_there(select, names if count > 1 else [])


def grey_chunk(pixels: NDArray[Any], select: str | None) -> Chunk:
    """Take (n, H, W, channels) of grey or of colour, with or without alpha."""
    if select is None:
        return Chunk(from_colour(pixels))
    count = pixels.shape[-1]
    index, name = channel_index(select, count if count > 2 else 1, are_colours=True)
    return Chunk(pixels[..., index], name)


def holds_images(shape: tuple[int, ...] | None, dtype: Any) -> bool:
    return shape is not None and len(shape) >= 2 and dtype.kind in "biuf" and min(shape) > 0


def chunks_of(
    source: Any, shape: tuple[int, ...], colour: bool = False, select: str | None = None
) -> Iterator[Chunk]:
    """Cut anything that can be sliced into chunks, reading one at a time."""
    leading, frame = shape[: -2 - colour], shape[-2 - colour :]
    check_size(*frame[:2])
    step = CHUNK_PIXELS // math.prod(frame)
    spans = threads.spans(leading[-1], step) if leading else [slice(None)]
    for index in itertools.product(*map(range, leading[:-1]), spans):
        pixels = np.asarray(source[index]).reshape(-1, *frame[:2], frame[2] if colour else 1)
        yield grey_chunk(pixels, select)


def named(chunks: Iterator[Chunk], name: str, first: int | None = None) -> Iterator[Chunk]:
    for chunk in chunks:
        yield Chunk(chunk.frames, name, first)
        first = None
