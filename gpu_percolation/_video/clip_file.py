"""Write one clip, which is complete or absent."""

import contextlib
import heapq
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import archive
from .._support.arrays import Array
from .._support.extras import need
from .sources.pieces import MAX_REORDERED, Coding, Piece

_TICK = Fraction(1, 90_000)
_LAST_FRAME = 3600  # ticks, for which a frame lasts if none has shown the rate


class _Copier:
    """Stamps packets with their frames' times, and with times of decoding that fit those."""

    def __init__(self, av: Any, container: Any, coding: Coding) -> None:
        self.av = av
        self.container = container
        self.stream = container.add_stream_from_template(coding.template, opaque=True)
        self.stream.time_base = _TICK
        self.lead = MAX_REORDERED if coding.reorders else 0
        self.shown: list[int] = []  # a heap of stamps, which become those of decoding in order
        self.decoded_at: int | None = None
        self.duration = _LAST_FRAME

    def write(self, piece: Piece, stamp: int) -> None:
        if self.decoded_at is None:
            self.shown = [stamp - (self.lead - i) * _LAST_FRAME for i in range(self.lead)]
        decoded_at = heapq.heappushpop(self.shown, stamp)
        if self.decoded_at is not None:
            decoded_at = max(decoded_at, self.decoded_at + 1)
            self.duration = decoded_at - self.decoded_at
        self.decoded_at = decoded_at
        packet = self.av.Packet(piece.content)
        packet.stream = self.stream
        packet.time_base = _TICK
        packet.dts = decoded_at
        packet.pts = max(stamp, decoded_at)
        packet.duration = self.duration
        packet.is_keyframe = piece.is_key
        self.container.mux(packet)

    def finish(self) -> None:
        """Nothing is held back."""


class _Encoder:
    """Encodes pictures as players expect: 8 bits, 4:2:0, and even sides."""

    def __init__(self, av: Any, container: Any, coding: Coding) -> None:
        self.av = av
        self.container = container
        # FFmpeg is sometimes built without x264, for its licence.
        x264 = "libx264" in av.codecs_available
        options = {"preset": "veryfast", "crf": "20", "bf": "0"} if x264 else {"qmax": "4"}
        self.stream = container.add_stream("libx264" if x264 else "mpeg4", 25, options)
        self.stream.height, self.stream.width = (side + side % 2 for side in coding.parameters)
        self.stream.pix_fmt = "yuv420p"
        self.stream.codec_context.time_base = Fraction(1, 1000)
        self.levels: Array | None = None
        self.last = -1

    def _in_8_bits(self, picture: NDArray[Any]) -> Array:
        """Deep values keep the first picture's scale, with room for a brighter or darker object."""
        if picture.dtype == np.uint8:
            return picture
        values = picture.astype(np.float32)
        if self.levels is None:
            finite = values[np.isfinite(values)]
            low, high = np.quantile(finite, [0.001, 0.999]) if len(finite) else (0, 1)
            self.levels = np.array([low, high]) + np.array([-0.1, 0.3]) * (high - low or 1)
        low, high = self.levels
        return np.nan_to_num((values - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)

    def write(self, piece: Piece, stamp: int) -> None:
        picture = self._in_8_bits(piece.content())
        padding = [(0, side % 2) for side in picture.shape[:2]] + [(0, 0)] * (picture.ndim - 2)
        kind = "gray" if picture.ndim == 2 else "rgb24"
        frame = self.av.VideoFrame.from_ndarray(np.pad(picture, padding, mode="edge"), format=kind)
        frame = frame.reformat(format="yuv420p", dst_color_range="MPEG")
        frame.pts = self.last = max(round(stamp * _TICK * 1000), self.last + 1)
        frame.time_base = Fraction(1, 1000)
        self.container.mux(self.stream.encode(frame))

    def finish(self) -> None:
        self.container.mux(self.stream.encode())


class ClipFile:
    """It is written under a hidden name, and gets its own only from `keep`.

    An MP4 shows nothing before `start`, though it holds the packets back to a key frame.
    """

    def __init__(self, stem: Path, first: Piece, start: float) -> None:
        av = need("av", "video", "--clips")
        assert first.time is not None
        self.coding = coding = first.coding
        self.path = stem.with_name(stem.name + coding.suffix)
        hides = coding.template is not None and coding.suffix == ".mp4"
        self.zero = max(start, first.time) if hides else first.time
        with contextlib.ExitStack() as opening:
            temporary = opening.enter_context(archive.replacing(self.path))
            container = opening.enter_context(av.open(f"file:{temporary.absolute()}", "w"))
            self.writer = (_Copier if coding.template else _Encoder)(av, container, coding)
            self.closing = opening.pop_all()

    def write(self, piece: Piece) -> None:
        assert piece.time is not None
        self.writer.write(piece, round((piece.time - self.zero) / _TICK))

    def keep(self) -> None:
        with self.closing:
            self.writer.finish()

    def discard(self) -> None:
        with contextlib.suppress(Exception), self.closing:
            raise InterruptedError  # so that the hidden file is removed
