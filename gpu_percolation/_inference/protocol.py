"""What the runner asks of a test. `SizeTest` and `AdaptiveTest` are the two that there are."""

from typing import Any, NamedTuple, Protocol

from .._labelling.engine import Engine
from .._labelling.lattice import Lattice
from .._runtime.batch import Batch
from .._support.archive import Arrays, Fields
from .._support.arrays import Array
from .._support.misfit import Misfit
from .found import Found

# Chunks bound the temporary arrays. On the CPU they also stay in its cache from step to step.
HOST_CHUNK_PIXELS = 1 << 21
DEVICE_CHUNK_PIXELS = 1 << 25


class Header(NamedTuple):
    """What a detector's file says of either test, checked."""

    lattice: Lattice
    alpha: float
    min_size: int | None
    method: str
    approximate: bool
    pattern: Array | None


class Rule(Protocol):
    """What a test's way of deciding shows to the user."""

    @property
    def alpha(self) -> float: ...

    @property
    def min_size(self) -> int | None: ...

    @property
    def critical_size(self) -> int | None: ...


class Judged(Protocol):
    """A row for each image of a chunk. A test gets the whole of its own result back."""

    @property
    def detected(self) -> Array: ...

    @property
    def size(self) -> Array: ...

    @property
    def p_value(self) -> Array: ...

    @property
    def blind(self) -> Array: ...


class DetectionTest(Protocol):
    """No call changes the answer of another, so threads and streams can share a test."""

    lattice: Lattice
    method: str
    approximate: bool

    @property
    def rule(self) -> Rule: ...

    @property
    def threshold(self) -> float | None:
        """The threshold in the images' units, or None if each image gets its own."""

    @property
    def only_labels(self) -> bool:
        """Whether the pixels go straight to the labelling."""

    def runs_on_device(self, outlines: bool) -> bool:
        """Tell whether a GPU can give the verdicts, and with `outlines` the objects too."""

    def chunk_pixels(self, engine: Engine, check: bool) -> int | None:
        """Return the most pixels to evaluate at once, or None if there is no limit."""

    def evaluate(self, batch: Batch, engine: Engine, *, may_wait: bool) -> Judged:
        """Return the verdicts, beside the pixels."""

    def diagnose(self, batch: Batch, result: Any, engine: Engine) -> Array | None:
        """Return a row of diagnostics for each image, beside it and without waiting, or None."""

    def misfits(self, diagnostics: Array, detected: Array) -> list[Misfit]:
        """Read those rows, on the host."""

    def unseen(self, images: Array, sizes: Array) -> list[Misfit]:
        """Tell of images in which the test could find nothing, whatever they held."""

    def outline(self, result: Any, index: int, engine: Engine) -> Found:
        """Return the objects in one of the detected images."""

    def warm_up(self, on_host: bool) -> None:
        """Simulate and compile what some images need, but an example may not."""

    def saved(self) -> tuple[Fields, Arrays]:
        """Return the test's own part of a detector's file."""
