"""Checks of the arguments that many functions share. Each error names the argument and the cure."""

import numbers
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from .adoption import adopt
from .arrays import Array, to_host

MAX_PIXELS = 2**31 - 1  # Sizes and labels are int32.
MAX_SIDE = 2**24


class Unstated(float):
    """A default value, which can be told from the same number given by the caller."""


DEFAULT_ALPHA = Unstated(0.05)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def finite_number(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def probability(value: Any, name: str, *, closed: bool = False) -> float:
    number = finite_number(value, name)
    if not (0 <= number <= 1 if closed else 0 < number < 1):
        span = "from 0 to 1" if closed else "above 0 and below 1"
        raise ValueError(f"{name} must be a probability {span} (0.05 means 5%), not {value!r}")
    return number


def connectivity(value: Any) -> int:
    if type(value) is int and value in (4, 6, 8):
        return value
    if not isinstance(value, numbers.Integral) or int(value) not in (4, 6, 8):
        raise ValueError(f"connectivity must be 4, 6 or 8 (neighbours of a pixel), not {value!r}")
    return int(value)


def within_limits(height: int, width: int, name: str) -> None:
    if height * width > MAX_PIXELS or max(height, width) > MAX_SIDE:
        raise ValueError(
            f"{name}: {height}×{width} is past the limit of {MAX_PIXELS:,} pixels an image and "
            f"{MAX_SIDE:,} a side; cut the image into smaller ones"
        )


def image_shape(value: Any) -> tuple[int, int]:
    if np.ndim(value) != 1 or len(value) != 2:
        raise ValueError(f"shape must be (height, width), such as images.shape[-2:], not {value!r}")
    height, width = (whole_number(side, "each side of shape") for side in value)
    within_limits(height, width, "shape")
    return height, width


def real_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        cure = f"abs({name}) or {name}.real" if dtype.kind == "c" else f"{name}.astype('float64')"
        raise TypeError(
            f"{name} must hold bools, integers or floats of up to 64 bits, not {dtype}; pass {cure}"
        )


def images(array: Array, name: str = "images") -> None:
    real_dtype(array.dtype, name)
    if array.ndim < 2:
        raise ValueError(
            f"{name} must have shape (H, W) or (..., H, W), not {array.shape}; "
            f"for a single row pass {name}[None, :]"
        )
    within_limits(array.shape[-2], array.shape[-1], name)


def mask(value: Any, *shapes: tuple[int, ...]) -> Array:
    """Return `exclude` as a boolean array with one of the shapes."""
    array = adopt(value, "exclude")
    if array.dtype != np.bool_:
        raise TypeError(f"exclude must be boolean, not {array.dtype}; pass exclude != 0")
    if array.shape not in shapes:
        raise ValueError(
            f"exclude has shape {array.shape}; pass a mask of the images' shape, {shapes[0]}"
        )
    return array


def fixed_mask(value: Any, shape: tuple[int, int]) -> Array | None:
    """Return a private, read-only host copy of `exclude`, or None if it excludes nothing."""
    if value is None:
        return None
    copy = np.ascontiguousarray(np.asarray(to_host(mask(value, shape))).view(np.uint8) != 0)
    copy.flags.writeable = False
    return copy if copy.any() else None


def seed(value: Any) -> int:
    if whole_number(value, "seed", 0) >= 2**64:
        raise ValueError(f"seed must be below 2**64, not {value!r}")
    return int(value)


def polarities(polarity: Any, *, either: bool = False) -> tuple[bool, ...]:
    """Return, for each direction that a polarity looks in, whether it is the dark one."""
    choices = {"bright": (False,), "dark": (True,)} | ({"either": (False, True)} if either else {})
    if not isinstance(polarity, str) or polarity not in choices:
        raise ValueError(f"polarity must be {' or '.join(map(repr, choices))}, not {polarity!r}")
    return choices[polarity]


def seconds(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a number of seconds, 0 or more, not {value!r}")
    return float(value)


def positive_number(value: Any, name: str) -> float:
    if finite_number(value, name) <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}")
    return float(value)


def optional(check: Callable[[Any, str], Any], value: Any, name: str) -> Any:
    return None if value is None else check(value, name)


def is_path(value: Any) -> bool:
    """Tell whether this is a path, or a list of them."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return isinstance(first, str | os.PathLike)
