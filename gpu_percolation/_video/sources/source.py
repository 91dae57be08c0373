"""What every kind of source gives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ..frames import Frame

TIMEOUT = 10.0


@dataclass
class Source:
    frames: Iterable[Frame]
    live: bool = False
    total: int | None = None
    foreign: bool = False  # The frames come from the caller's code, which may reuse its buffers.
    reopen: Callable[[], "Source"] | None = None  # if it can be read again from its start
