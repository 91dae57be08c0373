"""Compile the files of kernels/ with NVRTC when first needed, and launch their kernels."""

import functools
import re
import threading
from pathlib import Path
from typing import Any, TypeAlias

import cupy
import numpy as np

THREADS, WARPS = 128, 4  # As in basics.cuh.
_PACKAGE = Path(__file__).parents[2]
# A wheel carries the kernels inside the package; a checkout has them beside it.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_compiling = threading.Lock()
# Kernels that only compare pixels need their width in bytes. Those that add them need their dtype.
Pixel: TypeAlias = int | np.dtype[Any]


def source_of(file: str) -> str:
    """Return a file with its headers written in: CuPy's cache would not notice changes in them."""
    seen: set[str] = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (KERNELS / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand(match[1]), text)

    # CuPy saves the source in the locale's encoding.
    return expand(file).encode("ascii", "replace").decode()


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
    return -(-threads // THREADS)
