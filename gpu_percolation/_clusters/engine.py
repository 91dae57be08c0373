"""A chosen backend, and the compiled forms of the steps that run on it."""

import contextlib
import contextvars
import functools
import importlib
import importlib.util
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from .. import _backends
from .._backends import Backend, Batch, Ranked
from .._backends.protocol import Table
from .._support import checks
from .._support.arrays import Array, beside, on_device, to_host
from .counting import sizes_by_label

Function = TypeVar("Function", bound=Callable[..., Any])
_in_charge = contextvars.ContextVar("backend", default="numpy")


@functools.cache
def _compiled(definition: Callable[..., Any], backend: str) -> Any:
    name = f"{definition.__module__}_{backend}"
    if not importlib.util.find_spec(name):
        return definition
    return getattr(importlib.import_module(name), definition.__name__, definition)


def has_cpu_form(definition: Function) -> Function:
    """Let a NumPy definition give way to its compiled form, while the CPU backend is in charge."""

    @functools.wraps(definition)
    def call(*arguments: Any, **options: Any) -> Any:
        return _compiled(definition, _in_charge.get())(*arguments, **options)

    return cast(Function, call)


def definition_of(function: Function) -> Function:
    """Return the NumPy definition of a function that `has_cpu_form`."""
    return cast(Function, inspect.unwrap(function))


@dataclass(frozen=True)
class Engine:
    """A backend that takes batches from wherever they lie, and leaves its results there."""

    name: str
    connectivity: int

    @classmethod
    def choose(cls, backend: str, images: Array, connectivity: Any) -> "Engine":
        connectivity = checks.connectivity(connectivity)
        return cls(_backends.resolve(backend, images), connectivity)

    def on_host(self) -> "Engine":
        """Return the engine for work that has no form for a device."""
        return Engine("cpu", self.connectivity) if self.name == "cuda" else self

    def take(self, batch: Batch) -> Batch:
        """Return the batch in this backend's own memory, so that it need move only once."""
        if self.name == "cuda":
            from .._backends.cuda.chunks import upload

            return upload(batch)
        return batch.on_host() if on_device(batch.images) else batch

    def nothing(self) -> Array:
        """Return an empty array in this backend's own memory."""
        return importlib.import_module("cupy" if self.name == "cuda" else "numpy").empty(0)

    def form(self, definition: Function, images: Array) -> Function:
        """Return the form of a NumPy definition that suits this backend and the images' memory.

        The forms of `function` in `name.py` are `function` in `name_cpu.py` and `name_cuda.py`.
        Where there is none, the definition serves.
        """
        backend = "cuda" if on_device(images) else self.on_host().name
        return cast(Function, _compiled(definition, backend))

    @contextlib.contextmanager
    def in_charge(self) -> Iterator[None]:
        """Choose the forms of the functions marked `has_cpu_form` that this thread calls."""
        token = _in_charge.set(self.on_host().name)
        try:
            yield
        finally:
            _in_charge.reset(token)

    def _run(self, batch: Batch, call: Callable[[Backend, Batch], Any]) -> Any:
        return call(_backends.load(self.name), batch if self.name == "cuda" else self.take(batch))

    def largest(self, batch: Batch, stop_at: int = _backends.NO_STOP) -> Array:
        sizes = self._run(batch, lambda backend, b: backend.largest(b, self.connectivity, stop_at))
        return beside(sizes, batch.images)

    def label(self, batch: Batch) -> Array:
        labels = self._run(batch, lambda backend, b: backend.label(b, self.connectivity))
        return beside(labels, batch.images)

    def in_large_clusters(self, image: Batch, least: int) -> Array:
        """Return where a batch of one image has clusters of at least this size."""
        labels = self.label(image)[0]
        return (sizes_by_label(labels) >= least)[labels]

    def tabulate(self, batch: Batch, min_size: int) -> Table:
        table = self._run(
            batch, lambda backend, b: backend.tabulate(b, self.connectivity, min_size)
        )
        return Table(*(beside(column, batch.images) for column in table))

    def ranks(self, batch: Batch, shares: Sequence[float]) -> Ranked:
        """Return the order statistics in this backend's own memory."""
        return _backends.load(self.name).rank(self.take(batch), shares)

    def rank(self, batch: Batch, share: float) -> Ranked:
        """Return one order statistic of each image, on the host."""
        return Ranked(*(to_host(column)[:, 0] for column in self.ranks(batch, [share])))
