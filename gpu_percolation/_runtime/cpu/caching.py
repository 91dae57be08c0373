"""Keep compiled code on disk wherever that can be done. A cache that fails only costs time.

Numba uses a folder only if it can write there. So it would overlook the code that was compiled
while a read-only installation or container was built.

Numba also stamps a function with its own file alone. But its machine code holds the functions that
it calls and the constants that it reads, from any file. So the stamp here covers the whole package.
"""

import contextlib
import hashlib
import os
import pickle
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from numba.core import caching, config


def _digest_of(package: Path) -> str:
    digest = hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        with contextlib.suppress(OSError):  # such as an editor's lock, which is a broken link
            digest.update(source.read_bytes())
    return digest.hexdigest()


_SOURCES = _digest_of(Path(__file__).parents[2])


def _own_temporary_folder() -> Path | None:
    """The cache holds code, so nobody else may be able to write there."""
    if not hasattr(os, "getuid"):
        return Path(tempfile.gettempdir(), "gpu-percolation")  # On Windows that is the user's.
    folder = Path(tempfile.gettempdir(), f"gpu-percolation-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    is_own = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return folder if is_own and not status.st_mode & 0o077 else None


def _folders(source: str) -> Iterator[Path]:
    """Yield the places for a source file's compiled code, the best first."""
    import platformdirs

    inner = _Locator.get_suitable_cache_subpath(source)
    if config.CACHE_DIR:
        yield Path(config.CACHE_DIR, inner)
    yield Path(source).parent / "__pycache__"
    own = os.environ.get("GPU_PERCOLATION_CACHE") or platformdirs.user_cache_dir("gpu-percolation")
    yield Path(own, "numba", inner)
    with contextlib.suppress(OSError):
        if temporary := _own_temporary_folder():
            yield temporary / inner


class _Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "_Locator | None":
        return cls(function, source) if Path(source).exists() else None


class _Implementation(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _File(caching.IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        """Numba unpickles an index before it reads the stamp, and an old one names old classes."""
        try:
            return super()._load_index()
        except (AttributeError, ImportError):
            return {}


class Cache(caching.FunctionCache):  # type: ignore[misc]
    """Loads from any of the places, and saves in the first that takes it."""

    _impl_class = _Implementation

    def _files(self) -> Iterator[tuple[Path, Any]]:
        stamp = self._impl.locator.get_source_stamp(), _SOURCES
        for folder in _folders(self._py_func.__code__.co_filename):
            yield folder, _File(str(folder), self._impl.filename_base, stamp)

    def has_code(self) -> bool:
        """Tell whether the function has been compiled from these sources, for any types."""
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            return any(file._load_index() for _, file in self._files())
        return False

    def _load_overload(self, signature: Any, context: Any) -> Any:
        key = self._index_key(signature, context.codegen())
        for _, file in self._files():
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                if (data := file.load(key)) is not None:
                    return self._impl.rebuild(context, data)
        return None

    def _save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        key = self._index_key(signature, result.codegen)
        data = self._impl.reduce(result)
        for folder, file in self._files():
            try:
                folder.mkdir(parents=True, exist_ok=True)
                file.save(key, data)
                return
            except (OSError, EOFError, pickle.UnpicklingError):
                # The index is written first, and might now point at older code.
                with contextlib.suppress(OSError):
                    (folder / f"{self._impl.filename_base}.nbi").unlink()
