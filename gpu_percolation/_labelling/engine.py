"""A chosen backend, with the connectivity that it labels by."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._runtime.batch import NO_STOP, Batch
from .._support import checks
from .._support.arrays import Array, on_device, to_device_of, to_host
from . import backends, oracle
from .counting import sizes_by_label
from .oracle import Ranked, Table


@dataclass(frozen=True)
class Engine:
    """A backend that takes batches from wherever they lie, and leaves its results there."""

    name: str
    connectivity: int

    @classmethod
    def choose(cls, backend: str, images: Array, connectivity: Any) -> "Engine":
        connectivity = checks.connectivity(connectivity)
        return cls(backends.resolve(backend, images), connectivity)

    def on_host(self) -> "Engine":
        """Return the engine for work that has no form for a device."""
        return Engine("cpu", self.connectivity) if self.name == "cuda" else self

    def take(self, batch: Batch) -> Batch:
        """Return the batch in this backend's own memory, so that it need move only once."""
        if self.name == "cuda":
            from .._runtime.cuda.chunks import upload

            return upload(batch)
        return batch.on_host() if on_device(batch.images) else batch

    def nothing(self) -> Array:
        """Return an empty array in this backend's own memory."""
        return importlib.import_module("cupy" if self.name == "cuda" else "numpy").empty(0)

    def backend_for(self, array: Array) -> str:
        """Return the backend whose forms can read an array where it lies."""
        return "cuda" if on_device(array) else self.on_host().name

    def _readable(self, batch: Batch) -> Batch:
        """A device streams host images up by itself."""
        return batch if self.name == "cuda" else self.take(batch)

    def largest(self, batch: Batch, stop_at: int = NO_STOP) -> Array:
        sizes = oracle.largest.on(self.name)(self._readable(batch), self.connectivity, stop_at)
        return to_device_of(sizes, batch.images)

    def label(self, batch: Batch) -> Array:
        labels = oracle.label.on(self.name)(self._readable(batch), self.connectivity)
        return to_device_of(labels, batch.images)

    def in_large_clusters(self, image: Batch, least: int) -> Array:
        """Return where a batch of one image has clusters of at least this size."""
        labels = self.label(image)[0]
        return (sizes_by_label(labels) >= least)[labels]

    def tabulate(self, batch: Batch, min_size: int) -> Table:
        table = oracle.tabulate.on(self.name)(self._readable(batch), self.connectivity, min_size)
        return Table(*(to_device_of(column, batch.images) for column in table))

    def ranks(self, batch: Batch, shares: Sequence[float]) -> Ranked:
        """Return the order statistics in this backend's own memory."""
        return oracle.rank.on(self.name)(self.take(batch), shares)

    def rank(self, batch: Batch, share: float) -> Ranked:
        """Return one order statistic of each image, on the host."""
        return Ranked(*(to_host(column)[:, 0] for column in self.ranks(batch, [share])))
