"""Read the image files that people have, as stacks of grey frames."""

from .paths import expand
from .reading import ImageFileError, read_frames, read_mask, read_stacks

__all__ = ["ImageFileError", "expand", "read_frames", "read_mask", "read_stacks"]
