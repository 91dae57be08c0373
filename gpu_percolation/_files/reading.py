"""Choose a reader by a file's content, and report any failure in one line."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .._support import checks
from .._support.arrays import Array
from . import arrays, pictures, tiff
from .grey import CHUNK_PIXELS
from .paths import expand

Reader = Callable[[Path], Iterator[Array]]

_BY_SIGNATURE: list[tuple[tuple[bytes, ...], Reader]] = [
    ((b"\x89PNG",), functools.partial(pictures.read, plugin="Png")),
    ((b"\xff\xd8\xff",), functools.partial(pictures.read, plugin="Jpeg")),
    ((b"BM",), functools.partial(pictures.read, plugin="Bmp")),
    (tuple(b"P%d" % kind for kind in range(1, 7)), functools.partial(pictures.read, plugin="Ppm")),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.read),
    ((b"\x93NUMPY",), arrays.read_npy),
    ((b"PK\3\4",), arrays.read_npz),
    ((b"SIMPLE  =",), arrays.read_fits),
    ((b"\x89HDF",), arrays.read_hdf5),
]
# These begin with no signature, or need not.
_BY_SUFFIX: list[tuple[tuple[str, ...], Reader]] = [
    ((".mrc", ".mrcs"), arrays.read_mrc),
    ((".fits.gz",), arrays.read_fits),
    ((".h5", ".hdf5"), arrays.read_hdf5),
]


class ImageFileError(ValueError):
    """A file cannot be read. The message is one line, and begins with the file's name."""


def _reader_for(path: Path) -> Reader:
    if path.is_dir():
        raise ValueError("this folder has no image files; for subfolders, use 'folder/**/*.tif'")
    if not path.exists():
        raise ValueError("no such file; check the name")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise ValueError("the file is empty")
    by_content = [read for signatures, read in _BY_SIGNATURE if start.startswith(signatures)]
    by_name = [read for suffixes, read in _BY_SUFFIX if path.name.lower().endswith(suffixes)]
    for read in by_name + by_content:
        return read
    raise ValueError(
        "not a PNG, JPEG, BMP, PGM, TIFF, NPY, NPZ, FITS, MRC or HDF5 file; convert it, or for "
        "video use `screen`"
    )


def _joined(chunks: Iterator[Array]) -> Iterator[Array]:
    """Join consecutive pages of one kind. What was read before a fault is still yielded."""
    waiting: list[Array] = []
    try:
        for chunk in chunks:
            if waiting and (chunk.shape[1:], chunk.dtype) != (
                waiting[0].shape[1:],
                waiting[0].dtype,
            ):
                yield np.concatenate(waiting)
                waiting = []
            waiting.append(chunk)
            if len(waiting) * chunk.size >= CHUNK_PIXELS // 2:
                yield chunk if len(waiting) == 1 else np.concatenate(waiting)
                waiting = []
    except Exception:
        yield from waiting
        raise
    if waiting:
        yield np.concatenate(waiting)


def read_stacks(name: str) -> Iterator[Array]:
    """Yield all of a file's frames in order, as (n, H, W) chunks of their stored values."""
    try:
        any_read = False
        for chunk in _joined(_reader_for(Path(name))(Path(name))):
            checks.images(chunk, "its data")
            any_read = True
            yield chunk
        if not any_read:
            raise ValueError("it holds no image; save real numbers of shape (..., H, W)")
    except Exception as error:  # Each library has its own kinds, and damage provokes any of them.
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if not (type(error) is ValueError or isinstance(error, ImportError | PermissionError)):
            reason = f"it is truncated or damaged ({reason})"
        raise ImageFileError(f"{name}: {' '.join(reason.split())}") from None


def read_frames(names: list[str]) -> Array:
    """Return all frames of some files, folders or patterns, which must have one shape."""
    stacks: list[Array] = []
    for name in expand(names):
        for stack in read_stacks(name):
            if stacks and stack.shape[1:] != stacks[0].shape[1:]:
                raise ImageFileError(
                    f"{name}: its shape {stack.shape[1:]} differs from the {stacks[0].shape[1:]} "
                    "before it; give images of one shape"
                )
            stacks.append(stack)
    return np.concatenate(stacks)


def read_mask(name: str) -> Array:
    """Return where a file's single image is not zero."""
    frames = read_frames([name])
    if len(frames) > 1:
        raise ImageFileError(f"{name}: it has {len(frames)} frames; a mask must be a single image")
    return frames[0] != 0
