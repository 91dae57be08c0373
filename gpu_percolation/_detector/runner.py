"""Take images through a test: masks, chunks, threads, a GPU's memory, and the one copy back."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._inference.found import Found
from .._inference.protocol import HOST_CHUNK_PIXELS, DetectionTest, Judged
from .._inference.verdicts import BLIND
from .._labelling.engine import Engine
from .._labelling.stack import Stack
from .._runtime.batch import Batch
from .._support import threads
from .._support.arrays import Array, namespace, on_device, to_device_of, to_host
from .._support.capture import Reserve
from .._support.misfit import Misfit
from .._support.resident import Resident


class Verdicts(NamedTuple):
    """For each image the verdict, and its best channel's size and p-value; then any misfits."""

    detected: Array
    size: Array
    p_value: Array
    misfits: list[Misfit]


class _Rows(NamedTuple):
    """What is kept of a chunk, so that its pixels can be freed: one row for each image."""

    detected: Array
    size: Array
    p_value: Array
    blind: Array
    diagnostics: Array | None


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concatenate(parts)


class Runner:
    """No call changes the answer of another, so threads and streams can share a runner."""

    def __init__(self, test: DetectionTest) -> None:
        self.test = test
        self.reserve = Reserve()
        self._exclude = Resident(test.lattice.exclude)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        wanted = self.test.lattice.shape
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
        return Verdicts(
            detected=stack.gather([part.detected for part in rows], bool),
            size=size,
            p_value=stack.gather([part.p_value for part in rows], np.float64),
            misfits=misfits + self.test.unseen(stack.images, size),
        )

    def found(
        self, stack: Stack, engine: Engine, check: bool, misfits: list[Misfit]
    ) -> Iterator[tuple[int, Found]]:
        """Yield the number and the objects of each detected image. Add the misfits to the list."""
        rows = []
        first = 0
        for chunk in stack.batches(HOST_CHUNK_PIXELS):
            batch = self.taken(chunk, engine)
            result = self.test.evaluate(batch, engine, may_wait=True)
            rows.append(self._rows(batch, result, engine, check))
            for index in np.flatnonzero(to_host(result.detected)).tolist():
                yield first + index, self.test.outline(result, index, engine)
            first += len(batch.images)
        misfits += self._misfits(rows, may_wait=True)

    def taken(self, chunk: Batch, engine: Engine) -> Batch:
        """Return a chunk in the backend's own memory, with the detector's mask."""
        batch = engine.take(chunk)
        return self._masked(batch, batch.images)

    def _masked(self, batch: Batch, like: Array) -> Batch:
        """Add the detector's own mask, in the kind of memory that holds `like`."""
        if self.test.lattice.exclude is None:
            return batch
        mask = namespace(like).broadcast_to(self._exclude.to_device_of(like), batch.images.shape)
        return replace(
            batch,
            exclude=mask if batch.exclude is None else mask | to_device_of(batch.exclude, like),
        )

    def _chunks(self, stack: Stack, engine: Engine, check: bool) -> list[Batch]:
        limit, pixels = self.test.chunk_pixels(engine, check), stack.images.size
        if limit is None or pixels <= min(limit, threads.JOB_PIXELS):
            return list(stack.batches())
        if engine.name != "cuda":  # Each thread should get a few.
            limit = min(limit, max(threads.JOB_PIXELS, pixels // (2 * threads.available())))
        return list(stack.batches(limit))

    def _judge_chunk(self, chunk: Batch, engine: Engine, check: bool) -> list[_Rows]:
        """Return a chunk's rows. They come in several parts if a GPU's memory ran out."""
        if self.test.only_labels and engine.name == "cuda" and not on_device(chunk.images):
            # The labelling streams host images up by itself, and the check can read them here.
            streamed = self._masked(chunk, engine.nothing())
            result = self.test.evaluate(streamed, engine, may_wait=True)
            return [self._rows(self._masked(chunk, chunk.images), result, engine, check)]
        try:
            return [self._judge_whole(chunk, engine, check)]
        except MemoryError as error:
            if engine.name != "cuda":
                raise
            reason = str(error)
        # Outside the handler, so that the failed attempt's arrays are free again.
        half = len(chunk.images) // 2
        if not half:
            raise MemoryError(
                f"the GPU has too little free memory for even one image ({reason}); "
                "free some, or pass backend='cpu'"
            )
        halves = chunk.part(slice(half)), chunk.part(slice(half, None))
        return [rows for part in halves for rows in self._judge_chunk(part, engine, check)]

    def _judge_whole(self, chunk: Batch, engine: Engine, check: bool) -> _Rows:
        batch = self.taken(chunk, engine)
        result = self.test.evaluate(batch, engine, may_wait=check or not on_device(chunk.images))
        return self._rows(batch, result, engine, check)

    def _rows(self, batch: Batch, result: Judged, engine: Engine, check: bool) -> _Rows:
        diagnostics = self.test.diagnose(batch, result, engine) if check else None
        return _Rows(result.detected, result.size, result.p_value, result.blind, diagnostics)

    def _misfits(self, chunks: list[_Rows], may_wait: bool) -> list[Misfit]:
        """Return the misfits of consecutive chunks. What lies on a device comes in one copy."""
        if not chunks or (on_device(chunks[0].detected) and not may_wait):
            return []
        detected = _joined([rows.detected for rows in chunks])
        blind = _joined([rows.blind for rows in chunks])
        checked = chunks[0].diagnostics is not None
        diagnostics = _joined([rows.diagnostics for rows in chunks]) if checked else None
        if on_device(detected):
            columns = [detected[:, None], blind[:, None], *([diagnostics] if checked else [])]
            table = to_host(namespace(detected).concatenate(columns, axis=1))
            detected, blind, diagnostics = table[:, 0] > 0, table[:, 1], table[:, 2:]
        misfits = [Misfit(None, BLIND)] if np.count_nonzero(blind) else []
        return misfits + self.test.misfits(diagnostics, detected) if checked else misfits
