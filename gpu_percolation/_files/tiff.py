"""TIFF, page by page, through tifffile."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.colour import from_colour
from .grey import check_size, chunks_of

_WHITE_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 2, 3, 5, 6
_JPEG = (6, 7, 33007, 34892)  # tifffile turns these compressions' YCbCr into RGB.
_ALPHA = (1, 2)


@contextlib.contextmanager
def _faults() -> Iterator[list[str]]:
    """Collect what tifffile only logs: it ends a truncated file's pages without an error."""
    faults: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.levelno >= logging.WARNING and "TiffPages" in message:
            faults.append(message.rpartition("> ")[2])
        return False

    logging.getLogger("tifffile").addFilter(keep)
    try:
        yield faults
    finally:
        logging.getLogger("tifffile").removeFilter(keep)


def _from_palette(page: Any, indices: Array) -> Array:
    colours = page.colormap.T
    if colours.max() < 256:
        colours = colours.astype(np.uint8)
    elif not (colours % 257).any() or not (colours % 256).any():  # 8-bit colours, stored wide
        colours = (colours >> 8).astype(np.uint8)
    return from_colour(colours)[indices.astype(np.uint8) if indices.dtype == bool else indices]


def _frames(page: Any, file: Any) -> Array:
    planes, depth, height, width, _ = page.shaped
    check_size(height * depth, width)
    pixels = page.asarray().reshape(page.shaped)
    pixels = pixels[0] if planes == 1 else np.moveaxis(pixels[..., 0], 0, -1)
    first, kind = pixels[..., 0], page.photometric
    if kind == _PALETTE and not file.is_imagej:  # ImageJ's palette is only how it shows the data.
        return _from_palette(page, first)
    if kind == _CMYK:
        white = np.iinfo(pixels.dtype).max
        inks = (white - pixels[..., :3]) * (1 - pixels[..., 3:4] / white)
        return from_colour(np.rint(inks).astype(pixels.dtype))
    if kind == _RGB or (kind == _YCBCR and page.compression in _JPEG):
        # tifffile's default is to save an array of three or four images as colour planes.
        stacked = (
            planes > 1
            and file.is_shaped
            and not np.array_equal(first, pixels[..., 1], equal_nan=True)
        )
        if not stacked:
            return from_colour(pixels)
    elif kind > _PALETTE or any(extra in _ALPHA for extra in page.extrasamples):
        pixels = pixels[..., :1]
    frames = np.moveaxis(pixels, -1, 0).reshape(-1, height, width)
    white = 2**page.bitspersample - 1
    if page.bitspersample < 8:
        frames, white = frames.astype(np.uint8) * np.uint8(255 // white), 255
    if kind != _WHITE_IS_ZERO:
        return frames
    return (
        white - frames
        if frames.dtype.kind == "u"
        else ~frames
        if frames.dtype.kind == "i"
        else -frames
    )


def read(path: Path) -> Iterator[Array]:
    import tifffile

    with _faults() as faults, tifffile.TiffFile(path) as file:
        if (
            len(file.pages) == 1
            and (file.is_imagej or file.is_shaped)
            and file.series[0].is_truncated
        ):
            # Large ImageJ stacks describe only their first page.
            shape = file.series[0].shape
            yield from chunks_of(
                tifffile.memmap(path, mode="r"), shape, file.pages[0].samplesperpixel > 2
            )
            return
        for page in file.pages:
            if not (page.is_reduced or page.is_mask) or len(file.pages) == 1:
                ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
                if max(ends, default=0) > file.filehandle.size:
                    check_size(page.imagelength, page.imagewidth)
                    raise ValueError("it is truncated")
                yield _frames(page, file)
        stated = (file.imagej_metadata or {}).get("images", 0)
        if stated > len(file.pages) * max(1, file.pages[0].samplesperpixel):
            faults.append(f"it should have {stated} images")
        if faults:
            raise ValueError(f"it is truncated or damaged: {faults[0]}")
