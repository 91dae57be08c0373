"""Fit each frame's gain and offset to the background, from a sample of pixels, ignoring objects."""

import math
from typing import NamedTuple

import numpy as np

from ..._labelling.engine import Engine
from ..._numerics.robust import MAD_TO_SIGMA
from ..._runtime.forms import forms
from ..._support.arrays import Array, to_device_of
from .scene import UNWATCHED, BackgroundModel, Scale

SIGMAS = 4.0  # A pixel has changed beyond this many of its sigmas.
PARTS = 16  # The sample is in order of the parts of the view, four down and four across.
POINTS_FOR_A_MOVED = 4  # A part is as in the last frame if at most one point in so many has moved.
QUIET_PART = 50  # One point in so many is quieter than the "quietest" σ.
MAX_POINTS = 2048
MIN_TEXTURE = 0.02  # of the noise's variance. A flatter scene cannot tell gain from offset.
INLIER_REACH = 3  # robust σ, within which a point steers the fit
STRANGE_SIGMAS = 3  # usual sigmas, which a fit of the same view does not leave
MAX_NOISE_GAIN = 2  # A camera that raises its gain raises its noise too, by up to this factor.
CLEAR_OFFSET = 4  # standard errors
MIN_GAIN = 0.05  # Anything plain that fills the view is fitted by a gain of 0.
STRANGE_SHARE = 0.4  # of the picture's own σ, which the fit leaves if it is of something else


class Fit(NamedTuple):
    gain: float
    offset: float
    scatter: float  # the robust σ of what the fit leaves
    significance: float  # of the gain's difference from 1, in standard errors


class Light(NamedTuple):
    """How one frame relates to the scene. Beside the frames, it is a float32 array."""

    gain: float
    offset: float
    darkest: float
    brightest: float
    sigmas: float  # A pixel has changed beyond this many of its sigmas,
    contrast: float  # and beyond this.
    scatter: float = 0
    significance: float = 0
    strange: float = 0  # 1 if the background does not explain the frame, which is then left unlit
    movement: float = 0  # the robust σ of the change since the last frame
    steady_parts: float = PARTS  # how many parts of the view are as in the last frame
    quietest: float = 0  # the σ that 2% of the pixels lie under
    usual: float = 0  # the median σ
    correlation: float = 0  # of the errors of neighbours


class Summary(NamedTuple):
    """Of the sample's points that have a value. The last five are as in `Light`."""

    fit: Fit
    points: int
    darkest: float
    brightest: float
    sigma: float  # robust, of the values
    level: float  # the background's mean
    movement: float
    steady_parts: int
    quietest: float
    usual: float
    correlation: float


class Sample(NamedTuple):
    points: Array  # (3, N) int32: flat indices of the pixels, and of those right of and below them
    last: Array  # (N,) float32: their values in the last frame


def sample_points(shape: tuple[int, ...], exclude: Array | None) -> Array:
    """Return the `points` of a `Sample`, on the host."""
    usable = np.arange(math.prod(shape)) if exclude is None else np.flatnonzero(~exclude)
    count = min(MAX_POINTS, PARTS * max(4, len(usable) // (2 * PARTS)))
    chosen = np.random.default_rng(0).choice(usable, count, replace=count > len(usable))
    bands = np.sort(chosen).reshape(4, -1)
    bands = np.take_along_axis(bands, np.argsort(bands % shape[1], kind="stable"), axis=1)
    y, x = np.divmod(np.sort(bands.reshape(PARTS, -1)).ravel(), shape[1])
    around = [(y, x), (y, x + 1), (y + 1, x)]
    return np.array([np.ravel_multi_index(at, shape, mode="wrap") for at in around], np.int32)


def median(values: Array) -> float:
    """Return the upper median, rounded to float32 as on a device."""
    middle = len(values) // 2
    rounded = values.astype(np.float32)
    rounded.partition(middle)
    return float(rounded[middle])


def robust_sigma(values: Array) -> float:
    rounded = values.astype(np.float32)
    return MAD_TO_SIGMA * median(np.abs(rounded - np.float32(median(rounded))))


def fit(values: Array, background: Array, neighbours: Array, last_gain: float) -> Fit:
    """Regress float64 values on the background.

    The background's own noise would flatten the slope, so the mean of each pixel's `neighbours`,
    which shares the scene but not that noise, is the instrument.
    """
    level = median(background)
    guesses = (1.0, last_gain, median(values) / level if level else 1.0)
    gain = min(guesses, key=lambda guess: robust_sigma(values - guess * background))
    offset = median(values - gain * background)
    significance = 0.0
    for _ in range(2):
        error = np.abs(values - gain * background - offset).astype(np.float32)
        scatter = MAD_TO_SIGMA * median(error)
        near = error <= np.float32(INLIER_REACH * scatter)
        known, seen, instrument = background[near], values[near], neighbours[near]
        instrument = instrument - instrument.mean()
        moved = float(instrument @ (seen - known))
        texture = float(instrument @ known)
        gain = 1.0
        significance = 0.0
        if texture > MIN_TEXTURE * scatter**2 * len(known):
            gain += moved / texture
            significance = abs(moved) / (math.sqrt(instrument @ instrument) * scatter + 1e-30)
        offset = float(seen.mean() - gain * known.mean())
    scatter = MAD_TO_SIGMA * median(np.abs(values - gain * background - offset))
    return Fit(gain, offset, scatter, min(significance, 1e9))


def fit_images(frame: Array, background: Array, points: Array) -> Fit | None:
    """Fit one host image to another, unless they have no value in common."""
    values = frame.reshape(-1)[points[0]].astype(np.float64)
    around = background.reshape(-1)[points].astype(np.float64)
    good = np.isfinite(values + around.sum(axis=0))
    if not good.any():
        return None
    return fit(values[good], around[0, good], around[1:, good].mean(axis=0), last_gain=1.0)


def _correlation(
    values: Array, background: Array, gain: float, offset: float, reach: float
) -> float:
    """Take a row for the points and one for each neighbour. Errors are clipped at the reach."""
    with np.errstate(invalid="ignore"):
        errors = np.clip(values - gain * background - offset, -reach, reach)
    errors[np.isnan(errors)] = 0
    return float(errors[0] @ (errors[1] + errors[2]) / (2 * errors[0] @ errors[0] + 1e-300))


def summarise(
    frame: Array, model: BackgroundModel, sample: Sample, contrast: float, last_gain: float
) -> Summary | None:
    """Describe the frame's sample, unless it has no value, and keep it as the last."""
    values = frame.take(sample.points[0]).astype(np.float64)
    sigmas = model.sigma.take(sample.points[0])
    good = np.isfinite(values) & (sigmas < UNWATCHED)
    with np.errstate(invalid="ignore"):
        change = np.where(good & np.isfinite(sample.last), values - sample.last, 0)
    change = change.astype(np.float32)
    sample.last[:] = values
    if not good.any():
        return None
    points = sample.points.compress(good, axis=1)
    around = model.background.take(points).astype(np.float64)
    seen, known = values[good], around[0]
    fitted = fit(seen, known, (around[1] + around[2]) / 2, last_gain)
    ranks = [len(seen) // QUIET_PART, len(seen) // 2]
    quietest, usual = np.partition(sigmas[good], ranks)[ranks].tolist()
    moved = np.abs(change) > max(contrast / 2, SIGMAS * usual)
    return Summary(
        fit=fitted,
        points=len(seen),
        darkest=seen.min(),
        brightest=seen.max(),
        sigma=robust_sigma(seen),
        level=known.mean(),
        movement=robust_sigma(change[good]),
        steady_parts=int(np.sum(moved.reshape(PARTS, -1).mean(axis=1) <= 1 / POINTS_FOR_A_MOVED)),
        quietest=quietest,
        usual=usual,
        correlation=_correlation(frame.take(points), around, *fitted[:2], SIGMAS * usual),
    )


def light_of(summary: Summary | None, contrast: float, flat: bool) -> Array:
    unlit = Light(1, 0, -np.inf, np.inf, SIGMAS, contrast)
    if summary is None:
        return np.array(unlit, np.float32)
    gain, offset, scatter, significance = summary.fit
    light = unlit._replace(
        scatter=scatter,
        significance=significance,
        movement=summary.movement,
        steady_parts=summary.steady_parts,
        quietest=summary.quietest,
        usual=summary.usual,
        correlation=summary.correlation,
    )
    misfit = scatter > max(
        STRANGE_SIGMAS * summary.usual, contrast / 2, STRANGE_SHARE * summary.sigma
    )
    if misfit or gain < MIN_GAIN:
        return np.array(light._replace(strange=1), np.float32)
    if flat:
        offset += (gain - 1) * summary.level
        offset *= abs(offset) * math.sqrt(summary.points) > CLEAR_OFFSET * scatter
        gain = 1.0
    light = light._replace(
        gain=gain,
        offset=offset,
        darkest=summary.darkest,
        brightest=summary.brightest,
        sigmas=SIGMAS * min(max(1, scatter / summary.usual), MAX_NOISE_GAIN),
        contrast=max(contrast, SIGMAS * scatter),
    )
    return np.array(light, np.float32)


@forms(cpu=".cpu.lighting", cuda=".cuda")
def measure_light(
    frame: Array,
    model: BackgroundModel,
    sample: Sample,
    contrast: float,
    last_gain: float,
    flat: bool,
) -> Array:
    """Return the fields of `Light`, and keep the frame's values in the sample.

    With `flat` the gain is 1, since one that is only noise would print the scene on the residual.
    An offset that is only noise is dropped too.
    """
    return light_of(summarise(frame, model, sample, contrast, last_gain), contrast, flat)


class Lighting:
    """Follows a camera's exposure from frame to frame."""

    def __init__(self, points: Array, scale: Scale, like: Array, engine: Engine) -> None:
        unknown = np.full(points.shape[1], np.nan, np.float32)
        self.sample = Sample(to_device_of(points, like), to_device_of(unknown, like))
        self.contrast = scale.contrast
        self.gain = 1.0
        self.last: Array | None = None
        self._measure_light = measure_light.on(engine.backend_for(like))

    def measure(self, frame: Array, model: BackgroundModel, flat: bool) -> Array:
        """Return the frame's `Light` as an array beside it."""
        self.last = self._measure_light(frame, model, self.sample, self.contrast, self.gain, flat)
        return self.last

    def read(self, measured: Array) -> Light:
        """Take the result of `measure`, once it is on the host."""
        light = Light(*measured.tolist())
        if not light.strange:
            self.gain = light.gain
        return light
