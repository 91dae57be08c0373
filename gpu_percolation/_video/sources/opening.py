"""Tell what kind of source was given, and open it."""

import functools
import operator
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._files.paths import is_image_name
from ..._support.adoption import adopt, is_on_gpu
from .arrays import from_arrays, from_image_files
from .decoding import Decoder
from .source import Source


def open_source(source: Any, timeout: float, fps: float) -> Source:
    if isinstance(source, Source):
        return source
    reopen = functools.partial(open_source, source, timeout, fps)
    if isinstance(source, int) and not isinstance(source, bool):
        source = f"camera:{source}"
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return Source(
            from_arrays(from_image_files(list(map(os.fspath, source))), fps), reopen=reopen
        )
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        if "://" not in name and "%" not in name:
            pattern = not Path(name).exists() and any(mark in name for mark in "*?[")
            if pattern or is_image_name(name) or Path(name).is_dir():
                return open_source([name], timeout, fps)
        decoder = Decoder(name, timeout, fps)
        is_stored = not decoder.live and ("://" in name or "%" in name or Path(name).is_file())
        return Source(decoder, decoder.live, decoder.total, reopen=reopen if is_stored else None)
    if is_on_gpu(source):
        source = adopt(source, "source")
    if not np.iterable(source):
        raise TypeError(
            "source must be a file, a URL, a camera's number or an iterable of arrays, not "
            f"{type(source).__name__}"
        )
    total = operator.length_hint(source) or None
    is_array = isinstance(source, Sequence) or hasattr(source, "shape")
    is_stored = is_array and not isinstance(source, Iterator)
    frames = from_arrays(source, fps)
    return Source(frames, total=total, foreign=True, reopen=reopen if is_stored else None)
