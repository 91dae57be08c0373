"""Run a detector: steps, then channels, then each channel's null table."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._backends import Batch, Lattice
from .._clusters.engine import Engine
from .._clusters.stack import Stack
from .._steps import Prepared, Step, prepare
from .._support import threads
from .._support.arrays import Array, beside, namespace, on_device, to_host
from .._support.capture import Reserve
from .._support.misfit import Misfit
from .._support.resident import Resident
from . import unseen
from .channels import Channel
from .count_tables import BLIND, CountTables
from .fields import MOST_SCALES, MOST_WIDTH
from .found import NOT_FOUND, Evidence, Found, Outlines, thresholded_outlines
from .mass import MassChannel
from .measuring import NOT_KEPT, all_fixed, measure_channels
from .nulls import NullTable
from .verdicts import ChannelResult, Criterion, Judged

# Chunks bound the temporary arrays. On the CPU they also stay in its cache from step to step.
_HOST_CHUNK_PIXELS, _DEVICE_CHUNK_PIXELS = 1 << 21, 1 << 25
# An image's fits take half a megabyte on a device, however small it is.
_MOST_FITTED_IMAGES = 1024


class Verdicts(NamedTuple):
    """For each image the verdict, and its best channel's size and p-value; then any doubts."""

    detected: Array
    size: Array
    p_value: Array
    misfits: list[Misfit]


class Check(Protocol):
    """Looks for signs that the null tables do not describe the images."""

    def signs(self, given: Batch, batch: Prepared, judged: Judged, engine: Engine) -> Array:
        """Return a row for each image, beside the images and without waiting for a device.

        It takes a batch as the caller gave it and as the steps left it, and its verdicts.
        """

    def misfits(self, signs: Array, detected: Array) -> list[Misfit]:
        """Read those rows, on the host."""


class _Rows(NamedTuple):
    """What is kept of a chunk: one row for each image, and the null tables' doubts."""

    detected: Array
    size: Array
    p_value: Array
    blind: Array | None
    signs: Array | None
    doubts: list[str]


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts)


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
        self._criterion = Criterion(self.channels, self.tables, self.alpha, self.min_size)
        self.reserve = Reserve()

    @functools.cached_property
    def only_labels(self) -> bool:
        """Tell whether the pixels go straight to the labelling."""
        return not self.steps and all_fixed(self.channels)

    @functools.cached_property
    def runs_on_device(self) -> bool:
        """Tell whether a device can give the verdicts. Only an edited file has other scales."""
        scales = {one.smoothing for one in self.channels if isinstance(one, MassChannel)}
        fits = len(scales) <= MOST_SCALES and all(one.width <= MOST_WIDTH for one in scales)
        return not scales or (fits and len(self.channels) <= 2 * len(scales) and not self.min_size)

    @functools.cached_property
    def weighs(self) -> bool:
        """Tell whether this is the adaptive test, which takes host images one at a time."""
        return isinstance(self.channels[0], MassChannel)

    def simulate_all(self) -> None:
        """Make every null table that any image could need."""
        if isinstance(self.tables[0], CountTables):
            self.tables[0].complete()

    def check_shape(self, shape: tuple[int, ...]) -> None:
        wanted = self.lattice.shape
        if tuple(shape[-2:]) != wanted:
            raise ValueError(
                f"images has shape {tuple(shape)}, but this detector was calibrated for "
                f"(..., {wanted[0]}, {wanted[1]}); make a detector for the images' shape"
            )

    def stack(self, images: Any) -> Stack:
        """Return the caller's images, checked."""
        stack = Stack.of(images)
        self.check_shape(stack.images.shape)
        return stack

    def _masked(self, batch: Batch, like: Array) -> Batch:
        """Add the detector's own mask, in the kind of memory that holds `like`."""
        if self.lattice.exclude is None:
            return batch
        mask = namespace(like).broadcast_to(self._exclude.beside(like), batch.images.shape)
        return replace(
            batch, exclude=mask if batch.exclude is None else mask | beside(batch.exclude, like)
        )

    def _judge(
        self, batch: Batch, engine: Engine, may_wait: bool = True
    ) -> tuple[Prepared, Judged]:
        prepared = prepare(batch, self.steps, engine)
        measures = measure_channels(prepared, self.channels, engine)
        return prepared, self._criterion.judge(measures, may_wait)

    def _rows(
        self, given: Batch, batch: Prepared, judged: Judged, engine: Engine, check: bool
    ) -> _Rows:
        signs = self.check.signs(given, batch, judged, engine) if check and self.check else None
        on_host = judged.channels if judged.blind is None else []
        doubts = [doubt for one in on_host for doubt in one.table.doubts(one.black)]
        return _Rows(judged.detected, judged.size, judged.p_value, judged.blind, signs, doubts)

    def _judge_chunk(self, chunk: Batch, engine: Engine, check: bool) -> list[_Rows]:
        if self.only_labels and engine.name == "cuda" and not on_device(chunk.images):
            # The labelling streams host images up by itself, and the check can read them here.
            given = self._masked(chunk, chunk.images)
            batch, judged = self._judge(self._masked(chunk, engine.nothing()), engine)
            return [self._rows(given, replace(batch, exclude=given.exclude), judged, engine, check)]
        try:
            given = engine.take(chunk)
            given = self._masked(given, given.images)
            may_wait = check or not on_device(chunk.images)
            return [self._rows(given, *self._judge(given, engine, may_wait), engine, check)]
        except MemoryError as error:
            if engine.name != "cuda":
                raise
            reason = str(error)
        # Outside the handler, so that the failed attempt's arrays are free again.
        given, half = chunk, len(chunk.images) // 2
        if not half:
            raise MemoryError(
                f"the GPU has too little free memory for even one image ({reason}); "
                "free some, or pass backend='cpu'"
            )
        halves = chunk.part(slice(half)), chunk.part(slice(half, None))
        return [rows for part in halves for rows in self._judge_chunk(part, engine, check)]

    def _misfits(self, chunks: list[_Rows], may_wait: bool) -> list[Misfit]:
        """Return the doubts about consecutive chunks. Those on a device come in one copy."""
        misfits = [Misfit(None, doubt) for rows in chunks for doubt in rows.doubts]
        if not chunks or (chunks[0].signs is None and (chunks[0].blind is None or not may_wait)):
            return misfits
        detected = _joined([rows.detected for rows in chunks])
        signs = None if chunks[0].signs is None else _joined([rows.signs for rows in chunks])
        if on_device(detected):
            columns = [detected[:, None], _joined([rows.blind for rows in chunks])[:, None]]
            columns += [] if signs is None else [signs]
            table = to_host(namespace(detected).concatenate(columns, axis=1))
            detected = table[:, 0] > 0
            signs = None if signs is None else table[:, 2:]
            misfits += [Misfit(None, BLIND)] if table[:, 1].any() else []
        return misfits + (
            self.check.misfits(signs, detected) if self.check and signs is not None else []
        )

    def _chunks(self, stack: Stack, engine: Engine, check: bool) -> list[Batch]:
        if self.only_labels and (not check or stack.images.size <= threads.JOB_PIXELS):
            return list(stack.batches())
        if engine.name == "cuda":
            pixels = math.prod(self.lattice.shape)
            most = _MOST_FITTED_IMAGES * pixels if self.weighs else _DEVICE_CHUNK_PIXELS
            return list(stack.batches(min(most, _DEVICE_CHUNK_PIXELS)))
        if stack.images.size <= threads.JOB_PIXELS:
            return list(stack.batches())
        if self.weighs:
            return list(stack.batches(threads.JOB_PIXELS))
        fair = max(threads.JOB_PIXELS, stack.images.size // (2 * threads.available()))
        return list(stack.batches(min(_HOST_CHUNK_PIXELS, fair)))

    def verdicts(self, stack: Stack, engine: Engine, check: bool) -> Verdicts:
        chunks = self._chunks(stack, engine, check)
        judged: list[list[_Rows]] = [[] for _ in chunks]

        def work(number: int) -> None:
            judged[number] = self._judge_chunk(chunks[number], engine, check)

        # Another thread would be on another stream. Too few chunks each share out their own work.
        in_host_memory = engine.name != "cuda" and not on_device(stack.images)
        if len(chunks) > 1 and in_host_memory and len(chunks) >= threads.available():
            threads.run_all(work, range(len(chunks)))
        else:
            for number in range(len(chunks)):
                work(number)
        rows = [part for parts in judged for part in parts]
        size = stack.gather([part.size for part in rows], np.int32)
        misfits = self._misfits(rows, may_wait=check or not on_device(stack.images))
        if not self.steps:
            misfits += unseen.beyond_the_type(self.channels, stack.images)
        if not self.weighs:  # The adaptive test has its own word on missing pixels.
            misfits += unseen.all_missing(stack.images, size)
        return Verdicts(
            detected=stack.gather([part.detected for part in rows], bool),
            size=size,
            p_value=stack.gather([part.p_value for part in rows], np.float64),
            misfits=misfits,
        )

    def _evidence(
        self, result: ChannelResult, image: Prepared, index: int, engine: Engine
    ) -> Evidence:
        if result.black is NOT_KEPT:
            black = result.channel.black_pixels(result.channel.smoothing(image, engine), engine)
        else:
            black = result.black.of_image(index)
        labels, (size, measure) = result.channel.each_cluster(black, engine)
        p_values = result.table.p_values(measure, black)
        p_values = np.where(self._criterion.is_significant(size, p_values), p_values, NOT_FOUND)
        return Evidence(result.channel, result.table, black, labels, p_values)

    def found(
        self, stack: Stack, engine: Engine, check: bool, misfits: list[Misfit]
    ) -> Iterator[Found]:
        """Yield the objects of each image that is detected, and add the doubts to `misfits`."""
        chunks = []
        first = 0
        is_significant = self._criterion.is_significant
        for chunk in stack.batches(_HOST_CHUNK_PIXELS):
            given = engine.take(chunk)
            given = self._masked(given, given.images)
            batch, judged = self._judge(given, engine)
            chunks.append(self._rows(given, batch, judged, engine, check))
            speaks = [to_host(is_significant(one.size, one.p_value)) for one in judged.channels]
            for index in np.flatnonzero(to_host(judged.detected)).tolist():
                speaking = [r for r, s in zip(judged.channels, speaks, strict=True) if s[index]]
                image = batch.of_image(index)
                evidence = [self._evidence(result, image, index, engine) for result in speaking]
                with engine.in_charge():
                    p_values = self.outlines(image, evidence, self.alpha, engine)
                labels = engine.label(Batch((p_values < NOT_FOUND)[None], 1))[0]
                yield Found(first + index, given.images[index], image, p_values, labels)
            first += len(given.images)
        misfits += self._misfits(chunks, may_wait=True)
