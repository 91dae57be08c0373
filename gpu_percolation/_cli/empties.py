"""The frames of --empty: images, or video."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _files
from .._files.chunks import ONLY_GREY
from .._support.arrays import Array
from . import common
from .output import say

_MAX_VIDEO_FRAMES = 1000  # enough for alpha = 0.002
_MAX_VIDEO_BYTES = 1 << 30  # The frames are all held in memory.


def _is_video(name: str) -> bool:
    return "://" in name or (Path(name).is_file() and not _files.is_image(name))


def _from_video(name: str) -> NDArray[Any]:
    from .._video import sources

    frames: list[Array] = []
    for item in sources.open_source(name, sources.Reading(reconnect=0)).frames:
        if isinstance(item, str):
            continue
        if frames and item.pixels.shape != frames[0].shape:
            raise ValueError(f"--empty {name}: its resolution changes; give a part that has one")
        if len(frames) >= min(_MAX_VIDEO_FRAMES, _MAX_VIDEO_BYTES // item.pixels.nbytes + 1):
            say(f"note: --empty {name}: only its first {len(frames):,} frames are used")
            break
        frames.append(item.pixels.copy())
    return np.stack(frames)


def _from_images(name: str, select: str | None) -> NDArray[Any]:
    try:
        return _files.read_frames([name], select)
    except _files.ImageFileError as error:
        if ONLY_GREY not in str(error):
            raise
    return _files.read_frames([name])  # Plain empty frames suit any part of the images.


def read(given: list[str], select: str | None) -> NDArray[Any]:
    names = common.files_of(given)
    stacks = [_from_video(one) if _is_video(one) else _from_images(one, select) for one in names]
    for name, stack in zip(names, stacks, strict=True):
        if stack.shape[1:] != stacks[0].shape[1:]:
            raise ValueError(
                f"--empty {name} has the shape {stack.shape[1:]}, and {names[0]} has "
                f"{stacks[0].shape[1:]}; give empty images of one shape"
            )
    return np.concatenate(stacks)


def _family(name: str) -> tuple[Path, str]:
    return Path(name).absolute().parent, re.sub(r"\d+", "#", Path(name).name)


def warn_of_siblings(empties: list[str], given: list[str]) -> None:
    """A shell turns `--empty darks/*.npy` into one empty file, and images to judge."""
    for empty in (one for one in empties if Path(one).is_file()):
        to_device_of = [one for one in given if _family(one)[0] == _family(empty)[0]]
        alike = [one for one in to_device_of if _family(one) == _family(empty)]
        # Files of other names count only if the real images are somewhere else.
        if siblings := alike or (to_device_of if len(to_device_of) < len(given) else []):
            say(
                f"warning: --empty took only {empty}, and {len(siblings):,} more like it, first "
                f"{siblings[0]}, are judged as images; if they are empty too, give their folder, "
                "quote the pattern, or repeat --empty"
            )
            return
