"""Compile the files of kernels/ with NVRTC when first needed, and launch their kernels."""

import functools
import pkgutil
import re
import threading
from os.path import normpath
from pathlib import Path
from typing import Any, TypeAlias

import cupy
import numpy as np

from ..._support.arithmetic import ceil_div

THREADS = 128  # in a block, for every kernel
WARPS = THREADS // 32
_PACKAGE = Path(__file__).parents[2]
# A wheel carries the kernels inside the package; a checkout has them beside it.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_CONSTANT = re.compile(r"\bPY\(([^()]*)\)")
_compiling = threading.Lock()
# Kernels that only compare pixels need their width in bytes. Those that add them need their dtype.
Pixel: TypeAlias = int | np.dtype[Any]


def _value_of(constant: str) -> str:
    """Return the literal for "module.NAME" or "module.NAME[index]", within this package."""
    path, _, index = constant.strip().removesuffix("]").partition("[")
    module, _, name = path.rpartition(".")
    value = pkgutil.resolve_name(f"{_PACKAGE.name}.{module}:{name}")
    return repr(np.asarray(value[int(index)] if index else value).item())


def source_of(file: str) -> str:
    """Return a file with its headers, and the value of each PY(module.NAME), written in.

    So a constant has one home, in Python, and CuPy's cache notices a change in it or in a header.
    """
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        if path in seen:
            return ""
        seen.add(path)
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand(Path(normpath(path.parent / match[1]))), text)

    source = _CONSTANT.sub(lambda match: _value_of(match[1]), expand(KERNELS / file))
    # CuPy saves the source in the locale's encoding.
    return source.encode("ascii", "replace").decode()


def options_for(pixel: Pixel) -> tuple[str, ...]:
    size, kind = (pixel, "u") if isinstance(pixel, int) else (pixel.itemsize, pixel.kind)
    return ("--std=c++17", f"-DPIXEL_BYTES={size}", f"-DPIXEL_KIND={ord(kind)}")


@functools.cache
def _module(file: str, pixel: Pixel) -> Any:
    return cupy.RawModule(code=source_of(file), options=options_for(pixel))


@functools.cache
def _kernel(file: str, name: str, pixel: Pixel, device: int) -> Any:
    with _compiling:
        return _module(file, pixel).get_function(name)


def launch(file: str, name: str, blocks: int, *arguments: Any, pixel: Pixel = 1) -> None:
    """Queue a kernel on the current stream of the current device."""
    kernel = _kernel(file, name, pixel, cupy.cuda.runtime.getDevice())
    kernel((blocks,), (THREADS,), arguments)


def blocks_for(threads: int) -> int:
    return ceil_div(threads, THREADS)
