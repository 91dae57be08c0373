"""Learn all that watching begins with: the background, the least contrast, and what is dynamic."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._labelling.engine import Engine
from ..._support.arrays import Array, Floats, Integers, Mask
from ..frames import Frame
from . import lighting
from .background import Background
from .comparing import dilated
from .faint import contrasts
from .first_model import MAX_GAIN, MIN_FRAMES_FOR_THIRDS, first_model, third_of
from .learning import MARGIN, SOLID_LEVEL
from .scene import UNWATCHED, BackgroundModel, Scale, by_cell

FRAMES = 25
_BROAD = 7  # cells. Trees and water are wider, and a small, slow visitor is not.
_MOSTLY = 0.6  # of so wide a square
_MIN_PICTURE = 0.2  # of the frame, between black bars
# Lossy codecs move 8-bit values by up to this much, however dull the picture is.
_CODEC_CONTRAST = 255 / 24
_SHARE_OF_BRIGHTEST = 1 / 20  # the same for any depth, since pictures seldom reach white
# Shaking and uneven light change a pixel by about this share of the scene's range.
_SHARE_OF_RANGE = 1 / 16


class Start(NamedTuple):
    """What watching begins with, on the host."""

    model: BackgroundModel
    scale: Scale
    points: Integers  # of the lighting's sample
    exclude: Mask | None


def _ranges(values: Floats) -> Array:
    return np.ptp(np.quantile(values, [0.01, 0.99], axis=-1), axis=0)


def default_min_contrast(
    background: Floats, points: Integers, dtype: np.dtype[np.generic]
) -> float:
    """Return the least change of a pixel that counts, from the footage alone.

    A deep container says nothing about its contents. An ordinary picture starts near black, and
    gets the same share of its brightest level as 8 bits do. A thermal one has a few counts on a
    high pedestal, so its own range sets the limit: that of a typical part of the view, which a
    cold sky or a hot engine elsewhere does not stretch.
    """
    known = background.flat[points[0]].astype(np.float64)
    whole = float(_ranges(known))
    if dtype == np.uint8:
        return max(_SHARE_OF_RANGE * whole, _CODEC_CONTRAST)
    level = float(np.quantile(np.abs(known), 0.99))
    typical = float(np.median(_ranges(known.reshape(lighting.PARTS, -1))))
    as_picture = max(_SHARE_OF_RANGE * whole, _SHARE_OF_BRIGHTEST * level)
    rounding = max(4e-6 * level, 0 if dtype.kind == "f" else 2, 1e-20)
    return max(min(as_picture, whole / 4, typical), rounding)


def learn_dynamic_background(
    frames: list[NDArray[Any]],
    model: BackgroundModel,
    scale: Scale,
    points: Integers,
    engine: Engine,
) -> None:
    """Set the envelope and the faint history to what each cell shows throughout the host frames."""
    from scipy import ndimage

    if len(frames) < MIN_FRAMES_FOR_THIRDS:
        return
    light = lighting.Lighting(points, scale, frames[0], engine)
    background = Background(model, scale, frames[0], engine)
    find_contrasts = contrasts.on(engine.backend_for(frames[0]))
    excess = np.zeros((3, *model.envelope.shape), np.float32)
    squares = np.zeros_like(model.history)
    for number, frame in enumerate(frames):
        third = third_of(number, len(frames))
        background.compare(frame, light.measure(frame, model, flat=False), None)
        sums, counts = background.compared.errors
        swaying = np.where(abs(sums) > counts * SOLID_LEVEL, 0, background.compared.excess)
        np.maximum(excess[third], swaying, out=excess[third])
        squares += find_contrasts(background.compared.errors) ** 2
    throughout = excess.min(axis=0)
    # One second shows only some of the gusts and waves, so a broad stretch pools what it saw.
    window = (1, _BROAD, _BROAD)
    nearby = np.min([dilated(third) for third in excess], axis=0) > 0
    broad = ndimage.uniform_filter(nearby.astype(np.float32), window, mode="nearest") > _MOSTLY
    pooled = ndimage.maximum_filter(np.median(excess, axis=0), window)
    own = np.minimum(excess.max(axis=0), 2 * throughout)
    model.envelope[:] = MARGIN * np.where(broad, np.maximum(own, pooled), own)
    # A faint visit spoils a few calm places, which are then taken to be like the others.
    history = squares / len(frames)
    calm = ~nearby.any(axis=0)
    model.history[:] = np.where(calm, np.minimum(history, 4 * np.median(history)), history)


def _with_bars(exclude: Mask | None, frames: list[NDArray[Any]]) -> Mask | None:
    """Add the black bars beside a picture of another shape, which do not follow its exposure."""
    first, last = frames[0], frames[-1]
    near_black = min(float(first.min()), float(last.min())) + (0 if first.dtype.kind == "f" else 4)
    if not np.isfinite(near_black):
        return exclude
    bars = np.zeros(first.shape, bool)
    for axis in (0, 1):
        black = (
            np.maximum(first.max(axis, keepdims=True), last.max(axis, keepdims=True)) <= near_black
        )
        bars |= black & np.flip(black)
    picture = ~bars if exclude is None else ~(bars | exclude)
    # Otherwise this is a black scene, and what is left is an object.
    spans_the_frame = (~bars).all(axis=0).any() or (~bars).all(axis=1).any()
    return ~picture if spans_the_frame and picture.mean() >= _MIN_PICTURE else exclude


def start_from(
    gathered: list[Frame],
    dtype: np.dtype[np.generic],
    exclude: Mask | None,
    min_contrast: float | None,
    engine: Engine,
) -> Start:
    """Learn from frames on the host, which came from their source as `dtype`."""
    frames = [frame.pixels for frame in gathered]
    ages = np.array([gathered[-1].time - frame.time for frame in gathered])
    points = lighting.sample_points(frames[0].shape, _with_bars(exclude, frames))
    model = first_model(frames, ages, points, exclude, engine)
    contrast = min_contrast or default_min_contrast(model.background, points, dtype)
    is_float = dtype.kind == "f"
    scale = Scale(contrast, step=float(not is_float), has_gaps=is_float or exclude is not None)
    np.maximum(model.sigma, scale.min_sigma, out=model.sigma)
    learn_dynamic_background(frames, model, scale, points, engine)
    return Start(model, scale, points, exclude)


def mended(start: Start, frame: NDArray[Any], where: Mask) -> Start:
    """Return the start with the ground that a later frame shows, where a visitor had hidden it."""
    model = start.model.copied_to_device_of(frame)
    others = start.points[:, ~where.flat[start.points[0]]]
    light = lighting.fit_images(frame, model.background, others)
    if light is None or not 1 / MAX_GAIN < light.gain < MAX_GAIN:
        return start
    watched = model.sigma < UNWATCHED
    where = where & watched & np.isfinite(frame)
    model.background[where] = (frame[where].astype(np.float32) - light.offset) / light.gain
    model.sigma[where] = np.median(model.sigma[watched])
    # What moved there was the visitor.
    cells = by_cell(where, False).any(axis=(1, 3))
    cells = dilated(dilated(cells[None]))[0]
    model.envelope[:, cells] = 0
    model.history[cells] = np.median(model.history)
    return start._replace(model=model)
