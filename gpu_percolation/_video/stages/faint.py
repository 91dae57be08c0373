"""Find what is too faint for any one pixel, by comparing patches of cells with their surroundings.

Compression wipes out the noise and its statistics, but it keeps the mean of a block. A patch's
contrast is measured against what that place has shown before, and it counts only if it travels.
"""

from typing import NamedTuple

import numpy as np

from ..._labelling.engine import Engine
from ..._runtime.forms import forms
from ..._support.arrays import Array, namespace
from ..frames import Box, Moment
from ..settings import Settings
from .background import Background
from .clusters import Cluster
from .comparing import LEVELS
from .learning import COVERED, FREE, cell_boxes, rules_of
from .scene import cell_side
from .tracks import Found, MotionModel, Tracks, touch

# In cells: a patch reaches this far from its centre, and its surroundings this far.
PATCH, SURROUNDINGS = 2, 8
PEAKS = 4
# In `LEVELS`. A codec that skips a block leaves it no history, until the next key frame moves it.
MIN_SIGMA = np.float32(LEVELS / 64)
_RECENT_RATE = 0.24  # over a cell's side, since a larger one takes longer to cross
NEGLIGIBLE = np.float32(1e-6)  # In a still picture the means would decay to slow denormal numbers.
SCORE_LEVELS = 64  # Scores are whole numbers, with so many to a standard deviation.
NOTABLE = 3  # standard deviations: the least peak, and the most that a place learns from
_STRONG = 5.5  # standard deviations, which a track must reach in half of its frames
# A cloud's shadow drifts over a wall, swelling and fading. A thing keeps its contrast, and one that
# is as slow as the shadow must go twice as far.
_BRISK_SPEED, _MAX_SWELL = 1.3, 1.6  # pixels a frame, and a factor
_SPOT = 4  # strong pixels. A peak on such a cluster is only that cluster's blur.
_GAUSSIAN_UNREST = 0.8  # the mean size of a standard normal score
_FIRST_HISTORY, _LONGEST_HISTORY = 25, 100  # frames


class Patches(NamedTuple):
    """float32 arrays with a value for each cell, and a counter that a kernel needs."""

    contrast: Array  # of the patch against its surroundings in the last frame, in `LEVELS`
    recent: Array  # its mean over the last few frames
    history: Array  # the running mean of its square
    blocks_done: Array


class Rates(NamedTuple):
    recent: float
    history: float


class Peak(NamedTuple):
    """A row of the table of `find_peaks`. It describes the cells with half the peak's contrast."""

    score: int  # in `SCORE_LEVELS`
    contrast: int
    cells: int
    row_sum: int
    column_sum: int
    top: int
    left: int
    bottom: int
    right: int


def window_sums(cells: Array, reach: int) -> Array:
    """Sum the square about each cell, along the last two axes, in whole numbers."""
    side = 2 * reach + 1
    padded = np.pad(cells, [(0, 0), (reach + 1, reach), (reach + 1, reach)])
    running = padded.cumsum(axis=1, dtype=np.int64)
    running = (running[:, side:] - running[:, :-side]).cumsum(axis=2)
    return running[:, :, side:] - running[:, :, :-side]


@forms(cpu=".cpu.faint", cuda=None)
def contrasts(errors: Array) -> Array:
    inner = window_sums(errors, PATCH)
    outer = window_sums(errors, SURROUNDINGS) - inner
    patch, around = (sums / np.maximum(count, 1) for sums, count in (inner, outer))
    known = (errors[1] > 0) & (outer[1] > 0)
    return np.where(known, patch - around, 0).astype(np.float32)


def scores_of(errors: Array, patches: Patches, rates: Rates, boxes: Array) -> Array:
    """Learn from the last frame's contrasts outside the boxes. Then score this one's, as int32."""
    contrast, recent, history, _ = patches
    most = (history + MIN_SIGMA**2) * NOTABLE**2
    step = (np.minimum(contrast * contrast, most) - history) * np.float32(rates.history)
    history += np.where(rules_of(boxes, history.shape) == FREE, step, np.float32(0))
    history[history <= NEGLIGIBLE] = 0
    now = contrasts(errors)
    # Light creeps, and a moving thing is new wherever it comes. So only the new part counts.
    contrast[:] = np.clip(now - recent, np.minimum(now, 0), np.maximum(now, 0))
    recent += (now - recent) * np.float32(rates.recent)
    recent[abs(recent) <= NEGLIGIBLE] = 0
    return (abs(contrast) / np.sqrt(history + MIN_SIGMA**2) * SCORE_LEVELS).astype(np.int32)


def peaks_of(scores: Array, contrast: Array) -> Array:
    """Return int32 rows of `Peak`. One more starts with the sum of the clipped scores."""
    table = np.zeros((PEAKS + 1, len(Peak._fields)), np.int32)
    table[PEAKS, 0] = np.minimum(scores, NOTABLE * SCORE_LEVELS).sum()
    for row in table[:PEAKS]:
        y, x = divmod(int(scores.argmax()), scores.shape[1])
        if scores[y, x] < NOTABLE * SCORE_LEVELS:
            break
        top, left = max(0, y - SURROUNDINGS), max(0, x - SURROUNDINGS)
        window = np.s_[top : y + SURROUNDINGS + 1, left : x + SURROUNDINGS + 1]
        height = contrast[y, x]
        rows, columns = np.nonzero(contrast[window] * np.sign(height) >= abs(height) / 2)
        rows += top
        columns += left
        row[:5] = scores[y, x], int(height), len(rows), rows.sum(), columns.sum()
        row[5:] = rows.min(), columns.min(), rows.max() + 1, columns.max() + 1
        scores[window] = 0
    return table


@forms(cpu=".cpu.faint", cuda=".cuda")
def find_peaks(errors: Array, patches: Patches, rates: Rates, boxes: Array) -> Array:
    """Take the `errors` of a `Comparison`, and boxes as in a `BackgroundUpdate`."""
    return peaks_of(scores_of(errors, patches, rates, boxes), patches.contrast)


class FaintObjects:
    def __init__(self, background: Background, engine: Engine, settings: Settings) -> None:
        self.errors = background.compared.errors
        self.shape = background.model.background.shape
        self.side = side = cell_side(self.shape)
        history = background.model.history
        xp = namespace(history)
        self.patches = Patches(
            xp.zeros_like(history), xp.zeros_like(history), history, xp.zeros(1, np.int32)
        )
        self.least_levels = (settings.min_contrast or 0) * LEVELS / background.scale.contrast
        # However small a thing is, its peak is a little larger than a patch.
        blur = 1.25 * ((2 * PATCH + 1) * side) ** 2
        self.least_size = settings.min_size + blur if settings.min_size else 0
        self.frames = _FIRST_HISTORY
        self.occupied = cell_boxes([], self.shape)  # where the last frame teaches no history
        width = (2 * PATCH + 1) * side
        # It must move by a patch's own width, since a peak can wander within that.
        motion = MotionModel(
            jitter=side,
            first_step=3 * side,
            min_frames=8,
            min_travel=width,
            brisk_frames=width / _BRISK_SPEED,
            max_swell=_MAX_SWELL,
        )
        self.bright = Tracks(motion)
        self.dark = Tracks(motion)
        self._find_peaks = find_peaks.on(engine.backend_for(history))

    def measure(self) -> Array:
        """Return the table of the last comparison's peaks, beside the frames."""
        self.frames = min(self.frames + 1, _LONGEST_HISTORY)
        rates = Rates(recent=_RECENT_RATE / self.side, history=1 / self.frames)
        return self._find_peaks(self.errors, self.patches, rates, self.occupied)

    def _cluster(self, peak: Peak, strong: bool) -> Cluster:
        side = self.side
        bottom = min(peak.bottom * side, self.shape[0])
        right = min(peak.right * side, self.shape[1])
        box = peak.top * side, peak.left * side, bottom, right
        y, x = ((total / peak.cells + 0.5) * side for total in (peak.row_sum, peak.column_sum))
        return Cluster(peak.cells * side**2, box, y, x, int(strong), abs(peak.contrast))

    def _candidates(
        self, table: Array, plain: list[Box], spots: list[Box]
    ) -> tuple[list[Cluster], list[Cluster]]:
        """Return the bright peaks and the dark ones that nothing else explains."""
        # A key frame or a change of exposure stirs every place at once.
        sigma = max(SCORE_LEVELS, table[PEAKS, 0] / (self.patches.history.size * _GAUSSIAN_UNREST))
        bright: list[Cluster] = []
        dark: list[Cluster] = []
        for peak in map(Peak._make, table[:PEAKS].tolist()):
            if peak.score < NOTABLE * sigma or abs(peak.contrast) < self.least_levels:
                continue
            cluster = self._cluster(peak, strong=peak.score >= _STRONG * sigma)
            same, opposite = (bright, dark) if peak.contrast > 0 else (dark, bright)
            # A stronger thing tips its surroundings the other way, and leaves a wake.
            stronger = [*plain, *(one.box for one in opposite)]
            to_device_of = any(
                touch(cluster.box, box, SURROUNDINGS * self.side) for box in stronger
            )
            if not to_device_of and not any(touch(cluster.box, box, 0) for box in spots):
                same.append(cluster)
        return bright, dark

    def follow(
        self, table: Array, objects: list[Found], clusters: list[Cluster], moment: Moment
    ) -> list[Found]:
        """Take that table on the host, with the frame's plain objects and its clusters."""
        plain = [one.cluster.box for one in objects]
        spots = [one.box for one in clusters if one.strong >= _SPOT]
        bright, dark = self._candidates(table, plain, spots)
        seen = self.bright.follow(bright, moment) + self.dark.follow(dark, moment)
        # A faint patch that has stopped cannot be told from one of light.
        moving = [track for track in seen if track.is_moving and track.is_strong]
        boxes = [*plain, *(track.cluster.box for track in moving)]
        self.occupied = cell_boxes([(box, COVERED) for box in boxes], self.shape)
        return [
            Found(track.cluster, track.confirmed_since)
            for track in moving
            if track.has_travelled and track.cluster.size >= self.least_size
        ]
