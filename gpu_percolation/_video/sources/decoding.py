"""Frames from video files, streams and cameras, through PyAV."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._files.grey import check_size
from ..._support.arrays import Array
from ..._support.extras import need
from ..._support.urls import redacted
from ..frames import Frame, VideoError

# In these formats the first plane is the brightness alone, as little-endian integers.
_PLAIN_LUMA = re.compile(r"(yuv[aj]?4\d\dp|gray)(\d+le)?|nv(12|21|16|24|42)")
_MISSING_SECONDS = 0.5  # A file that ends this much before its stated length is truncated.


def _luma(frame: Any) -> Array:
    """Return the brightness at its own depth."""
    if not _PLAIN_LUMA.fullmatch(frame.format.name):
        deep = max(component.bits for component in frame.format.components) > 8
        frame = frame.reformat(format="gray16le" if deep else "gray")
    plane, bits = frame.planes[0], frame.format.components[0].bits
    dtype = np.dtype("<u2" if bits > 8 else "u1")
    if plane.line_size < 0:
        return frame.to_ndarray(format="gray16le" if bits > 8 else "gray")
    rows = np.ndarray(
        (frame.height, frame.width), dtype, plane, strides=(plane.line_size, dtype.itemsize)
    )
    return rows.copy()


def _address(source: str) -> tuple[str, str | None]:
    """Return what FFmpeg should open, and the format if that is a camera."""
    if source.startswith(("camera:", "/dev/video")):
        name = source.removeprefix("camera:")
        if sys.platform == "darwin":
            return name, "avfoundation"
        if sys.platform == "win32":
            return f"video={name}", "dshow"
        return f"/dev/video{name}" if name.isdecimal() else name, "v4l2"
    # Without the prefix, FFmpeg would read a colon in a file's name as a protocol.
    return source if "://" in source else f"file:{Path(source).absolute()}", None


class Decoder:
    """An open container. Iterating decodes its first video stream, then closes it."""

    def __init__(self, source: str, timeout: float, fps: float) -> None:
        self.av, self.name = need("av", "video", "reading video"), redacted(source)
        address, camera = _address(source)
        self.timeout, is_file = timeout, address.startswith("file:")
        try:
            options = {
                "format": camera,
                "timeout": None if is_file else timeout,
                "metadata_errors": "ignore",
            }
            self.container = self.av.open(address, **options)
        except (self.av.FFmpegError, ValueError) as error:
            raise VideoError(f"{self.name}: cannot be opened: {self._reason(error)}") from None
        cover_art = self.av.stream.Disposition.attached_pic
        videos = [one for one in self.container.streams.video if not one.disposition & cover_art]
        if not videos or videos[0].codec_context is None:
            self.container.close()
            raise VideoError(f"{self.name}: has no video that can be decoded; pass a video")
        self.stream = videos[0]
        self.live = not is_file and not (address.startswith("http") and self.container.duration)
        self.total: int | None = self.stream.frames or None
        self.period = 1 / float(self.stream.guessed_rate or fps)
        self.stream.thread_type = "SLICE" if self.live else "AUTO"  # Frame threads add latency.
        self.packets, self.faults, self.reached = 0, 0, 0.0

    def _reason(self, error: Exception) -> str:
        if isinstance(error, self.av.ExitError | TimeoutError):
            return f"nothing arrived for {self.timeout:g} s; check the stream, or raise the timeout"
        # The error's own text repeats the address, with any password in it.
        cause = getattr(error, "strerror", None) or "this FFmpeg build cannot read such a source"
        return f"{redacted(cause)}; check that it is a complete video that you can reach"

    def _decoded(self) -> Iterator[Any]:
        for packet in self.container.demux():
            if packet.pts is not None:
                self.reached = max(
                    self.reached, float((packet.pts + (packet.duration or 0)) * packet.time_base)
                )
            if packet.stream.index != self.stream.index:
                continue
            self.packets += packet.size > 0
            self.faults += packet.is_corrupt
            try:
                yield from packet.decode()
            except self.av.FFmpegError:
                self.faults += 1  # The next key frame may be whole.

    def _is_truncated(self) -> bool:
        if self.live:
            return False
        stated = (self.container.duration or 0) / self.av.time_base
        if self.container.format.name == "avi":  # FFmpeg guesses its duration from the file's size.
            stated = float((self.total or 0) * self.stream.time_base)
        if self.total and self.packets >= self.total:
            return False
        slack = 1.5 * self.period if self.total else max(_MISSING_SECONDS, 3 * self.period)
        return bool(self.reached and self.reached < stated - slack)

    def __iter__(self) -> Iterator[Frame]:
        number, time = 0, -self.period
        with self.container:
            start = (self.container.start_time or 0) / self.av.time_base
            try:
                for frame in self._decoded():
                    check_size(frame.height, frame.width)
                    self.faults += frame.is_corrupt
                    time = (
                        time + self.period if frame.time is None else round(frame.time - start, 6)
                    )
                    yield Frame(_luma(frame), number, time)
                    number += 1
            except self.av.FFmpegError as error:
                raise VideoError(
                    f"{self.name}: failed after {number} frames: {self._reason(error)}"
                ) from None
            if self._is_truncated():
                raise VideoError(f"{self.name}: is truncated after {number} frames; copy it again")
        if self.faults or not number:
            raise VideoError(
                f"{self.name}: is damaged; {number} frames were read, and some may be wrong or "
                "missing"
            )
