"""Screen the frames of a fixed camera."""

from .frames import ScreenedFrame, VideoError, VideoWarning
from .screener import Screener
from .screening import screen
from .timeline import Event, events

__all__ = ["Event", "ScreenedFrame", "Screener", "VideoError", "VideoWarning", "events", "screen"]
