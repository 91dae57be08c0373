"""Apply a calibrated design to images."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends import Batch
from .._calibration.result import first_at_most
from .._clusters.stack import CHUNK_PIXELS, Engine, Stack
from .._noise import diagnosis
from .._support import misfit, threads
from .._support.arrays import Array, beside, namespace, on_device
from .design import Design
from .nulls import CountTables
from .recipe import View


@dataclass
class Judge:
    """Holds nothing that one call changes for another, so threads and streams can share it."""

    design: Design
    alpha: float
    min_size: int | None
    _on_devices: dict[int, list[Array]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Judge, (self.design, self.alpha, self.min_size)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        wanted = self.design.recipe.lattice.shape
        if tuple(shape[-2:]) != wanted:
            raise ValueError(
                f"images has shape {tuple(shape)}, but this detector was calibrated for "
                f"(..., {wanted[0]}, {wanted[1]}); make a detector for the images' shape"
            )

    def _constants_beside(self, images: Array) -> list[Array]:
        """Return the mask and then the tables. Each device gets its copies once."""
        tables = self.design.tables
        arrays = [self.design.recipe.lattice.exclude, *(tables if isinstance(tables, list) else [])]
        if not on_device(images):
            return arrays
        if images.device.id not in self._on_devices:
            # A blocking copy is complete before any other stream can come to use it.
            with images.device:
                copies = [
                    a if a is None else namespace(images).array(a, blocking=True) for a in arrays
                ]
            self._on_devices.setdefault(images.device.id, copies)
        return self._on_devices[images.device.id]

    def stack(self, images: Any) -> Stack:
        stack = Stack.of(images)
        self.check_shape(stack.images.shape)
        return stack.excluding(self._constants_beside(stack.images)[0])

    def critical_size(self, table: Array) -> int:
        return (
            self.min_size
            or first_at_most(table, self.alpha)
            or self.design.recipe.lattice.sites + 1
        )

    def _residuals(self, stack: Stack, engine: Engine, check: bool) -> Iterator[Batch]:
        design, recipe = self.design, self.design.recipe
        own_histogram = (
            recipe.channels[0].threshold is None and not recipe.flatten and recipe.pattern is None
        )
        # Steps that make temporary images take a chunk at a time.
        chunk = None if recipe.is_plain else 4 * CHUNK_PIXELS if own_histogram else CHUNK_PIXELS
        for batch in stack.batches(chunk):
            residual = recipe.residual(batch, engine)
            if check and design.assumes_independence:
                for message in diagnosis.misfits(residual, design.expected, recipe.flatten):
                    misfit.warn(message)
                check = False
            yield residual

    def _tables_by_image(self, view: View, channel: int) -> Iterator[tuple[Any, Array]]:
        """Yield which images of a view each host table serves."""
        tables = self.design.tables
        if isinstance(tables, CountTables):
            levels = tables.levels(view.black, view.usable)
            for level in np.unique(levels).tolist():
                yield levels == level, tables.table(level)
        else:
            yield slice(None), tables[channel]

    def _size_and_p_value(self, view: View, channel: int, engine: Engine) -> tuple[Array, Array]:
        images = view.batch.images
        if view.black is None:
            size, table = engine.largest(view.batch), self._constants_beside(images)[1 + channel]
            return size, table[namespace(size).minimum(size, len(table) - 1)]
        size = view.largest_on_host(engine)
        return beside(size, images), beside(self._p_values(view, channel, size), images)

    def _p_values(self, view: View, channel: int, size: Array) -> Array:
        p_value = np.empty(len(size))
        for which, table in self._tables_by_image(view, channel):
            p_value[which] = table.take(size[which], mode="clip")
        return p_value

    def _by_channel(self, residual: Batch, engine: Engine) -> list[tuple[Array, Array]]:
        recipe = self.design.recipe
        one_large_frame = len(residual.images) == 1 and residual.images.size > threads.JOB_PIXELS
        if not (one_large_frame and recipe.counted and engine.name == "cpu") or on_device(
            residual.images
        ):
            views = recipe.views(residual, engine)
            return [self._size_and_p_value(view, i, engine) for i, view in enumerate(views)]
        # One frame's histogram is one thread's work, so the polarities go side by side.
        measured: dict[int, tuple[View, Array]] = {}

        def work(channel: int) -> None:
            view = recipe.view(residual, recipe.channels[channel], engine)
            measured[channel] = view, view.largest_on_host(engine)

        threads.run_all(work, range(len(recipe.channels)))
        return [
            (size, self._p_values(view, i, size)) for i, (view, size) in sorted(measured.items())
        ]

    def verdicts(self, stack: Stack, engine: Engine, check: bool) -> list[Array]:
        """Return whether each image is detected, and the size and p-value of its best channel."""
        xp, sizes, p_values = namespace(stack.images), [], []
        for residual in self._residuals(stack, engine, check):
            (size, p_value), *others = self._by_channel(residual, engine)
            for other_size, other_p in others:
                better = other_size > size
                if self.min_size is None:
                    better = (other_p < p_value) | ((other_p == p_value) & better)
                size, p_value = (
                    xp.where(better, other_size, size),
                    xp.where(better, other_p, p_value),
                )
            sizes.append(size)
            p_values.append(p_value)
        size, p_value = stack.gather(sizes, np.int32), stack.gather(p_values, np.float64)
        detected = p_value <= self.alpha if self.min_size is None else size >= self.min_size
        return [xp.asarray(detected), size, p_value]

    def found_pixels(self, stack: Stack, engine: Engine) -> Array:
        """Return a mask of the clusters that reach the critical size in any channel."""
        xp, parts = namespace(stack.images), []
        for residual in self._residuals(stack, engine, check=False):
            found = xp.zeros(residual.images.shape, bool)
            for channel, view in enumerate(self.design.recipe.views(residual, engine)):
                critical, largest = np.empty(len(found), np.int64), view.largest_on_host(engine)
                for which, table in self._tables_by_image(view, channel):
                    critical[which] = self.critical_size(table)
                for index in np.flatnonzero(largest >= critical).tolist():
                    image = view.batch.part(slice(index, index + 1))
                    found[index] |= engine.in_large_clusters(image, int(critical[index]))
            parts.append(found)
        return stack.gather(parts, bool, stack.images.shape[-2:])
