"""CBF and EDF, through fabio."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support.extras import need
from .chunks import Chunk, check_size, grey_chunk
from .logs import captured
from .packed import unpacked

_CBF_DATA = b"\x0c\x1a\x04\xd5"  # the mark before the pixels
_MAX_HEADER_BYTES = 1 << 22


def read(path: Path, select: str | None, kind: str) -> Iterator[Chunk]:
    """`kind` is "cbf" or "edf". Where data is short or wrong, fabio pads it and only logs that."""
    module = need(f"fabio.{kind}image", "diffraction", f"reading {kind.upper()}")
    if kind == "cbf":
        with unpacked(path) as file:
            if _CBF_DATA not in file.read(_MAX_HEADER_BYTES):  # fabio would look for it for ever.
                raise ValueError("it is truncated, or its image is not stored in binary")
    with captured(module.__name__) as records, getattr(module, f"{kind.title()}Image")() as image:
        image.read(str(path))
        for index in range(image.nframes):
            frame = image.get_frame(index)
            check_size(*frame.shape[-2:])
            pixels = np.asarray(frame.data)
            faults = [one.getMessage() for one in records if one.levelno >= logging.ERROR]
            if faults:
                raise ValueError(f"it is truncated or damaged ({faults[0][:100]})")
            yield grey_chunk(pixels.reshape(-1, *pixels.shape[-2:], 1), select)
        if image.incomplete_file:
            raise ValueError("it is truncated")
