"""NPY, NPZ, FITS, MRC and HDF5: files of bare arrays, read a chunk at a time."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._support.arrays import Array
from .._support.colour import is_colour
from .._support.extras import need
from .grey import MOST_PIXELS, chunks_of, holds_images


class _Stream:
    """Serves the consecutive slices that `chunks_of` asks for, by reading on through a file."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.file, self.dtype = file, dtype
        self.layout = np.broadcast_to(False, shape)

    def __getitem__(self, index: Any) -> Array:
        size = self.layout[index].size * self.dtype.itemsize
        data = self.file.read(size)
        if len(data) < size:
            raise ValueError("it is truncated")
        return np.frombuffer(data, self.dtype)


def _from_npy(file: IO[bytes], path: Path | None) -> Iterator[Array]:
    """Read one NPY stream. `path` is given if that is a whole file."""
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, column_major, dtype = header(file)
    if not holds_images(shape, dtype):
        if path:
            raise ValueError(
                f"it holds {dtype} of shape {shape}; save real numbers of shape (..., H, W)"
            )
        return
    source: Any = _Stream(file, shape, dtype)
    if column_major and path:
        source = np.load(path, mmap_mode="r")
    elif column_major:
        if math.prod(shape) > MOST_PIXELS:
            raise ValueError("so large an array in Fortran order cannot stream; save it as NPY")
        source = source[...].reshape(shape, order="F")
    yield from chunks_of(source, shape, is_colour(shape))


def read_npy(path: Path) -> Iterator[Array]:
    with path.open("rb") as file:
        yield from _from_npy(file, path)


def read_npz(path: Path) -> Iterator[Array]:
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    yield from _from_npy(file, None)


def read_fits(path: Path) -> Iterator[Array]:
    fits = need("astropy.io.fits", "fits", "reading FITS")
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        units = fits.open(path, memmap=False, lazy_load_hdus=False)
    with units:
        said = " ".join(str(complaint.message) for complaint in complaints)
        # Some cameras leave out the padding after the data, which loses nothing.
        last = units[-1].fileinfo()
        unpadded = last and last["datLoc"] + units[-1].size == path.stat().st_size
        truncated = "Error validating header" in said or ("truncated" in said and not unpadded)
        try:
            for unit in units:
                if unit.is_image and len(unit.shape) >= 2 and math.prod(unit.shape):
                    yield from chunks_of(unit.section, unit.shape)
        except (ValueError, TypeError):
            if not truncated:
                raise
        if truncated:
            raise ValueError("it is truncated")


def read_mrc(path: Path) -> Iterator[Array]:
    with need("mrcfile", "mrc", "reading MRC").mmap(path, mode="r") as file:
        if holds_images(file.data.shape, file.data.dtype):
            yield from map(np.array, chunks_of(file.data, file.data.shape))


def read_hdf5(path: Path) -> Iterator[Array]:
    h5py = need("h5py", "hdf5", "reading HDF5")
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for item in map(file.get, names):
            if isinstance(item, h5py.Dataset) and holds_images(item.shape, item.dtype):
                yield from chunks_of(item, item.shape, is_colour(item.shape))
