"""HDF5, with NeXus and the other conventions that say which data is the signal."""

import math
import os
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._support.arithmetic import ceil_div
from .._support.colour import is_colour
from .._support.extras import need
from .chunks import Item, chunks_of, holds_images, listed, named, not_there

# Where detectors' master files, CXI and Data Exchange keep their frames.
_USUAL_PLACE = re.compile(r"/(entry[^/]*/data[^/]*|exchange[^/]*)/data(_\d+)?")
_USUAL_GROUP = re.compile(r"/entry[^/]*(/data[^/]*)?|/exchange[^/]*")
_SMALL = 4  # An array with a side no longer than this is a matrix or a table, not a picture.
_MAX_DEPTH = 8  # of virtual data sets that are made of others


class _Missing(ValueError):
    """Something that the file points to is not there."""


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_image(item: Any) -> bool:
    return isinstance(item, _Missing) or holds_images(item.shape, item.dtype)


class _Contents:
    """Every data set, through all links. One that cannot be reached stands as its error."""

    def __init__(self, h5py: Any, file: Any) -> None:
        self.h5py = h5py
        self.items: dict[str, Any] = {}  # by path
        self.signals: list[str] = []
        self._seen = {file.id}
        self._walk(file, "/")

    def _walk(self, group: Any, path: str) -> None:
        signal = _text(group.attrs.get("signal", ""))
        if signal and signal not in list(group):
            here = posixpath.join(path, signal)
            self.items[here] = _Missing(f"its signal {here} is missing; give select (--select)")
            self.signals.append(here)
        for name in group:
            here = posixpath.join(path, name)
            try:
                item = group[name]
            except (KeyError, OSError, RuntimeError):
                link = group.get(name, getlink=True)
                if not hasattr(link, "path"):
                    raise
                target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
                item = _Missing(
                    f"{here} links to {target}, which is missing; put it back beside this file"
                )
            if isinstance(item, self.h5py.Group):
                if item.id not in self._seen:
                    self._seen.add(item.id)
                    self._walk(item, here)
            elif isinstance(item, self.h5py.Dataset | _Missing):
                self.items[here] = item
                marked = hasattr(item, "attrs") and _text(item.attrs.get("signal", "")) == "1"
                self.signals += [here] if name == signal or marked else []

    def images(self, paths: Any) -> list[str]:
        """Keep the paths of images, and of several paths to one image only the first."""
        first: dict[Any, str] = {}
        for path in paths:
            if _is_image(item := self.items[path]):
                first.setdefault(getattr(item, "id", path), path)
        return list(first.values())

    def signal(self) -> list[str]:
        """Return the images that the file says are its data, if it says so."""
        usual = [path for path in self.items if _USUAL_PLACE.fullmatch(path)]
        # A master file can have both numbered links, and one data set that joins them.
        joined = [path for path in usual if path.rpartition("_")[0] not in usual]
        # Where the signal is one of the numbered links, it goes on in the others.
        series = {path.rpartition("_")[0] for path in self.signals if path in joined}
        signals = self.signals + [path for path in joined if path.rpartition("_")[0] in series]
        lost = [
            path
            for path, item in self.items.items()
            if isinstance(item, _Missing) and _USUAL_GROUP.fullmatch(path)
        ]
        found = self.images(signals) or self.images(joined)
        return found + [path for path in lost if found and path not in found]


def _find(name: str, to_device_of: Path) -> Path | None:
    """Look where HDF5 looks for the file of a virtual data set's source."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(to_device_of.parent))
    folders: list[str | Path] = [
        *filter(None, prefixes.split(os.pathsep)),
        to_device_of.parent,
        ".",
    ]
    relative = Path(name).name if Path(name).is_absolute() else name
    places = [Path(name)] * Path(name).is_absolute() + [Path(one, relative) for one in folders]
    return next((place for place in places if place.is_file()), None)


def _is_partly_written(data: Any, path: str) -> bool:
    """Refuse a data set that has no stored values, or whose raw files are too short."""
    if data.external:
        files = [(Path(name), offset, size) for name, offset, size in data.external]
        if all(file.is_file() for file, _, _ in files):  # Otherwise HDF5 looks on, or says so.
            stored = sum(min(size, file.stat().st_size - start) for file, start, size in files)
            if stored < data.nbytes:
                raise ValueError(f"{path} is stored in {files[-1][0]}, which is truncated")
        return False
    if data.size and not data.id.get_storage_size():
        raise ValueError(f"{path} was never written; check that its acquisition has finished")
    if not data.chunks:
        return False
    return bool(data.id.get_num_chunks() < math.prod(map(ceil_div, data.shape, data.chunks)))


def _has_holes(h5py: Any, data: Any, path: str, depth: int = 0) -> bool:
    """HDF5 gives its fill value for all that is missing. Refuse that, unless it is only a part."""
    settings = data.id.get_create_plist()
    filters = [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        need("hdf5plugin", "hdf5", f"the compression of {path}")
    if not data.is_virtual:
        return _is_partly_written(data, f"{data.name} in {data.file.filename}" if depth else path)
    has_holes = False
    own = Path(data.file.filename)
    sources = {(one.file_name, one.dset_name) for one in data.virtual_sources()}
    for name, inner in sorted(sources) if depth < _MAX_DEPTH else []:
        if "%b" in name + inner:  # A numbered series ends where its files do.
            name, inner = name.replace("%b", "0"), inner.replace("%b", "0")
        place = own if name == "." else _find(name.replace("%%", "%"), own)
        if place is None:
            raise _Missing(
                f"{path} is made from {name}, which is missing; put it back beside this file"
            )
        with h5py.File(place, "r") as file:
            if (source := file.get(inner)) is None:
                link = file.get(inner, getlink=True)
                lost = getattr(link, "filename", f"{inner} in {place.name}")
                raise _Missing(f"{path} is made from {lost}, which is missing; put it back")
            has_holes |= _has_holes(h5py, source, path, depth + 1)
    return has_holes


def _selected(contents: _Contents, select: str) -> list[str]:
    """Take a whole path, or else the end of any."""
    ending = "/" + select.strip("/")
    paths = (
        [ending] if ending in contents.items else [p for p in contents.items if p.endswith(ending)]
    )
    if chosen := contents.images(paths):
        return chosen
    raise not_there(select, contents.images(contents.items))


def _is_small(item: Any) -> bool:
    return (
        not isinstance(item, _Missing)
        and not is_colour(item.shape)
        and min(item.shape[-2:]) <= _SMALL
    )


def read(path: Path, select: str | None) -> Iterator[Item]:
    h5py = need("h5py", "hdf5", "reading HDF5")
    with h5py.File(path, "r") as file:
        contents = _Contents(h5py, file)
        chosen = contents.signal() if select is None else _selected(contents, select)
        if not chosen:
            every = contents.images(contents.items)
            chosen = [name for name in every if not _is_small(contents.items[name])] or every
            if small := [name for name in every if name not in chosen]:
                yield f"left out {listed(small)}, as too small; select (--select) reads one"
        for name in chosen:
            data = contents.items[name]
            if isinstance(data, _Missing):
                raise ValueError(str(data))
            try:
                if _has_holes(h5py, data, name):
                    yield (
                        f"parts of {name} were never written, and are read as blank; check that "
                        "its acquisition has finished"
                    )
            except _Missing as error:
                raise ValueError(str(error)) from None
            yield from named(chunks_of(data, data.shape, is_colour(data.shape)), name)
