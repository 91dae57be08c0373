"""Turn files, folders and patterns into a list of files, in natural order."""

import glob
import re
from collections.abc import Callable, Iterable
from pathlib import Path

SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".pbm", ".pnm", ".tif", ".tiff", ".btf"),
    *(".npy", ".npz", ".fits", ".fit", ".fts", ".fz", ".fits.gz"),
    *(".mrc", ".mrcs", ".h5", ".hdf5", ".hdf", ".nxs"),
)


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Order frame2 before frame10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def is_image_name(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def _files_in(folder: Path, is_wanted: Callable[[str], bool]) -> list[str]:
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    except OSError:
        return []
    return [str(entry) for entry in entries if is_wanted(entry.name) and not entry.is_dir()]


def expand(names: Iterable[str], is_wanted: Callable[[str], bool] = is_image_name) -> list[str]:
    """Return the files that the names stand for. One that gives none is kept, to be reported.

    Of a folder's files, only those whose names are wanted are taken.
    """
    files = []
    for name in names:
        found = []
        if Path(name).is_dir():
            found = _files_in(Path(name), is_wanted)
        elif not Path(name).exists():
            matches = glob.glob(name, recursive=True)  # noqa: PTH207 (Path.glob takes no absolute pattern)
            found = [match for match in matches if not Path(match).is_dir()]
        files += sorted(found, key=natural_key) or [name]
    return files
