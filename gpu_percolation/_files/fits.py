"""FITS, through Astropy."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._support.extras import need
from . import logs, packed
from .chunks import Item, check_size, chunks_of, listed, named, not_there

# What pipelines call the planes that describe the data, as a whole name or a word of one.
_ABOUT_THE_DATA = re.compile(
    r"(?<![A-Z])(ERR(OR|ORS)?|SIG(MA)?|STDD?EV|RMS|UNC(ERT(AINTY)?)?|I?VAR(IANCE)?|INVVAR|STAT"
    r"|WH?T|WGT|WEIGHTS?|[A-Z]*DQ|QUAL(ITY)?|FLAGS?|MASK|BPM|BADPIX)(?![A-Z])"
    r"|^(CON|CTX|SAMP|TIME|AREA|WMAP)$"
)


def _describes_data(unit: Any) -> bool:
    stated = (unit.header.get(key, "") for key in ("HDUCLAS2", "EXTTYPE"))
    return any(_ABOUT_THE_DATA.search(str(word).upper()) for word in (unit.name, *stated))


def _names(units: Any) -> dict[int, str]:
    """Name each image HDU as Astropy takes it: by its name, with its version, or by its index."""
    images = {
        index: unit
        for index, unit in enumerate(units)
        if unit.is_image and len(unit.shape) >= 2 and math.prod(unit.shape)
    }
    plain = [unit.name for unit in images.values()]
    full = [f"{unit.name},{unit.ver}" for unit in images.values()]
    return {
        index: name
        if name and plain.count(name) == 1
        else both
        if name and full.count(both) == 1
        else str(index)
        for index, name, both in zip(images, plain, full, strict=True)
    }


def _chosen(units: Any, names: dict[int, str], select: str | None) -> list[int]:
    if select is None:
        return [index for index in names if not _describes_data(units[index])] or list(names)
    wanted = select.upper().replace(" ", "")
    plain = {index: units[index].name.replace(" ", "") for index in names}
    chosen = [
        index
        for index, name in plain.items()
        if wanted in (str(index), name, f"{name},{units[index].ver}")
    ]
    if not chosen:
        raise not_there(select, list(names.values()))
    return chosen


def _images(units: Any, select: str | None, room: float) -> Iterator[Item]:
    """Frames keep the numbers that they have among all of the file's images."""
    names = _names(units)
    chosen = _chosen(units, names, select)
    if select is None and (skipped := [names[index] for index in names if index not in chosen]):
        yield f"left out {listed(skipped)}, as describing the data; select (--select) reads one"
    first = 0
    for index, name in names.items():
        unit = units[index]
        frames = math.prod(unit.shape[:-2])
        if index in chosen:
            check_size(*unit.shape[-2:])
            if frames > room:
                raise ValueError(f"it is truncated: {name} promises the shape {unit.shape}")
            yield from named(chunks_of(unit.section, unit.shape), name, first)
        first += frames


def read(path: Path, select: str | None) -> Iterator[Item]:
    fits = need("astropy.io.fits", "fits", "reading FITS")
    with logs.complaints() as complaints:
        units = fits.open(path, memmap=False, lazy_load_hdus=False)
    with units:
        said = " ".join(complaints)
        # Some cameras leave out the padding after the data, which loses nothing.
        last = units[-1].fileinfo()
        size = path.stat().st_size
        unpadded = last and last["datLoc"] + units[-1].size == size
        truncated = "Error validating header" in said or ("truncated" in said and not unpadded)
        truncated = truncated or not packed.is_whole(
            path
        )  # Astropy takes its end for the last HDU.
        try:
            yield from _images(units, select, room=1000 * size)  # Nothing packs frames tighter.
        except (ValueError, TypeError, EOFError):
            if not truncated:
                raise
        if truncated:
            raise ValueError("it is truncated")
        # Neither is proof: people keep some extensions of a file, and some programs pad.
        stated = units[0].header.get("NEXTEND")
        if isinstance(stated, int) and stated >= len(units):
            yield f"it may be incomplete: it has {len(units) - 1} of its {stated} extensions"
        elif "extra padding" in said:
            yield "it may be incomplete: it ends in zeros"
