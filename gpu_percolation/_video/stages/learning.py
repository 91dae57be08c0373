"""Move the model towards a frame, but not where that shows an object."""

from typing import NamedTuple

import numpy as np

from ..._runtime.forms import forms
from ..._support.arrays import Array
from ..frames import Box
from .comparing import CHANGED, LEVELS, Comparison, expected_values, noise_limit
from .lighting import Light
from .scene import UNWATCHED, BackgroundModel, Scale, by_pixel, cell_grid, cell_side

# What a cell learns. Where boxes overlap, the greatest holds.
FREE = 0  # everything
DYNAMIC = 1  # that things move here by themselves, and what its plain pixels show
COVERED = 2  # only what its plain pixels show, since an object hides the rest
PASSED = 3  # the same, and to forget its envelope, since what came by here was an object
MAX_BOXES = 64

ROW_STEP = 4  # Each frame teaches every fourth row.
SIGMA_PER_ERROR = np.float32(1.25)  # The mean size of Gaussian noise is σ / 1.25.
# An envelope grows to an excursion's peak and a margin, but by no more than a factor at a time, so
# that what passes once leaves little. Swaying edges and ripples do not fill a cell as a solid thing
# does, which therefore teaches far less. Then the envelope halves in about 700 frames.
MARGIN, DECAY = np.float32(1.5), np.float32(0.999)
GROWTH, SOLID_GROWTH = np.float32(2), np.float32(1.05)
SOLID_LEVEL = LEVELS * 15 // 16  # the mean clipped error of a cell that is filled


class BackgroundUpdate(NamedTuple):
    first_row: int
    rate: float
    boxes: Array  # (N, 5) int32 on the host: top, left, bottom and right in cells, and a rule


def cell_boxes(boxes: list[tuple[Box, int]], shape: tuple[int, ...]) -> Array:
    """Turn (box in pixels, rule) pairs into the boxes of a `BackgroundUpdate`.

    Each grows by a cell and an eighth, for the object's blurred rim, shadow and fainter parts.
    """
    side = cell_side(shape)
    down, across = cell_grid(shape)
    rows = []
    for (top, left, bottom, right), rule in boxes[:MAX_BOXES]:
        margin = side + max(bottom - top, right - left) // 8
        first = max(0, top - margin) // side, max(0, left - margin) // side
        last = (bottom + margin - 1) // side + 1, (right + margin - 1) // side + 1
        rows.append((*first, min(last[0], down), min(last[1], across), rule))
    return np.array(rows, np.int32).reshape(-1, 5)


def rules_of(boxes: Array, grid: tuple[int, ...]) -> Array:
    """Return what each cell learns, on the host."""
    rules = np.full(grid, FREE, np.uint8)
    for top, left, bottom, right, rule in sorted(boxes.tolist(), key=lambda box: box[4]):
        rules[top:bottom, left:right] = rule
    return rules


def learn_envelope(
    model: BackgroundModel, compared: Comparison, rules: Array, contrast: float
) -> None:
    """Learn from an excursion only once it is over, so that nothing is learnt while it arrives.

    The peak of one that has filled its cell is kept as a negative number.
    """
    envelope, excursion, excess = model.envelope, model.excursion, compared.excess
    sums, counts = compared.errors
    solid = (excursion < 0) | (np.stack([sums, -sums]) > counts * SOLID_LEVEL)
    peak = np.maximum(abs(excursion), excess)
    over = excess <= peak / 2
    most = np.maximum(envelope, np.float32(contrast)) * np.where(solid, SOLID_GROWTH, GROWTH)
    grown = np.where(over, np.minimum(peak * MARGIN, most), np.float32(0))
    decayed = np.where(envelope > np.float32(contrast / 2), envelope * DECAY, np.float32(0))
    learning = rules <= DYNAMIC
    np.copyto(envelope, np.maximum(decayed, grown), where=learning)
    envelope[:, rules == PASSED] = 0
    excursion[:] = np.where(over | ~learning, np.float32(0), np.where(solid, -peak, peak))


@forms(cpu=".cpu.learning", cuda=".cuda")
def learn(
    frame: Array,
    model: BackgroundModel,
    light: Array,
    scale: Scale,
    compared: Comparison,
    update: BackgroundUpdate,
) -> None:
    """Move the model towards a frame that has been compared with it."""
    cell_rules = rules_of(update.boxes, model.envelope.shape[1:])
    learn_envelope(model, compared, cell_rules, scale.contrast)
    rows = slice(update.first_row, None, ROW_STEP)
    rules = by_pixel(cell_rules, frame.shape)[rows]
    background, sigma, change_mask = (
        model.background[rows],
        model.sigma[rows],
        compared.change_mask[rows],
    )
    rate = np.float32(update.rate)
    named = Light(*light)
    expected = expected_values(background, named)
    usable = (sigma < UNWATCHED) & np.isfinite(frame[rows])
    error = np.where(usable, frame[rows] - expected, np.float32(0))
    limit = noise_limit(sigma, named)
    error = np.where(change_mask >= CHANGED, np.clip(error, -limit, limit), error)
    plain = (change_mask < CHANGED) & (abs(error) <= limit / 2)
    beside_object = np.where(plain, error / 2, np.float32(0))
    background += (expected - background + np.where(rules == FREE, error, beside_object)) * rate
    wider = sigma + (abs(error) * SIGMA_PER_ERROR - sigma) * rate
    wider = np.maximum(wider, np.float32(scale.min_sigma))
    np.copyto(sigma, wider, where=usable & (rules == FREE))
