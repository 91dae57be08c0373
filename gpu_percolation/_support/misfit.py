"""The warning that the stated false-alarm rate may not hold."""

import contextlib
import contextvars
import re
import sys
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import NamedTuple

_PACKAGE = __name__.partition(".")[0]
_MAX_LISTED = 5
_collected = contextvars.ContextVar[list[str] | None]("collected", default=None)


class ModelWarning(UserWarning):
    """The images or the settings do not fit the noise model. The message names what helps."""


class Misfit(NamedTuple):
    """A reason to doubt a verdict. Only the public calls turn it into a warning."""

    image: int | None  # its index in the batch, or None if the doubt is about no single image
    message: str


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Gather this thread's warnings instead of giving them. Python's own filters are shared."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def warn_of(misfits: list[Misfit], images: int) -> None:
    """Warn once of each kind of misfit in a batch of so many images, and say which have it."""
    for message, numbers in by_message(misfits).items():
        if images > 1 and numbers:
            listed = ", ".join(map(str, numbers[:_MAX_LISTED]))
            more = f" and {len(numbers) - _MAX_LISTED:,} more" if numbers[_MAX_LISTED:] else ""
            message = f"{message} (image{'s' if numbers[1:] else ''} {listed}{more})"
        warn(message)


def by_message(misfits: list[Misfit]) -> dict[str, list[int]]:
    """Return each kind's first message, and its images. Figures in a message make no new kind."""
    first: dict[str, str] = {}
    images: dict[str, list[int]] = {}
    for image, message in misfits:
        numbers = images.setdefault(first.setdefault(kind_of(message), message), [])
        numbers += [] if image is None else [image]
    return images


def kind_of(message: str) -> str:
    """Return a message without its figures."""
    return re.sub(r"-?\d[\d.,e+-]*", "", message)
