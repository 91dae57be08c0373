"""Screen the frames of a fixed camera."""

from .frames import ScreenedFrame, VideoError
from .screening import screen
from .timeline import Event, events

__all__ = ["Event", "ScreenedFrame", "VideoError", "events", "screen"]
