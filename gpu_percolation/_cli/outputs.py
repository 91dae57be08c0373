"""Check everything that a command is to write before its work starts, and write its tables."""

import contextlib
import errno
import itertools
import os
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from .. import _files
from .._support import archive
from .output import Rows, say

_STYLES = {".csv": "csv", ".jsonl": "jsonl"}
# The options that name a file to write, each with the endings that it allows.
_FILES: dict[str, tuple[str, ...]] = {
    "save": (),
    "plot": (".png", ".svg", ".pdf"),
    "clusters": tuple(_STYLES),
    "events": tuple(_STYLES),
}
_FOLDERS = ("labels", "overlays", "clips")


def _given(options: Namespace, names: Iterable[str]) -> dict[str, str]:
    paths = {name: getattr(options, name, None) for name in names}
    return {
        name: path
        for name, path in paths.items()
        if path is not None and (name, path) != ("events", "-")
    }


def writes_files(options: Namespace) -> bool:
    return bool(_given(options, [*_FILES, *_FOLDERS]))


def _identity(path: str) -> object:
    """Return the same for all names of one file: links, and other spellings of its case."""
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(path))
    return status.st_dev, status.st_ino


def _check_writable(folder: Path, option: str) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"{option}: cannot write in {folder}: {error.strerror}") from None


def _check_file(name: str, path: Path) -> None:
    option = f"--{name} {path}"
    endings = _FILES[name]
    if endings and path.suffix.lower() not in endings:
        raise ValueError(
            f"{option}: the name must end in {', '.join(endings[:-1])} or {endings[-1]}"
        )
    try:
        is_folder = path.is_dir()
    except OSError as error:
        raise ValueError(f"{option}: {error.strerror}") from None
    if is_folder:
        raise ValueError(f"{option}: it is a folder; give a file's name")
    if not path.parent.is_dir():
        raise ValueError(f"{option}: create the folder {path.parent} first")
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"{option}: {os.strerror(errno.EACCES)}; give another name")
    if path.is_file() or not path.exists():  # not a pipe
        _check_writable(path.parent, option)


def check_folder(option: str, path: Path) -> None:
    existing = next(one for one in (path, *path.absolute().parents) if os.path.lexists(one))
    if not existing.is_dir():
        raise ValueError(f"{option} {path}: {existing} is a file; give a folder")
    _check_writable(existing, f"{option} {path}")


def _check_pictures(read: list[str], folders: dict[str, str]) -> None:
    """Refuse to write labels or overlays over one of them that is read, as a mask may be."""
    images = {Path(path).name for path in read}
    for path in (one for one in read if _files.made_from(one) in images):
        for name, folder in folders.items():
            if _identity(str(Path(path).parent)) == _identity(folder):
                raise ValueError(f"--{name} {folder} would replace {path}; give another folder")


def _is_an_image(path: str) -> bool:
    has_content = Path(path).is_file() and Path(path).stat().st_size > 0
    return has_content and _files.is_image(path) and not _files.is_our_output(path)


def check(options: Namespace, inputs: Iterable[str] = ()) -> None:
    """Refuse an output that cannot be written, or would replace an input or another output."""
    files, folders = _given(options, _FILES), _given(options, _FOLDERS)
    for name, path in files.items():
        _check_file(name, Path(path))
    for name, path in folders.items():
        check_folder(f"--{name}", Path(path))
    if not files and not folders:
        return
    read = [*inputs, *_files.expand(_given(options, ["exclude", "picture"]).values())]
    _check_pictures(read, folders)
    taken = {_identity(path): f"the input {path}" for path in read}
    taken |= {_identity(path): f"the folder of --{name}" for name, path in folders.items()}
    for name, path in files.items():
        if other := taken.get(_identity(path)):
            raise ValueError(f"--{name} {path} would replace {other}; give another name")
        taken[_identity(path)] = f"the file of --{name}"
    saved = files.get("save")  # A shell makes `--save *.png` name the first image.
    if saved and _is_an_image(saved):
        raise ValueError(f"--save {saved} would replace an image; give another name, or remove it")


class Table:
    """A file of rows. It replaces an older one only once there is a result to put in it.

    From then on it grows row by row, so that a fault loses nothing that was written.
    """

    def __init__(self, path: str, columns: dict[str, int], keeps_older: bool = False) -> None:
        self.keeps_older = keeps_older  # for a live source, whose results cannot be made again
        self.path = path
        self.columns = columns
        self.rows: Rows | None = None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise archive.write_error(self.path, error) from None

    def _set_aside(self) -> None:
        path = Path(self.path)
        if self.keeps_older and path.is_file() and path.stat().st_size:
            others = (path.with_stem(f"{path.stem}~{number}") for number in itertools.count(1))
            kept = path.rename(next(other for other in others if not other.exists()))
            say(f"note: the earlier {path} is now {kept}")

    def start(self) -> None:
        if self.rows is None:
            with self._writing():
                self._set_aside()
                file = Path(self.path).open("w", encoding="utf-8", newline="")  # noqa: SIM115 (see close)
                self.rows = Rows(_STYLES[Path(self.path).suffix.lower()], self.columns, file)
                self.rows.start()

    def write(self, *values: object) -> None:
        self.start()
        assert self.rows
        with self._writing():
            self.rows.write(*values)

    def close(self) -> None:
        if self.rows:
            with self._writing():
                self.rows.file.close()
