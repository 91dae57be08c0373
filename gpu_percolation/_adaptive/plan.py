"""Pack all that the kernels must know of one shape and rule: the `Plan` of kernels/adaptive.

A plan is a header of 64-bit fields, and then its tables. It holds offsets and no addresses, so one
copy serves every call.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.arithmetic import ceil_div
from .._support.arrays import Floats
from .._support.resident import Resident
from .grid import FUNCTIONS, grid_of
from .pyramid import sample_step
from .scales import MAX_LEVELS, Level, Recipe

SQUARE = 32  # pixels a side, for each block of a kernel that maps them
STRETCH = 2048  # pixels of a field, for each block of a kernel that labels them
RECORD_BYTES = 224 << 10  # at the start of each image's memory, for its samples and its fits
LINE_FITS = 7  # numbers for each line, while its offset or its gain is fitted
_HEADER_BYTES = 2048
_LEVEL_FIELDS = 12


class Plan(NamedTuple):
    packed: Resident
    image_bytes: int
    scores_at: int  # in an image's memory
    nodes: int  # the pixels of all its fields, each field rounded up to whole stretches


@dataclass
class _Memory:
    """Gives out offsets, aligned for any type."""

    used: int

    def take(self, size: int) -> int:
        start, self.used = self.used, self.used + ceil_div(size, 16) * 16
        return start


def _level_fields(levels: tuple[Level, ...]) -> tuple[list[int | float], int, int]:
    """Return the fields of the levels, and the numbers of their nodes and of their samples."""
    fields, nodes, samples = list[int | float](), 0, 0
    for level in levels:
        step = sample_step(*level.shape)
        fields += [*level.shape, nodes, step, samples]
        fields += map(float, (level.threshold, level.share, *level.law, *level.white))
        nodes += ceil_div(math.prod(level.shape), STRETCH) * STRETCH
        samples += 3 * math.prod(ceil_div(length, step) for length in level.shape)
    return fields + [0] * _LEVEL_FIELDS * (MAX_LEVELS - len(levels)), nodes, samples


def make_plan(
    recipe: Recipe,
    levels: tuple[Level, ...],
    polarities: tuple[bool, ...],
    alpha: float,
    empties: Floats | None,
) -> Plan:
    height, width = levels[0].shape
    grid, tables = grid_of(height, width), dict[int, NDArray[Any]]()
    shared, own = _Memory(_HEADER_BYTES), _Memory(RECORD_BYTES)
    empties = np.zeros(0) if empties is None else empties

    def stored(*arrays: NDArray[Any]) -> list[int]:
        starts = [shared.take(max(array.nbytes, 1)) for array in arrays]
        tables.update(zip(starts, arrays, strict=True))
        return starts

    header = list[int | float]()
    for axis, other in ((grid.rows, grid.columns), (grid.columns, grid.rows)):
        numbers = 4 * len(other.block_basis), 2 * LINE_FITS, 1, 1  # for each line
        header += [len(axis.t), len(axis.block_basis), *stored(*axis)]
        header += [own.take(4 * count * len(axis.t)) for count in numbers]
    terms, (level_fields, nodes, samples) = grid.terms, _level_fields(levels)
    header += [len(terms.entries), terms.pairs.shape[1], grid.pairs.shape[1], len(grid.cells)]
    header += [
        len(levels),
        len(empties),
        recipe.is_texture,
        False in polarities,
        True in polarities,
    ]
    header += stored(terms.entries, terms.pairs, terms.votes, terms.design, terms.step_design)
    header += stored(empties, grid.areas, grid.places, grid.pairs, grid.cells)
    header += [*map(float, (alpha, *recipe.first)), *level_fields]

    runs = [own.take(2 * (height + width) * size) for size in (8, 4, 4, 4)]
    rows = [own.take(4 * FUNCTIONS * height) for _ in range(2)]
    # The fields take the place of the values, and the union-find that of the second scores.
    sampled, fields, scores = (own.take(4 * count) for count in (samples, nodes, height * width))
    parents, sizes, masses = (own.take(size * nodes) for size in (4, 4, 8))
    header += [own.used, *runs, *rows, sampled, fields, scores, fields, parents]
    header += [parents, sizes, masses]

    packed = np.zeros(shared.used, np.uint8)
    words = (np.array(one, np.float64 if type(one) is float else np.int64) for one in header)
    tables[0] = np.array([word.view(np.int64) for word in words])
    for start, array in tables.items():
        packed[start : start + array.nbytes] = np.frombuffer(array.tobytes(), np.uint8)
    return Plan(Resident(packed), own.used, scores, nodes)
