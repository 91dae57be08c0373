"""Know a file's format by its content. Only where that says nothing does its name count."""

import functools
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from . import diffraction, fits, hdf5, mrc, npy, packed, pictures, tiff
from .chunks import Item

Reader = Callable[[Path, str | None], Iterator[Item]]

NAMES = "PNG, JPEG, TIFF, NPY, FITS, MRC, HDF5, CBF, EDF or other known image"
_HEAD_BYTES = mrc.HEADER_BYTES


def _pillow(plugin: str) -> Reader:
    return functools.partial(pictures.read, plugin=plugin)


_CBF, _EDF = (functools.partial(diffraction.read, kind=kind) for kind in ("cbf", "edf"))
_PACKED_MRC = functools.partial(mrc.read, packed=True)
# These can also be read through gzip and bzip2.
_PACKABLE: dict[bytes, Reader] = {
    rb"SIMPLE  =": fits.read,
    rb"###CBF": _CBF,
    rb"\s{0,4}\{\s*[\w ]+=[^;]*;.*\bDim_1\s*=": _EDF,
}
_BY_SIGNATURE: dict[bytes, Reader] = _PACKABLE | {
    rb"\x89PNG": _pillow("Png"),
    rb"\xff\xd8\xff": _pillow("Jpeg"),
    rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0": _pillow("Bmp"),
    rb"P[1-6](\s+|#[^\n\r]*)+\d": _pillow("Ppm"),
    rb"GIF8[79]a": _pillow("Gif"),
    rb"RIFF....WEBP": _pillow("WebP"),
    rb"....ftypavi[fs]": _pillow("Avif"),
    rb"qoif": _pillow("Qoi"),
    rb"\x01\xda[\0\1][\1\2]": _pillow("Sgi"),
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": functools.partial(pictures.read_deep, codec="jpeg2k"),
    rb"\0\0\0\x0cJXL ": functools.partial(pictures.read_deep, codec="jpegxl"),
    rb"II[*+]\0|MM\0[*+]": tiff.read,
    rb"\x93NUMPY": npy.read_npy,
    rb"\x89HDF": hdf5.read,
}
_BY_SUFFIX: dict[tuple[str, ...], Reader] = {
    (".mrc", ".mrcs"): mrc.read,
    (".h5", ".hdf5", ".nxs"): hdf5.read,
    (".npz",): npy.read_npz,
    (".cbf",): _CBF,
    (".edf",): _EDF,
    (".tga",): _pillow("Tga"),
    (".pcx",): _pillow("Pcx"),
    (".jxl",): functools.partial(pictures.read_deep, codec="jpegxl"),
    (".fits.gz",): fits.read,
}


def _matching(head: bytes, readers: dict[bytes, Reader]) -> Reader | None:
    return next((one for sign, one in readers.items() if re.match(sign, head, re.DOTALL)), None)


def _packed(path: Path) -> Reader | None:
    try:
        with packed.unpacked(path) as file:
            inner = file.read(_HEAD_BYTES)
    except (OSError, EOFError, zlib.error):
        return None
    return _matching(inner, _PACKABLE) or (_PACKED_MRC if mrc.is_mrc(inner, size=0) else None)


def _has_user_block(path: Path, size: int) -> bool:
    """HDF5 may start after 512, 1,024, 2,048 … bytes of something else, as MATLAB's does."""
    with path.open("rb") as file:
        for power in range(9, size.bit_length()):
            file.seek(1 << power)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def _members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except zipfile.BadZipFile:
        return []


def is_saved_by_us(path: Path) -> bool:
    """Tell whether a file is a saved detector or calibration."""
    if "header.npy" not in _members(path):
        return False
    with zipfile.ZipFile(path) as archive, archive.open("header.npy") as header:
        return json.dumps({"format": "gpu-percolation"})[:-1].encode() in header.read(_HEAD_BYTES)


def reader_for(path: Path) -> Reader | None:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    # MRC starts with its width, whose bytes can look like anything.
    reader = mrc.read if mrc.is_mrc(head, size) else _matching(head, _BY_SIGNATURE)
    if not reader and head.startswith(packed.SIGNATURES):
        reader = _packed(path)
    if not reader and head.startswith(b"PK") and any(n.endswith(".npy") for n in _members(path)):
        reader = npy.read_npz
    if not reader and _has_user_block(path, size):
        reader = hdf5.read
    by_name = (one for ends, one in _BY_SUFFIX.items() if path.name.lower().endswith(ends))
    return reader or next(by_name, None)
