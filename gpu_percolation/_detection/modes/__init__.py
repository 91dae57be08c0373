"""Each mode chooses a detector's steps, its channels and their null tables."""

from .empty_frames import from_empty_frames
from .independent import for_known_noise, for_unknown_noise

__all__ = ["for_known_noise", "for_unknown_noise", "from_empty_frames"]
