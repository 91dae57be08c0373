"""Run a detector: steps, then channels, then each channel's null table."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backends import Batch, Lattice
from .._clusters.stack import CHUNK_PIXELS, Engine, Stack
from .._noise.diagnosis import ModelCheck
from .._steps import Prepared, Step, prepare
from .._support import threads
from .._support.arrays import Array, beside, namespace, on_device, to_host
from .._support.resident import Resident
from .channels import BlackPixels, Channel, SizeChannel
from .nulls import NullTable

Result = TypeVar("Result")


class Verdicts(NamedTuple):
    """For each image the verdict, and its best channel's size and p-value; then any doubts."""

    detected: Array
    size: Array
    p_value: Array
    misfits: list[str]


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
    on_cpu = engine.name == "cpu" and not on_device(batch.images)
    side_by_side = one_large_frame and on_cpu and not _all_fixed(channels)
    for smoothing, group in itertools.groupby(
        range(len(channels)), lambda n: channels[n].smoothing
    ):
        jobs = list(zip(group, itertools.repeat(smoothing(batch))))
        if side_by_side:
            threads.run_all(threshold, jobs)
        else:
            for job in jobs:
                threshold(job)
    return [results[number] for number in range(len(channels))]


def largest_measures(
    batch: Batch, steps: Sequence[Step], channels: Sequence[Channel], engine: Engine
) -> Array:
    """Return the measure of the largest cluster, with images in rows and channels in columns."""

    def measure(number: int, black: BlackPixels) -> Array:
        return to_host(channels[number].largest(black, engine).measure)

    return np.stack(for_each_channel(prepare(batch, steps, engine), channels, engine, measure), 1)


def _all_fixed(channels: Sequence[Channel]) -> bool:
    return all(isinstance(one, SizeChannel) and one.is_fixed for one in channels)


@dataclass(eq=False)
class Pipeline:
    """Holds nothing that one call changes for another, so threads and streams can share it."""

    lattice: Lattice
    steps: tuple[Step, ...]
    channels: tuple[Channel, ...]
    tables: tuple[NullTable, ...]  # one for each channel
    check: ModelCheck | None
    alpha: float
    min_size: int | None  # decides in place of alpha
    method: str
    approximate: bool = False

    def __post_init__(self) -> None:
        self._exclude = Resident(self.lattice.exclude)

    @property
    def is_queued(self) -> bool:
        """Tell whether the pixels go straight to the labelling, with no wait and no copy."""
        return not self.steps and _all_fixed(self.channels)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        wanted = self.lattice.shape
        if tuple(shape[-2:]) != wanted:
            raise ValueError(
                f"images has shape {tuple(shape)}, but this detector was calibrated for "
                f"(..., {wanted[0]}, {wanted[1]}); make a detector for the images' shape"
            )

    def stack(self, images: Any) -> Stack:
        """Return the caller's images, checked and with the detector's mask."""
        stack = Stack.of(images)
        self.check_shape(stack.images.shape)
        return stack.excluding(self._exclude.beside(stack.images))

    def prepared(self, stack: Stack, engine: Engine) -> Iterator[Prepared]:
        """Yield the images after the steps, in chunks that bound the temporary arrays."""
        chunk = None if self.is_queued else CHUNK_PIXELS if self.steps else 4 * CHUNK_PIXELS
        for batch in stack.batches(chunk):
            yield prepare(batch, self.steps, engine)

    def is_significant(self, size: Array, p_value: Array) -> Array:
        return p_value <= self.alpha if self.min_size is None else size >= self.min_size

    def _judge(self, batch: Prepared, engine: Engine) -> tuple[Array, Array, list[str]]:
        """Return the size and p-value of each image's best channel, and the tables' doubts."""
        xp, doubts = namespace(batch.images), list[str]()

        def judge_channel(number: int, black: BlackPixels) -> tuple[Array, Array]:
            size, measure = self.channels[number].largest(black, engine)
            p_value = self.tables[number].p_values(measure, black)
            doubts.extend(self.tables[number].doubts(black))
            return beside(size, batch.images), beside(p_value, batch.images)

        (size, p_value), *others = for_each_channel(batch, self.channels, engine, judge_channel)
        for other_size, other_p in others:
            better = other_size > size
            if self.min_size is None:
                better = (other_p < p_value) | ((other_p == p_value) & better)
            size = xp.where(better, other_size, size)
            p_value = xp.where(better, other_p, p_value)
        return size, p_value, doubts

    def verdicts(self, stack: Stack, engine: Engine, check: bool) -> Verdicts:
        sizes, p_values, misfits = [], [], []
        for number, batch in enumerate(self.prepared(stack, engine)):
            if check and self.check and not number:
                misfits += self.check.misfits(Batch(batch.residual, exclude=batch.exclude))
            size, p_value, doubts = self._judge(batch, engine)
            sizes.append(size)
            p_values.append(p_value)
            misfits += doubts
        size, p_value = stack.gather(sizes, np.int32), stack.gather(p_values, np.float64)
        detected = namespace(size).asarray(self.is_significant(size, p_value))
        return Verdicts(detected, size, p_value, misfits)

    def _found_in(self, batch: Prepared, engine: Engine) -> Array:
        found = namespace(batch.images).zeros(batch.images.shape, bool)

        def mark(number: int, black: BlackPixels) -> list[tuple[int, Array]]:
            channel, table, marks = self.channels[number], self.tables[number], []
            size, measure = map(to_host, channel.largest(black, engine))
            detected = self.is_significant(size, table.p_values(measure, black))
            for index in np.flatnonzero(detected).tolist():
                labels, (size, measure) = channel.each_cluster(black.of_image(index), engine)
                kept = self.is_significant(size, table.p_values(measure, black.of_image(index)))
                marks.append((index, beside(kept, labels)[labels]))
            return marks

        for marks in for_each_channel(batch, self.channels, engine, mark):
            for index, mask in marks:
                found[index] |= mask
        return found

    def found_pixels(self, stack: Stack, engine: Engine) -> Array:
        """Return a mask of the clusters that are significant in any channel."""
        parts = [self._found_in(batch, engine) for batch in self.prepared(stack, engine)]
        return stack.gather(parts, bool, stack.images.shape[-2:])
