"""What clips are made from: a source's own packets where a player takes them, or else pictures."""

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ..._support.arrays import Integers

MAX_REORDERED = 16  # frames, by which H.264 and H.265 let a frame come out late
_MP4_CODECS = {"h264", "hevc", "av1", "vp9", "mpeg4"}
_MATROSKA_CODECS = {"mjpeg", "vp8", "mpeg1video", "mpeg2video", "theora", "prores", "ffv1"}


@dataclass(frozen=True)
class Coding:
    """Pieces whose codings are equal can follow each other in one clip."""

    suffix: str
    parameters: tuple[Any, ...]
    template: Any = field(default=None, compare=False)  # a stream, or None for pictures
    reorders: bool = False

    @classmethod
    def of_stream(cls, av: Any, stream: Any) -> "Coding | None":
        """Return how to copy a stream's packets, or None if they are better encoded anew."""
        context = stream.codec_context
        name = context.codec.canonical_name
        if name not in _MP4_CODECS | _MATROSKA_CODECS or not context.width:
            return None
        # The source may be closed before its clip is written, so its parameters are copied.
        holder = av.open(io.BytesIO(), "w", format="matroska")
        template = holder.add_stream_from_template(stream, opaque=True)
        parameters = name, context.width, context.height, context.pix_fmt, context.extradata
        return cls(
            ".mp4" if name in _MP4_CODECS else ".mkv", parameters, template, context.has_b_frames
        )


@dataclass(eq=False)
class Piece:
    """A packet or a picture. Packets come in the order in which they are decoded."""

    coding: Coding
    content: Any  # the packet's bytes, or a function that gives an (H, W) or (H, W, 3) array
    nbytes: int
    is_key: bool = True
    time: float | None = None  # of its frame, once that has been decoded

    @classmethod
    def of_picture(
        cls, pixels: NDArray[Any], colour: Callable[[], NDArray[Any] | None] | None, time: float
    ) -> "Piece":
        def picture() -> Integers:
            coloured = colour() if colour else None
            return pixels if coloured is None else coloured

        nbytes = pixels.nbytes * (4 if colour else 1)
        return cls(Coding(".mp4", pixels.shape), picture, nbytes, time=time)
