"""Read any image file, and report any failure in one line."""

import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.arrays import Array
from .._support.checks import is_path
from .._support.colour import PAIRS, ends_in_pairs
from . import formats
from .chunks import CHUNK_PIXELS, Chunk, Item
from .paths import SUFFIXES, expand


class ImageFileError(ValueError):
    """A file cannot be read. The message is one line, and begins with the file's name."""


def _reader_for(path: Path) -> formats.Reader:
    if path.is_dir():
        raise ValueError("this folder has no image files; for subfolders, use 'folder/**/*.tif'")
    if not path.exists():
        raise ValueError("no such file; check the name")
    if not path.is_file():
        raise ValueError("it is a pipe or a device; save its content as a file")
    if not path.stat().st_size:
        raise ValueError("the file is empty")
    reader = formats.reader_for(path)
    if reader is None:
        cure = (
            "it may be damaged"
            if path.name.lower().endswith(SUFFIXES)
            else "for video use `screen`"
        )
        raise ValueError(f"it is not a {formats.NAMES} file; convert it, or {cure}")
    if formats.is_saved_by_us(path):
        raise ValueError("it is a saved detector or calibration, not an image; use --detector")
    return reader


def _numbered(items: Iterable[Item]) -> Iterator[Item]:
    number = 0
    for item in items:
        if isinstance(item, Chunk):
            item = item._replace(first=number if item.first is None else item.first)
            number = (item.first or 0) + len(item.frames)
        yield item


def _follows(chunk: Chunk, last: Chunk) -> bool:
    kinds = ((one.frames.shape[1:], one.frames.dtype, one.array) for one in (chunk, last))
    return len(set(kinds)) == 1 and chunk.first == (last.first or 0) + len(last.frames)


def _in_one(chunks: list[Chunk]) -> list[Chunk]:
    if len(chunks) < 2:
        return chunks
    return [chunks[0]._replace(frames=np.concatenate([chunk.frames for chunk in chunks]))]


def _joined(items: Iterable[Item]) -> Iterator[Item]:
    """Join consecutive pages of one kind. What was read before a fault is still yielded."""
    waiting: list[Chunk] = []
    try:
        for item in items:
            if isinstance(item, str):
                yield item
                continue
            is_full = len(waiting) * item.frames.size >= CHUNK_PIXELS // 2
            if waiting and (is_full or not _follows(item, waiting[-1])):
                yield from _in_one(waiting)
                waiting = []
            waiting.append(item)
    except Exception:
        yield from _in_one(waiting)
        raise
    yield from _in_one(waiting)


def read_chunks(name: str, select: str | None = None) -> Iterator[Item]:
    """Yield a file's frames in order, as numbered chunks of their stored values, and any notes."""
    try:
        any_read = False
        for item in _joined(_numbered(_reader_for(Path(name))(Path(name), select))):
            if isinstance(item, Chunk):
                checks.images(item.frames, "its data")
                if not any_read and ends_in_pairs(item.frames.shape):
                    yield PAIRS
                any_read = True
            yield item
        if not any_read:
            raise ValueError("it holds no image; save real numbers of shape (..., H, W)")
    except Exception as error:  # Each library has its own kinds, and damage provokes any of them.
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if not (type(error) is ValueError or isinstance(error, ImportError | PermissionError)):
            reason = f"it is truncated or damaged ({reason})"
        raise ImageFileError(f"{name}: {' '.join(reason.split())}") from None


def read_stacks(name: str, select: str | None = None) -> Iterator[NDArray[Any]]:
    """Yield only the (n, H, W) frames of those chunks. Notes become warnings."""
    for item in read_chunks(name, select):
        if isinstance(item, Chunk):
            yield item.frames
        else:
            warnings.warn(f"{name}: {item}", stacklevel=2)


def read_frames(names: list[str], select: str | None = None) -> NDArray[Any]:
    """Return all frames of some files, folders or patterns, which must have one shape."""
    stacks: list[Array] = []
    for name in expand(names):
        for stack in read_stacks(name, select):
            if stacks and stack.shape[1:] != stacks[0].shape[1:]:
                raise ImageFileError(
                    f"{name}: its shape {stack.shape[1:]} differs from the {stacks[0].shape[1:]} "
                    "before it; give images of one shape, or pick one array with select (--select)"
                )
            stacks.append(stack)
    return np.concatenate(stacks)


def read(path: Any, *, select: str | int | None = None) -> NDArray[Any]:
    """Return an image file's grey frames as an (N, H, W) array of their stored values.

    Colour becomes brightness. Of a FITS or HDF5 file, only what is its data is read.

    Parameters
    ----------
    path : str or path
        A file in any format that the command reads. A folder, a pattern or a list gives the frames
        of all its files, which must have one shape.
    select : str or int, optional
        One HDU, data set, array or channel. A wrong name lists those that exist.

    Returns
    -------
    (N, H, W) NumPy array
        A single picture has N = 1.

    Raises
    ------
    ValueError
        If a file is missing, damaged or of no known format. The message names it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.npz")
    ...     np.savez(path, frames=np.zeros((5, 30, 40)), flat=np.ones((30, 40)))
    ...     read(path, select="frames").shape
    (5, 30, 40)
    """
    if not is_path(path):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}")
    names = path if isinstance(path, list | tuple) else [path]
    return read_frames(list(map(os.fspath, names)), None if select is None else str(select))


def read_mask(name: str) -> Array:
    """Return where a file's single image is not zero."""
    frames = read_frames([name])
    if len(frames) > 1:
        raise ImageFileError(f"{name}: it has {len(frames)} frames; a mask must be a single image")
    return frames[0] != 0
