"""Turn files, folders and patterns into a list of files, in natural order."""

import glob
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

from . import formats

# A file with such a name is meant as an image, so if it cannot be read that is an error.
SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".pbm", ".pnm", ".tif", ".tiff", ".btf"),
    *(".gif", ".webp", ".jp2", ".dng", ".npy", ".npz", ".fits", ".fit", ".fts", ".fz", ".fits.gz"),
    *(".mrc", ".mrcs", ".h5", ".hdf5", ".hdf", ".nxs", ".cxi", ".cbf", ".edf"),
)
_OUR_PICTURE = re.compile(r"(.+?)(~\d+)?\.\d+\.(overlay\.png|labels\.tif)")


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Order frame2 before frame10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def is_image(name: str) -> bool:
    """Tell by its name, or else by its content, whether a file is meant as an image."""
    if name.lower().endswith(SUFFIXES):
        return True
    try:
        return Path(name).is_file() and formats.reader_for(Path(name)) is not None
    except OSError:
        return True  # Reading it will say why it cannot be.


def is_our_output(name: str) -> bool:
    try:
        is_saved = Path(name).is_file() and formats.is_saved_by_us(Path(name))
    except (OSError, RuntimeError, zipfile.BadZipFile, zlib.error):
        is_saved = False
    return is_saved or made_from(name) is not None


def made_from(name: str) -> str | None:
    """Return the name of the image, if this is one of the pictures that we make of images."""
    match = _OUR_PICTURE.fullmatch(Path(name).name)
    return match and match[1]


def subfolders(names: Iterable[str]) -> list[str]:
    """Return the folders inside the folders that are named. They are not searched."""
    inside = (one for name in names if Path(name).is_dir() for one in Path(name).glob("[!.]*/"))
    return sorted((str(one) for one in inside if one.is_dir()), key=natural_key)


def _files_in(folder: Path) -> list[str]:
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    except OSError:
        return []
    return [str(entry) for entry in entries if not entry.is_dir()]


def expand(
    names: Iterable[str],
    is_wanted: Callable[[str], bool] = is_image,
    skipped: list[str] | None = None,
) -> list[str]:
    """Return the files that the names stand for. One that gives none is kept, to be reported.

    A folder gives the files that are wanted. What this program wrote is left out of folders and
    patterns, and wherever it comes with the image that it was made from, as from a shell's pattern.
    All that is left out is added to `skipped`.
    """
    names = list(names)
    sources = {Path(name).name for name in names}
    files = []
    for name in names:
        found = kept = []
        if Path(name).is_dir():
            found = _files_in(Path(name))
            kept = [one for one in found if is_wanted(one) and not is_our_output(one)]
        elif not Path(name).exists():
            matches = glob.glob(name, recursive=True)  # noqa: PTH207 (Path.glob takes no absolute pattern)
            found = [match for match in matches if not Path(match).is_dir()]
            kept = [one for one in found if not is_our_output(one)] or found
        elif made_from(name) in sources:
            found = [name]
        files += sorted(kept, key=natural_key) or ([] if found == [name] else [name])
        if skipped is not None:
            skipped += sorted(set(found) - set(kept), key=natural_key)
    return files
