"""Several video files as one recording. Numbers and times run on from each file to the next."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.arrays import Array, Integers
from ..frames import Frame, VideoError
from ..stages.view import shrunk
from .container import Container
from .decoding import Decoder
from .source import Item, Reading, Source, some_unread

_BLOCKS = 32  # along the longer side, so that a key frame's fresh noise averages out
_SHARE_OF_RANGE = 1 / 32  # A block has changed beyond this share of the picture's range,
_MIN_LEVELS = 4  # and beyond so many grey levels.
_MAX_NEWLY_CHANGED = 0.05  # of the view, which something may enter just as the files change


def _changed_share(one: Integers, other: Integers) -> float:
    before, after = shrunk(one, _BLOCKS), shrunk(other, _BLOCKS)
    limit = max(_SHARE_OF_RANGE * np.ptp(np.quantile(before, [0.01, 0.99])), _MIN_LEVELS)
    return float(np.mean(np.abs(after - before) > limit))


def _runs_on(recent: list[NDArray[Any]], pixels: NDArray[Any]) -> bool:
    """Tell whether a file's first frame follows the last ones about as they follow each other."""
    if any((one.shape, one.dtype) != (pixels.shape, pixels.dtype) for one in recent):
        return False
    usual = _changed_share(recent[0], recent[-1])
    return _changed_share(recent[-1], pixels) <= _MAX_NEWLY_CHANGED + 2 * usual


class Recording:
    """A file that does not run on from the one before starts with a cut."""

    def __init__(self, names: list[str], reading: Reading) -> None:
        self.names = names
        self.reading = reading
        self.faults: dict[str, str] = {}  # by file
        self.places = {0: (0, 0.0)}  # by a file's index: its first frame's number and time

    def _frames(self, first_file: int) -> Iterator[Item]:
        number, start = self.places[first_file]
        recent: list[Array] = []
        group: list[bytes] = []
        for index, name in enumerate(self.names[first_file:], first_file):
            self.places[index] = number, start
            decoder = None
            try:
                decoder = Decoder(Container(name, self.reading), self.reading, number, start)
                decoder.group = group
                is_first = True
                for item in decoder:
                    if isinstance(item, Frame):
                        cut = is_first and bool(recent) and not _runs_on(recent, item.pixels)
                        recent = [item.pixels] if cut else [*recent[-1:], item.pixels]
                        item = item._replace(cut=cut)
                        is_first = False
                    yield item
            except ValueError as error:
                self.faults[name] = (
                    str(error) if isinstance(error, VideoError) else f"{name}: {error}"
                )
                yield f"{self.faults[name]}; the other files go on"
            group = decoder.group if decoder else []
            if decoder:
                number, start = decoder.number, decoder.clock.next_time

    def _checked(self, first_file: int) -> Iterator[Item]:
        try:
            yield from self.reading.trimmed(self._frames(first_file))
        except VideoError:
            if not self.faults:
                raise
        if self.faults:
            raise some_unread(list(self.faults.values()), len(self.names))

    def _reopened(self, first: Frame) -> Source:
        begun = [index for index, (number, _) in self.places.items() if number <= first.number]
        return self.source(max(begun))

    def source(self, first_file: int = 0) -> Source:
        return Source(
            self._checked(first_file),
            is_decoded=True,
            has_several_files=True,
            reopen=self._reopened,
        )
