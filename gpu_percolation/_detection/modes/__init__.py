"""Each mode chooses a detector's steps, its channels and their null tables."""

from .adaptive import adaptive_from_empty_frames, for_real_images
from .empty_frames import from_empty_frames
from .independent import for_known_noise, for_unknown_noise

__all__ = [
    "adaptive_from_empty_frames",
    "for_known_noise",
    "for_real_images",
    "for_unknown_noise",
    "from_empty_frames",
]
