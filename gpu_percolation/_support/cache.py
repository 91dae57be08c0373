"""Remember simulated arrays, in this process and optionally in a folder."""

import contextlib
import hashlib
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import archive
from .arrays import Array, Integers

_REVISION = 1  # Raise this whenever a simulation's results change.
_MAX_BYTES_IN_MEMORY = 64 << 20
_recent: OrderedDict[str, Array] = OrderedDict()
_lock = threading.Lock()
_making: weakref.WeakValueDictionary[str, threading.Lock] = weakref.WeakValueDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_making.clear)  # No thread there would release them.


def _digest(key: tuple[object, ...]) -> str:
    digest = hashlib.sha256()
    for part in (_REVISION, *key):
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        digest.update(b"|")
    return digest.hexdigest()[:32]


def _from_folder(path: Path) -> Integers | None:
    try:
        with archive.reading(path, "cached array") as (fields, arrays):
            return arrays["value"] if fields["key"] == path.stem else None
    except (OSError, archive.SavedFileError):
        return None


def fetch(
    key: tuple[object, ...], folder: archive.PathLike | None, make: Callable[[], NDArray[Any]]
) -> NDArray[Any]:
    """Return the array for a key. A cache that is damaged or cannot be written only costs time."""
    name = _digest(key)
    with _lock:
        making = _making.setdefault(name, threading.Lock())
    with making:  # Threads that want the same array wait for the first, and then find it.
        return _fetch(name, folder, make)


def _fetch(
    name: str, folder: archive.PathLike | None, make: Callable[[], NDArray[Any]]
) -> NDArray[Any]:
    path = None if folder is None else Path(folder, f"{name}.npz")
    stored = None if path is None else _from_folder(path)
    value = _recent.get(name) if stored is None else stored
    if value is None:
        value = make()
    if path is not None and stored is None:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            archive.write(path, "cached array", {"key": name}, {"value": value})
    value.flags.writeable = False
    with _lock:
        _recent[name] = value
        _recent.move_to_end(name)
        while len(_recent) > 256 or sum(a.nbytes for a in _recent.values()) > _MAX_BYTES_IN_MEMORY:
            _recent.popitem(last=False)
    return value
