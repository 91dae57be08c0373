"""Run a detector: steps, then channels, then each channel's null table."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._backends import Batch, Lattice
from .._clusters.stack import CHUNK_PIXELS, Engine, Stack
from .._steps import Prepared, Step, prepare
from .._support import threads
from .._support.arrays import Array, beside, namespace, on_device, to_host
from .._support.capture import Reserve
from .._support.misfit import Misfit
from .._support.resident import Resident
from .channels import BlackPixels, Channel, SizeChannel
from .found import NOT_FOUND, Evidence, Found, Outlines, thresholded_outlines
from .nulls import NullTable

Result = TypeVar("Result")


class Verdicts(NamedTuple):
    """For each image the verdict, and its best channel's size and p-value; then any doubts."""

    detected: Array
    size: Array
    p_value: Array
    misfits: list[Misfit]


class ChannelResult(NamedTuple):
    """What one channel made of a batch: the size and p-value of each image's largest cluster."""

    channel: Channel
    table: NullTable
    black: BlackPixels
    size: Array
    p_value: Array


class Judged(NamedTuple):
    """A batch's verdicts, and the channels' results that they came from."""

    detected: Array
    size: Array
    p_value: Array
    channels: list[ChannelResult]


class Check(Protocol):
    """Looks for signs that the null tables do not describe the images."""

    def misfits(
        self, given: Batch, batch: Prepared, judged: Judged, engine: Engine
    ) -> list[Misfit]:
        """Take a batch as the caller gave it and as the steps left it, and its verdicts."""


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
    """No call changes the answer of another, so threads and streams can share it."""

    lattice: Lattice
    steps: tuple[Step, ...]
    channels: tuple[Channel, ...]
    tables: tuple[NullTable, ...]  # one for each channel
    check: Check | None
    alpha: float
    min_size: int | None  # decides in place of alpha
    method: str
    approximate: bool = False
    outlines: Outlines = thresholded_outlines

    def __post_init__(self) -> None:
        self._exclude = Resident(self.lattice.exclude)
        self.reserve = Reserve()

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

    def is_significant(self, size: Array, p_value: Array) -> Array:
        return p_value <= self.alpha if self.min_size is None else size >= self.min_size

    def _judge(self, batch: Prepared, engine: Engine) -> Judged:
        """Give each image the size and the p-value of its best channel."""

        def judge_channel(number: int, black: BlackPixels) -> ChannelResult:
            channel, table = self.channels[number], self.tables[number]
            size, measure = channel.largest(black, engine)
            p_value = beside(table.p_values(measure, black), batch.images)
            return ChannelResult(channel, table, black, beside(size, batch.images), p_value)

        results = for_each_channel(batch, self.channels, engine, judge_channel)
        xp, size, p_value = namespace(batch.images), results[0].size, results[0].p_value
        for other in results[1:]:
            better = other.size > size
            if self.min_size is None:
                better = (other.p_value < p_value) | ((other.p_value == p_value) & better)
            size = xp.where(better, other.size, size)
            p_value = xp.where(better, other.p_value, p_value)
        return Judged(self.is_significant(size, p_value), size, p_value, results)

    def _judged_chunks(
        self, stack: Stack, engine: Engine, check: bool, misfits: list[Misfit]
    ) -> Iterator[tuple[int, Batch, Prepared, Judged]]:
        """Yield each chunk with its first image's number, and add the doubts to `misfits`."""
        # Chunks bound the temporary arrays, of which a queued call has none.
        whole = self.is_queued and not check
        chunk, done = None if whole else CHUNK_PIXELS if self.steps else 4 * CHUNK_PIXELS, 0
        for given in stack.batches(chunk):
            batch = prepare(given, self.steps, engine)
            judged = self._judge(batch, engine)
            for one in judged.channels:
                misfits += [Misfit(None, doubt) for doubt in one.table.doubts(one.black)]
            if check and self.check:
                for image, message in self.check.misfits(given, batch, judged, engine):
                    misfits.append(Misfit(None if image is None else done + image, message))
            yield done, given, batch, judged
            done += len(given.images)

    def verdicts(self, stack: Stack, engine: Engine, check: bool) -> Verdicts:
        detected, sizes, p_values, misfits = [], [], [], list[Misfit]()
        for *_, judged in self._judged_chunks(stack, engine, check, misfits):
            detected.append(judged.detected)
            sizes.append(judged.size)
            p_values.append(judged.p_value)
        return Verdicts(
            detected=stack.gather(detected, bool),
            size=stack.gather(sizes, np.int32),
            p_value=stack.gather(p_values, np.float64),
            misfits=misfits,
        )

    def _evidence(self, result: ChannelResult, index: int, engine: Engine) -> Evidence:
        black = result.black.of_image(index)
        labels, (size, measure) = result.channel.each_cluster(black, engine)
        p_values = result.table.p_values(measure, black)
        p_values = np.where(self.is_significant(size, p_values), p_values, NOT_FOUND)
        return Evidence(result.channel, result.table, black, labels, p_values)

    def found(
        self, stack: Stack, engine: Engine, check: bool, misfits: list[Misfit]
    ) -> Iterator[Found]:
        """Yield the objects of each image that is detected, and add the doubts to `misfits`."""
        for first, given, batch, judged in self._judged_chunks(stack, engine, check, misfits):
            speaks = [to_host(self.is_significant(r.size, r.p_value)) for r in judged.channels]
            for index in np.flatnonzero(to_host(judged.detected)).tolist():
                speaking = [r for r, s in zip(judged.channels, speaks, strict=True) if s[index]]
                evidence = [self._evidence(result, index, engine) for result in speaking]
                image = batch.of_image(index)
                p_values = self.outlines(image, evidence, self.alpha, engine)
                labels = engine.label(Batch((p_values < NOT_FOUND)[None], 1))[0]
                yield Found(first + index, given.images[index], image, p_values, labels)
