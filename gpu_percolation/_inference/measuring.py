"""Measure the largest cluster of each image in each of a detector's channels."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from .._labelling.engine import Engine
from .._support import threads
from .._support.arrays import Array, namespace
from .channels import BlackPixels, Channel
from .step import Prepared

Result = TypeVar("Result")


class Measures(NamedTuple):
    """The arrays have channels in rows and images in columns, and lie where the images lie."""

    black: list[BlackPixels]
    size: Array
    measure: Array


def stacked(rows: list[Array]) -> Array:
    return rows[0][None] if len(rows) == 1 else namespace(rows[0]).stack(rows)


def all_fixed(channels: Sequence[Channel]) -> bool:
    return all(one.is_fixed for one in channels)


def for_each_channel(
    batch: Prepared,
    channels: Sequence[Channel],
    engine: Engine,
    work: Callable[[int, BlackPixels], Result],
) -> list[Result]:
    """Call `work` with each channel's number and black pixels. Each smoothing is done once."""
    results: dict[int, Result] = {}

    def threshold(job: tuple[int, Any]) -> None:
        number, smoothed = job
        results[number] = work(number, channels[number].black_pixels(smoothed, engine))

    # One frame's histogram is one thread's work, so its polarities go side by side.
    one_large_frame = len(batch.images) == 1 and batch.images.size > threads.JOB_PIXELS
    side_by_side = one_large_frame and engine.name == "cpu" and not all_fixed(channels)
    for smoothing, group in itertools.groupby(
        range(len(channels)), lambda n: channels[n].smoothing
    ):
        jobs = list(zip(group, itertools.repeat(smoothing(batch, engine))))
        if side_by_side:
            threads.run_all(threshold, jobs)
        else:
            for job in jobs:
                threshold(job)
    return [results[number] for number in range(len(channels))]


def measure_channels(batch: Prepared, channels: Sequence[Channel], engine: Engine) -> Measures:
    def measure(number: int, black: BlackPixels) -> tuple[BlackPixels, Array, Array]:
        return black, *channels[number].largest(black, engine)

    black, sizes, measures = zip(*for_each_channel(batch, channels, engine, measure), strict=True)
    size = stacked(list(sizes))
    return Measures(list(black), size, size if measures[0] is sizes[0] else stacked(list(measures)))
