"""MRC, through mrcfile, as real programs write it."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._support.extras import need
from . import logs
from .chunks import Chunk, chunks_of, holds_images

HEADER_BYTES = 1024
_BYTES_BY_MODE = {0: 1, 1: 2, 2: 4, 6: 2, 12: 2}
_LAST_MODE = 101
# The stamp's flags follow it, and the lowest says that bytes are signed.
_IMOD_STAMP, _IMOD_AT = 1146047817, 152


def is_mrc(head: bytes, size: int) -> bool:
    """Old files lack the map's id, and are known by a header that gives their exact size."""
    if len(head) < HEADER_BYTES:
        return False
    for order in "<>":
        *sides, mode = struct.unpack_from(f"{order}4i", head)
        if head[208:211] == b"MAP" and 0 <= mode <= _LAST_MODE:  # Text can hold the word too.
            return True
        (extended,) = struct.unpack_from(f"{order}i", head, 92)
        data = sides[0] * sides[1] * sides[2] * _BYTES_BY_MODE.get(mode, 0)
        if min(sides) > 0 and data and HEADER_BYTES + extended + data == size:
            return True
    return False


def _has_unsigned_bytes(header: np.recarray[tuple[()], np.dtype[np.record]]) -> bool:
    """The standard says signed, but IMOD says which it wrote, and others give themselves away."""
    order = ">" if header.dtype["mode"].byteorder == ">" else "<"
    stamp, flags = struct.unpack_from(f"{order}2i", header.tobytes(), _IMOD_AT)
    return not flags & 1 if stamp == _IMOD_STAMP else bool(header.dmin >= 0 and header.dmax > 127)


def read(path: Path, select: str | None, packed: bool = False) -> Iterator[Chunk]:
    mrcfile = need("mrcfile", "mrc", "reading MRC")
    with logs.complaints() as complaints:
        file = (mrcfile.open if packed else mrcfile.mmap)(path, mode="r", permissive=True)
    with file:
        if file.data is None:
            reason = complaints[-1] if complaints else "it has no data"
            raise ValueError(f"it is truncated or damaged ({reason})")
        data = file.data
        if data.dtype == np.int8 and _has_unsigned_bytes(file.header):
            data = data.view(np.uint8)
        if holds_images(data.shape, data.dtype):
            for chunk in chunks_of(data, data.shape, select=select):
                yield Chunk(np.array(chunk.frames))  # The file's memory goes when it closes.
