"""The saved form of calibrations and detectors: an NPZ of plain arrays and one JSON header."""

import contextlib
import json
import math
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import Array

FORMAT_VERSIONS = {"calibration": 1, "detector": 3, "cached array": 1}  # Earlier ones are read too.
PathLike: TypeAlias = str | os.PathLike[str]
Fields: TypeAlias = dict[str, Any]  # of the header
Arrays: TypeAlias = dict[str, Array]
_FORMAT = "gpu-percolation"
_MAX_BYTES = 8 << 30


class SavedFileError(ValueError):
    """A saved calibration or detector is damaged, too new, or not what was asked for."""


def write_error(path: PathLike, error: OSError) -> OSError:
    """Return an error of the same kind that names the user's path."""
    if error.errno is None:
        return error
    kind = type(OSError(error.errno, ""))
    failure = kind(f"cannot write {path}: {error.strerror}")
    failure.errno = error.errno
    return failure


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only if the block succeeds."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: create the folder {target.parent} first")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder; give a file name")
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:  # Its own text would name the temporary file.
        raise write_error(target, error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write(path: PathLike, kind: str, fields: Fields, arrays: Arrays) -> None:
    """Save atomically. Arrays that are None are left out."""
    header = {"format": _FORMAT, "version": FORMAT_VERSIONS[kind], "kind": kind, "fields": fields}
    present = {name: array for name, array in arrays.items() if array is not None}
    present["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **present)


def array_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read an NPY stream's shape, whether its order is Fortran's, and its dtype."""
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, column_major, dtype = header(file)
    if min(shape, default=0) < 0:
        raise ValueError(f"it is damaged: its header gives the shape {shape}")
    return shape, column_major, dtype


def _array_in(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """NumPy would make room for whatever the header promises."""
    with archive.open(name) as file:
        shape, _, dtype = array_header(file)
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise ValueError(f"{name} is shorter than its shape, {shape}")
        if dtype.kind not in "biuf":
            raise ValueError(f"{name} does not hold numbers")
        file.seek(0)
        return np.lib.format.read_array(file)


def _arrays_in(file: Any) -> dict[str, NDArray[Any]]:
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise ValueError(f"it unpacks to more than {_MAX_BYTES >> 30} GiB")
        if archive.testzip():
            raise ValueError("a checksum is wrong")
        return {name.removesuffix(".npy"): _array_in(archive, name) for name in archive.namelist()}


@contextlib.contextmanager
def reading(path: PathLike, kind: str) -> Iterator[tuple[Fields, Arrays]]:
    """Yield a file's fields and arrays. What the block finds wrong with them counts as damage."""
    with Path(path).open("rb") as file:
        try:
            arrays = _arrays_in(file)
            header = json.loads(arrays.pop("header").tobytes())
            if header["format"] != _FORMAT:
                raise ValueError("another program wrote it")
            if header["kind"] != kind:
                raise SavedFileError(f"{path} holds a {header['kind']}; pass a saved {kind}")
            if header["version"] > FORMAT_VERSIONS[kind]:
                raise SavedFileError(
                    f"{path} has format version {header['version']}, newer than this release "
                    f"reads ({FORMAT_VERSIONS[kind]}); upgrade gpu-percolation"
                )
            yield header["fields"], arrays
        except SavedFileError:
            raise
        except (
            *(ValueError, LookupError, TypeError, AttributeError, OSError, EOFError, RuntimeError),
            *(ArithmeticError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
        ) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise SavedFileError(
                f"{path} is damaged or is not a saved {kind} ({reason}); make and save it again"
            ) from None


def flag(value: Any, name: str) -> bool:
    """Return a field that must be true or false."""
    if not isinstance(value, bool):
        raise ValueError(f"{name} is neither true nor false")
    return value
