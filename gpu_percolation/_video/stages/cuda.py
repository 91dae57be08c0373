"""The stages on the device: the structs of cells.cuh, and the launches of kernels/video/."""

import functools

import cupy
import numpy as np

from ..._runtime.batch import Batch
from ..._runtime.cuda import arguments
from ..._runtime.cuda.loader import blocks_for, launch
from ..._support.arithmetic import ceil_div
from ..._support.arrays import Array
from .clusters import MAX_CLUSTERS, ROW
from .comparing import LEVELS, Comparison, Residual
from .faint import PEAKS, Patches, Peak, Rates
from .learning import MAX_BOXES, BackgroundUpdate
from .lighting import Light, Sample
from .scene import BackgroundModel, Scale, cell_grid, cell_side


def frame_struct(frame: Array) -> Array:
    return arguments.struct(np.int64, arguments.address(frame), frame.itemsize)


def boxes_struct(boxes: Array) -> Array:
    fields = np.zeros((MAX_BOXES, 5), np.int32)
    fields[: len(boxes)] = boxes
    return arguments.struct(np.int32, *fields.ravel().tolist(), len(boxes))


def by_column(frame: Array, model: BackgroundModel) -> tuple[int, Array, Array, Array]:
    """Return the number of blocks, and the first arguments, of a kernel in scene.cu."""
    down, across = cell_grid(frame.shape)
    cells = arguments.struct(np.int32, *frame.shape, cell_side(frame.shape), down, across)
    return (
        down * blocks_for(frame.shape[1]),
        frame_struct(frame),
        arguments.addresses(*model),
        cells,
    )


_ROWS = 4  # of `room` in lighting.cu


def measure_light(
    frame: Array,
    model: BackgroundModel,
    sample: Sample,
    contrast: float,
    last_gain: float,
    flat: bool,
) -> Array:
    room = cupy.empty((_ROWS, sample.last.size), np.float32)
    light = cupy.empty(len(Light._fields), np.float32)
    points = arguments.struct(np.int64, *map(arguments.address, (*sample, room)), sample.last.size)
    given = frame_struct(frame), arguments.addresses(*model), points
    numbers = np.float64(contrast), np.float64(last_gain), np.int32(flat)
    launch("video/lighting.cu", "measure_light", 1, *given, *numbers, light)
    return light


def compare(
    frame: Array,
    model: BackgroundModel,
    light: Array,
    scale: Scale,
    out: Comparison,
    residual: Residual | None,
) -> None:
    wanted = residual or Residual(0, (0, 0), black=None, counts=None, values=None)
    launch(
        "video/scene.cu",
        "compare",
        *by_column(frame, model),
        light,
        np.float32(LEVELS / scale.contrast),
        arguments.addresses(*out),
        arguments.addresses(wanted.black, wanted.counts, wanted.values),
        np.uint32(wanted.salt),
        arguments.struct(np.float32, scale.step * 2**-32, *wanted.thresholds),
    )


def learn(
    frame: Array,
    model: BackgroundModel,
    light: Array,
    scale: Scale,
    compared: Comparison,
    update: BackgroundUpdate,
) -> None:
    launch(
        "video/scene.cu",
        "learn",
        *by_column(frame, model),
        light,
        arguments.addresses(*compared),
        np.int32(update.first_row),
        arguments.struct(np.float32, update.rate, scale.min_sigma, scale.contrast),
        boxes_struct(update.boxes),
    )


def largest_clusters(image: Array, threshold: int, connectivity: int) -> Array:
    height, width = image.shape
    source, _ = arguments.batch_struct(Batch(image[None], threshold))
    grid = arguments.grid(image.shape, connectivity)
    tiles = arguments.tiles_in(image.shape)
    words = cupy.empty(height * ceil_div(width, 32), np.uint32)
    parent, size = cupy.empty((2, image.size), np.int32)
    nodes = cupy.empty(height * ceil_div(width, 2), np.int32)
    counters = cupy.empty((2, 1), np.int32)
    forest = arguments.addresses(words, parent, size, None, counters[0])
    roots = arguments.addresses(nodes, counters[1])
    table = cupy.empty(MAX_CLUSTERS * ROW.itemsize, np.uint8)
    run = functools.partial(launch, "video/largest_clusters.cu")
    run("find_changes", tiles, source, grid, forest, roots)
    run("join_runs", tiles, grid, forest)
    run("choose_largest", blocks_for(words.size), grid, forest, roots, table)
    run("describe_largest", blocks_for(words.size), image, np.int32(threshold), grid, forest, table)
    return table


def find_peaks(errors: Array, patches: Patches, rates: Rates, boxes: Array) -> Array:
    scores = cupy.empty(patches.history.shape, np.int32)
    table = cupy.empty((PEAKS + 1, len(Peak._fields)), np.int32)
    cells = arguments.struct(np.int32, 0, 0, 0, *scores.shape)  # It reads no pixels.
    given = (
        errors,
        arguments.addresses(*patches),
        cells,
        arguments.struct(np.float32, *rates),
        boxes_struct(boxes),
    )
    launch("video/faint.cu", "find_peaks", blocks_for(scores.size), *given, scores, table)
    return table
