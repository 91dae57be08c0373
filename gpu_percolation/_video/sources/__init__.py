"""Open any source as a stream of frames."""

from .ahead import read_ahead
from .arrays import picture_of
from .opening import open_source
from .raw import raw_source
from .source import DEFAULT_FPS, Loss, Reading, Source

__all__ = [
    "DEFAULT_FPS", "Loss", "Reading", "Source", "open_source", "picture_of", "raw_source",
    "read_ahead",
]  # fmt: skip
