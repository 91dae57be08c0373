"""Files that may be inside gzip or bzip2."""

import bz2
import gzip
import io
from pathlib import Path

_OPENERS = {b"\x1f\x8b": gzip.GzipFile, b"BZh": bz2.BZ2File}
SIGNATURES = tuple(_OPENERS)


def unpacked(path: Path) -> io.BufferedIOBase:
    """Open a file's content, whether it is packed or not."""
    with path.open("rb") as file:
        head = file.read(3)
    opener = next((one for sign, one in _OPENERS.items() if head.startswith(sign)), None)
    return opener(path) if opener else path.open("rb")


def is_whole(path: Path) -> bool:
    """Tell whether a packed file's stream reaches its end. Any other file is taken as whole."""
    try:
        with unpacked(path) as file:
            file.seek(0, io.SEEK_END)
    except EOFError:
        return False
    return True
