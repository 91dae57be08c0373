"""TIFF, page by page, through tifffile."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Array
from .._support.colour import pillow_pixels
from .chunks import Chunk, channel_index, check_size, chunks_of, grey_chunk
from .logs import captured

_WHITE_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR, _LINEAR_RAW = 0, 2, 3, 5, 6, 34892
_JPEG = (7, 33007, 34892)  # tifffile turns these compressions' YCbCr into RGB.
# The fax codes and old-style JPEG, which tifffile decodes wrongly or not at all, and libtiff well.
_FOR_PILLOW = (2, 3, 4, 6, 32771)
_ALPHA = (1, 2)


def _from_palette(page: Any, indices: NDArray[Any]) -> Array:
    colours = page.colormap.T
    if colours.max() < 256:
        colours = colours.astype(np.uint8)
    elif not (colours % 257).any() or not (colours % 256).any():  # 8-bit colours, stored wide
        colours = (colours >> 8).astype(np.uint8)
    return colours[indices.astype(np.uint8) if indices.dtype == bool else indices]


def _is_one_grey(pixels: NDArray[Any]) -> bool:
    """Tell whether all planes are alike, but for a fourth that is even, as an opaque alpha is."""
    count = 3 if (pixels[..., 3:] == pixels[0, 0, 0, 3:]).all() else pixels.shape[-1]
    return all(np.array_equal(pixels[..., 0], pixels[..., i], True) for i in range(1, count))


def _colours(page: Any, file: Any, pixels: NDArray[Any]) -> Array | None:
    """Return a page's (depth, H, W, samples) as RGB, if they are colours."""
    kind = page.photometric
    if kind == _PALETTE and not file.is_imagej:  # ImageJ's palette is only how it shows the data.
        return _from_palette(page, pixels[..., 0])
    if kind == _CMYK:
        white = np.iinfo(pixels.dtype).max
        inks = (white - pixels[..., :3]) * (1 - pixels[..., 3:4] / white)
        return np.rint(inks).astype(pixels.dtype)
    if kind in (_RGB, _LINEAR_RAW) or (kind == _YCBCR and page.compression in _JPEG):
        # tifffile's default is to save an array of three or four images as colour planes.
        may_be_stack = page.shaped[0] > 1 and file.is_shaped
        if not may_be_stack or _is_one_grey(pixels):
            return pixels
    return None


def _as_shown(page: Any, file: Any, frames: NDArray[Any]) -> Array:
    """Stretch values of under 8 bits, and invert white-is-zero."""
    white = 2**page.bitspersample - 1
    if page.bitspersample < 8:
        frames = frames.astype(np.uint8) * np.uint8(255 // white)
        white = 255
    if page.photometric != _WHITE_IS_ZERO or file.is_imagej:  # That is its inverting table.
        return frames
    if frames.dtype.kind == "u":
        return white - frames
    return ~frames if frames.dtype.kind == "i" else -frames


def _through_pillow(page: Any, path: Path, select: str | None) -> Chunk:
    from PIL.TiffImagePlugin import TiffImageFile

    if page.is_subifd or page.bitspersample > 8:
        raise ValueError(f"its compression ({page.compression!r}) cannot be decoded; convert it")
    with TiffImageFile(path) as picture:
        picture.seek(page.index)
        pixels = pillow_pixels(picture)
    return grey_chunk(pixels.reshape(1, *pixels.shape[:2], -1), select)


def _page(page: Any, file: Any, path: Path, select: str | None) -> Chunk:
    planes, depth, height, width, _ = page.shaped
    check_size(height * depth, width)
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if max(ends, default=0) > file.filehandle.size:
        raise ValueError("it is truncated")
    if not any(page.databytecounts):  # tifffile would give a black page.
        raise ValueError("a page's pixels were never written")
    if page.compression in _FOR_PILLOW:
        return _through_pillow(page, path, select)
    if len(page.dataoffsets) < math.prod(page.chunked):  # tifffile would leave the rest black.
        raise ValueError("it is damaged: some of its strips or tiles are missing")
    try:
        pixels = page.asarray().reshape(page.shaped)
    except NotImplementedError:
        return _through_pillow(page, path, select)
    pixels = pixels[0] if planes == 1 else np.moveaxis(pixels[..., 0], 0, -1)
    if (colours := _colours(page, file, pixels)) is not None:
        return grey_chunk(colours, select)
    has_more = page.photometric > _PALETTE or any(extra in _ALPHA for extra in page.extrasamples)
    if has_more and page.photometric != _RGB:  # The "alpha" of such a stack is its fourth image.
        pixels = pixels[..., :1]
    name = None
    if select is not None:
        index, name = channel_index(select, pixels.shape[-1], are_colours=False)
        pixels = pixels[..., index : index + 1]
    frames = np.moveaxis(pixels, -1, 0).reshape(-1, height, width)
    return Chunk(_as_shown(page, file, frames), name)


def _full_pages(file: Any) -> Iterator[Any]:
    """Leave out masks and previews. A raw photograph's picture lies under its preview."""
    for frame in file.pages:
        page = frame.aspage()  # Once a series has been made, tifffile keeps lighter frames.
        under = [one for one in page.pages or () if not (one.is_reduced or one.is_mask)]
        if not (page.is_reduced or page.is_mask):
            yield page
        elif under:
            yield from under
        elif len(file.pages) == 1:
            yield page


def _channel_of_each(file: Any) -> tuple[int, NDArray[Any]] | None:
    """Return a hyperstack's number of channels, and the channel of each of its images."""
    if not (file.is_imagej or file.is_ome) or "C" not in (axes := file.series[0].axes):
        return None
    leading = file.series[0].shape[: axes.index("Y")]
    if axes.index("C") >= len(leading) or file.pages[0].samplesperpixel > 1:
        return None
    return leading[axes.index("C")], np.indices(leading, sparse=False)[axes.index("C")].ravel()


def _chunks(file: Any, path: Path, select: str | None) -> Iterator[Chunk]:
    import tifffile

    if len(file.pages) == 1 and (file.is_imagej or file.is_shaped) and file.series[0].is_truncated:
        # Large ImageJ stacks describe only their first page.
        colour = file.pages[0].samplesperpixel > 2
        yield from chunks_of(tifffile.memmap(path, mode="r"), file.series[0].shape, colour, select)
        return
    for page in _full_pages(file):
        yield _page(page, file, path, select)
    stated = (file.imagej_metadata or {}).get("images", 0)
    if stated > len(file.pages) * max(1, file.pages[0].samplesperpixel):
        raise ValueError(f"it is truncated or damaged: it should have {stated} images")


def _of_channel(
    chunks: Iterator[Chunk], count: int, channels: NDArray[Any], select: str
) -> Iterator[Chunk]:
    wanted, name = channel_index(select, count, are_colours=False)
    done = 0
    for chunk in chunks:
        kept = channels.take(np.arange(done, done + len(chunk.frames)), mode="wrap") == wanted
        done += len(kept)
        if kept.any():
            yield Chunk(chunk.frames[kept], name)


def read(path: Path, select: str | None) -> Iterator[Chunk]:
    import tifffile

    with captured("tifffile") as records, tifffile.TiffFile(path) as file:
        if select is not None and (hyperstack := _channel_of_each(file)):
            yield from _of_channel(_chunks(file, path, None), *hyperstack, select)
        else:
            yield from _chunks(file, path, select)
    # tifffile ends a truncated file's pages without an error.
    for record in records:
        if record.levelno >= logging.WARNING and "TiffPages" in (message := record.getMessage()):
            raise ValueError(f"it is truncated or damaged: {message.rpartition('> ')[2]}")
