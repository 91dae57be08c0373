"""NPY and NPZ, read a chunk at a time."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._support.archive import array_header
from .._support.colour import is_colour
from .chunks import MAX_PIXELS, Chunk, chunks_of, holds_images, named, not_there

_MAGIC = b"\x93NUMPY"


class _Stream:
    """Serves the consecutive slices that `chunks_of` asks for, by reading on through a file."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.file = file
        self.dtype = dtype
        self.layout = np.broadcast_to(False, shape)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        size = self.layout[index].size * self.dtype.itemsize
        data = self.file.read(size)
        if len(data) < size:
            raise ValueError("it is truncated")
        return np.frombuffer(data, self.dtype)


def _whole_frames(shape: tuple[int, ...], dtype: np.dtype[Any], available: int) -> int:
    frame = shape[-3:] if is_colour(shape) else shape[-2:]
    return available // (math.prod(frame) * dtype.itemsize)


def read_npy(path: Path, select: str | None) -> Iterator[Chunk]:
    """Several calls of `np.save` on one open file leave their arrays one after another."""
    with path.open("rb") as file:
        start = 0
        while file.read(len(_MAGIC)) == _MAGIC:
            file.seek(start)
            yield from _next_array(file, path.stat().st_size, select)
            start = file.tell()


def _next_array(file: IO[bytes], file_size: int, select: str | None) -> Iterator[Chunk]:
    shape, column_major, dtype = array_header(file)
    if not holds_images(shape, dtype):
        raise ValueError(
            f"it holds {dtype} of shape {shape}; save real numbers of shape (..., H, W)"
        )
    colour = is_colour(shape)
    start, size = file.tell(), math.prod(shape) * dtype.itemsize
    available = file_size - start
    if available >= size:
        source: Any = _Stream(file, shape, dtype)
        if column_major:
            source = np.memmap(file, dtype, "r", start, shape, order="F")
        yield from chunks_of(source, shape, colour, select)
        file.seek(start + size)
        return
    count = 0 if column_major else _whole_frames(shape, dtype, available)
    if count:
        there = (count, *shape[-2 - colour :])
        yield from chunks_of(_Stream(file, there, dtype), there, colour, select)
    raise ValueError(f"it is truncated: its header promises the shape {shape}")


def _member(archive: zipfile.ZipFile, name: str) -> Iterator[Chunk]:
    with archive.open(name) as file:
        shape, column_major, dtype = array_header(file)
        if archive.getinfo(name).file_size < math.prod(shape) * dtype.itemsize:
            raise ValueError(f"it is truncated: the header of {name} promises the shape {shape}")
        source: Any = _Stream(file, shape, dtype)
        if column_major:
            if math.prod(shape) > MAX_PIXELS:
                raise ValueError("so large an array in Fortran order cannot stream; save it as NPY")
            source = source[...].reshape(shape, order="F")
        yield from chunks_of(source, shape, is_colour(shape))


def read_npz(path: Path, select: str | None) -> Iterator[Chunk]:
    with zipfile.ZipFile(path) as archive:
        names = []
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shape, _, dtype = array_header(file)
                names += [name.removesuffix(".npy")] if holds_images(shape, dtype) else []
        if select is not None and select not in names:
            raise not_there(select, names)
        for name in names if select is None else [select]:
            yield from named(_member(archive, f"{name}.npy"), name)
