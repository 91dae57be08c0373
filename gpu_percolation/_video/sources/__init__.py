"""Open any source as a stream of frames."""

from .ahead import read_ahead
from .arrays import grey_frame
from .opening import open_source
from .raw import raw_source
from .source import TIMEOUT, Source

__all__ = ["TIMEOUT", "Source", "grey_frame", "open_source", "raw_source", "read_ahead"]
