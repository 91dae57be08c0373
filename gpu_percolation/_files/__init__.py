"""Read the image files that people have, as stacks of grey frames."""

from .chunks import Chunk
from .paths import expand, is_image, is_our_output, made_from, subfolders
from .reading import ImageFileError, read, read_chunks, read_frames, read_mask, read_stacks

__all__ = [
    "Chunk", "ImageFileError", "expand", "is_image", "is_our_output", "made_from",
    "read", "read_chunks", "read_frames", "read_mask", "read_stacks", "subfolders",
]  # fmt: skip
