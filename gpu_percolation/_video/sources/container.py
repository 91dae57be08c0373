"""Open a video file, a stream or a camera through PyAV, and tell what kind it is."""

import re
import sys
from pathlib import Path
from typing import Any

from ..._support.extras import need
from ..._support.urls import redacted
from ..frames import VideoError
from .source import DEFAULT_FPS, Reading

NUMBERED = re.compile(r"%0?\d*d")  # in the name of a sequence of pictures, such as f%04d.png
_MISSING_SECONDS = 0.5  # A file that ends this much before its stated length is truncated.
_NETWORK_OPTIONS = {
    "rtsp_flags": "prefer_tcp",  # Over UDP, lost packets smear the frames.
    "fpsprobesize": "0",  # Frames that are read to guess a rate would seem to arrive at once.
}


class Stalled(VideoError):
    """Nothing arrived for the whole timeout."""


def address_of(source: str) -> tuple[str, str | None]:
    """Return what FFmpeg should open, and the format if that is a camera."""
    if source.startswith(("camera:", "/dev/video")):
        name = source.removeprefix("camera:")
        if sys.platform == "darwin":
            return name, "avfoundation"
        if sys.platform == "win32":
            return f"video={name}", "dshow"
        return f"/dev/video{name}" if name.isdecimal() else name, "v4l2"
    if "://" in source:
        return source, None
    path = Path(source).absolute()
    if NUMBERED.search(path.name) and not path.exists():
        path = Path(str(path.parent).replace("%", "%%"), path.name)
    return f"file:{path}", None  # Without the prefix, a colon in the name would be a protocol's.


class Container:
    """An open container, and its first video stream."""

    def __init__(self, source: str, reading: Reading) -> None:
        self.av = av = need("av", "video", "reading video")
        self.name = redacted(source)
        self.timeout = reading.timeout
        address, camera = address_of(source)
        self.is_file = address.startswith("file:")
        try:
            self.opened = av.open(
                address,
                format=camera,
                container_options={} if self.is_file else _NETWORK_OPTIONS,
                timeout=None if self.is_file else reading.timeout,
                metadata_errors="ignore",
            )
        except (av.FFmpegError, ValueError) as error:
            raise self.failure("cannot be opened", error) from None
        cover_art = av.stream.Disposition.attached_pic
        videos = [one for one in self.opened.streams.video if not one.disposition & cover_art]
        if not videos or videos[0].codec_context is None:
            self.opened.close()
            raise VideoError(f"{self.name}: has no video that can be decoded; pass a video")
        self.stream = videos[0]
        self.format: str = self.opened.format.name
        self.is_transport = self.format in ("mpegts", "hls")
        # FFmpeg numbers the frames of these itself, mostly at 25 a second.
        unstamped = self.opened.format.flags & av.format.Flags.no_timestamps.value
        self.is_stamped = not (
            unstamped or self.format.startswith("image2") or self.format.endswith("_pipe")
        )
        has_end = self.opened.duration or (self.format != "hls" and self._has_length(address))
        self.live = not self.is_file and not (address.startswith("http") and has_end)
        self.total: int | None = self.stream.frames or None
        stated = None if self.is_stamped else reading.fps
        self.period = 1 / float(stated or self.stream.guessed_rate or reading.fps or DEFAULT_FPS)
        self.stream.thread_type = "SLICE" if self.live else "AUTO"  # Frame threads add latency.

    def _has_length(self, address: str) -> bool:
        return address.startswith("http") and (self.opened.size or 0) > 0

    def failure(self, what: str, error: Exception) -> VideoError:
        if isinstance(error, self.av.ExitError | TimeoutError):
            cure = "check the stream, or raise the timeout"
            return Stalled(f"{self.name}: {what}: nothing arrived for {self.timeout:g} s; {cure}")
        # The error's own text repeats the address, with any password in it.
        cause = getattr(error, "strerror", None) or "this FFmpeg build cannot read such a source"
        cure = "check that it is a complete video that you can reach"
        return VideoError(f"{self.name}: {what}: {redacted(cause)}; {cure}")

    @property
    def origin(self) -> float | None:
        """The timestamp of the container's start, in seconds."""
        start = self.opened.start_time
        return start / self.av.time_base if self.is_stamped and start is not None else None

    def stamp_of(self, packet: Any) -> float | None:
        stamp = packet.dts if self.format == "avi" else packet.pts  # AVI has no other.
        return None if stamp is None or not self.is_stamped else float(stamp * packet.time_base)

    def is_truncated(self, packets: int, reached: float) -> bool:
        """Take the number of video packets, and the latest timestamp of any stream's end."""
        # A transport stream states no length: FFmpeg only looks at its last timestamps.
        guessed = self.opened.format.flags & self.av.format.Flags.ts_discont.value
        if self.live or not self.is_stamped or (guessed and self.format != "hls"):
            return False
        if self.total and packets >= self.total:
            return False
        stated = (self.opened.duration or 0) / self.av.time_base
        if self.format == "avi":  # FFmpeg guesses its duration from the file's size.
            stated = float((self.total or 0) * self.stream.time_base)
        slack = 1.5 * self.period if self.total else max(_MISSING_SECONDS, 3 * self.period)
        return bool(reached and reached - min(0, self.origin or 0) < stated - slack)
