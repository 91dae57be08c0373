"""Tell what kind of source was given, and open it."""

import operator
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ... import _files
from ..._files.chunks import listed
from ..._support.adoption import adopt, is_on_gpu
from .arrays import from_arrays, from_image_files, timed
from .container import NUMBERED, Container
from .decoding import Decoder
from .reconnecting import Stream
from .recording import Recording
from .source import Reading, Source

VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".3gp", ".ogv"),
    *(".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".vob", ".mxf", ".dav", ".y4m", ".nut"),
    *(".h264", ".264", ".h265", ".265", ".hevc", ".mjpeg", ".mjpg"),
    *(".m2t", ".m2v", ".mod", ".tod", ".f4v", ".3g2", ".dv"),
)
_OUR_OWN = re.compile(r"event\.\d{7,}[.~]")  # the clips and overlays of an earlier run
_STILLS_A_CLIP = 10  # A trail camera saves a few stills beside each clip, and a time lapse more.


def _is_video_name(name: str) -> bool:
    return name.lower().endswith(VIDEO_SUFFIXES)


def _is_image(name: str) -> bool:
    """Video in JPEG's clothing is known by its name, and an animation is timed by FFmpeg."""
    return not (_is_video_name(name) or name.lower().endswith(".gif")) and _files.is_image(name)


def _is_for_image_reader(name: str) -> bool:
    """It also explains why a folder or a pattern gave nothing."""
    path = Path(name)
    if path.exists():
        return path.is_dir() or _is_image(name)
    is_pattern = any(mark in name for mark in "*?[")
    return is_pattern or (_is_image(name) and not NUMBERED.search(path.name))


def _files_of(names: list[str], skipped: list[str]) -> list[str]:
    """Expand folders and patterns to their images and videos."""
    files = []
    for name in names:
        found = _files.expand([name], is_wanted=bool)
        known = [one for one in found if _is_image(one) or _is_video_name(one)] or found
        files += [one for one in known if not _OUR_OWN.match(Path(one).name)] or known
        skipped += sorted(set(found) - set(known))
        if Path(name).is_dir():
            skipped += _files.subfolders([name])
    return files


def _images(names: list[str], reading: Reading) -> Source:
    frames = reading.trimmed(timed(from_image_files(names), reading))
    return Source(frames, reopen=lambda _: _images(names, reading))


def _video(name: str, reading: Reading) -> Source:
    container = Container(name, reading)
    if container.live:
        stream = Stream(name, container, reading)
        return Source(
            reading.trimmed(stream),
            live=True,
            is_decoded=True,
            is_stamped=container.is_stamped,
            can_wait=not stream.decoder.by_arrival,
        )
    is_pipe = container.is_file and Path(name).exists() and not Path(name).is_file()
    return Source(
        reading.trimmed(Decoder(container, reading)),
        total=container.total if reading.end == np.inf and not reading.start else None,
        is_decoded=True,
        is_stamped=container.is_stamped,
        can_wait=not is_pipe,
        reopen=None if is_pipe else lambda _: _video(name, reading),
    )


def _named(names: list[str], reading: Reading) -> Source:
    if len(names) == 1 and ("://" in names[0] or names[0].startswith("camera:")):
        return _video(names[0], reading)
    skipped: list[str] = []
    files = _files_of(names, skipped)
    images = [name for name in files if _is_for_image_reader(name)]
    videos = [name for name in files if not _is_for_image_reader(name)]
    if len(images) > _STILLS_A_CLIP * len(videos):
        source = _images(images, reading)
        skipped = videos + skipped
    else:
        stills = {name for name in images if Path(name).is_file()}  # The rest are to be reported.
        videos = [name for name in files if name not in stills]
        source = Recording(videos, reading).source() if videos[1:] else _video(videos[0], reading)
        skipped = [name for name in images if name in stills] + skipped
    if skipped:
        source.note = (
            f"left out {len(skipped):,} of the files and folders: {listed(skipped, most=3)}; name "
            "them to screen them"
        )
    return source


def open_source(source: Any, reading: Reading) -> Source:
    if isinstance(source, Source):
        return source
    if isinstance(source, int) and not isinstance(source, bool):
        source = f"camera:{source}"
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return _named(list(map(os.fspath, source)), reading)
    if is_on_gpu(source):
        source = adopt(source, "source")
    if not np.iterable(source):
        raise TypeError(
            "source must be a file, a URL, a camera's number or an iterable of arrays, not "
            f"{type(source).__name__}"
        )
    is_array = isinstance(source, Sequence) or hasattr(source, "shape")
    is_stored = is_array and not isinstance(source, Iterator)
    return Source(
        reading.trimmed(timed(from_arrays(source, reading), reading, arriving=not is_stored)),
        total=operator.length_hint(source) or None,
        foreign=True,
        can_wait=is_stored,
        reopen=(lambda _: open_source(source, reading)) if is_stored else None,
    )
