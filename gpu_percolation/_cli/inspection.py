"""The work of `detect` on one file, in a form that can be sent to a worker."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _clusters, _files
from .._detection import Detector
from .._noise.thresholds import Contrast
from .._support import archive, threads
from .._support.arrays import Array

_MOST_DETECTORS = 16
_OWN_HISTOGRAM = (
    "--sigma and --threshold are in stored values, and these are whole numbers whose background "
    "is not stated, so --sigma is not used: the image's own histogram stands in for it. To use it, "
    "add --background-level and --object-level"
)
_APPROXIMATE = "the false-alarm rate is approximate; --empty with at least {} images makes it exact"


class Finding(NamedTuple):
    """A chunk's rows and cluster rows, or a message about the file."""

    rows: list[tuple[Any, ...]]
    clusters: list[tuple[Any, ...]]
    notes: list[str]
    error: str | None = None


@dataclass
class Inspector:
    options: dict[str, Any]
    sigma: float | None
    levels: dict[str, Any]
    levels_stated: bool
    fixed: Detector | None
    wants_clusters: bool
    labels: Path | None
    overlays: Path | None
    detectors: dict[tuple[Any, ...], Detector] = field(default_factory=dict)

    def _between_integers(self) -> float:
        """Rounding moves values by up to a half, so the threshold must lie halfway between two."""
        contrast = Contrast.checked(
            self.sigma, **self.levels, connectivity=self.options["connectivity"]
        )
        if self.options["polarity"] == "dark" and not contrast.dark:
            contrast = contrast.mirrored()
        threshold = self.options["threshold"]
        threshold = contrast.best_threshold() if threshold is None else threshold
        return math.floor(threshold) + 0.5 if contrast.dark else math.ceil(threshold) - 0.5

    def detector_for(self, stack: Array) -> Detector:
        whole, options = stack.dtype.kind != "f", dict(self.options)
        key = (stack.shape[1:], whole)
        if self.fixed or key in self.detectors:
            return self.fixed or self.detectors[key]
        if self.sigma is not None and whole and not self.levels_stated:
            warnings.warn(_OWN_HISTOGRAM, stacklevel=1)
        elif self.sigma is not None:
            options |= {"noise": self.sigma, **self.levels}
            if whole and not options["multiscale"]:
                options["threshold"] = self._between_integers()
        if len(self.detectors) >= _MOST_DETECTORS:
            self.detectors = {}
        detector = self.detectors[key] = Detector(stack.shape[1:], **options)
        return detector

    def _details(
        self, detector: Detector, image: Array, frame: int, stem: str
    ) -> list[tuple[Any, ...]]:
        mask, options = detector._found(image)  # Once, for both the labels and the table.
        if self.labels:
            import tifffile

            labels = _clusters.label(mask, 1, **options)
            with archive.replacing(self.labels / f"{stem}.{frame}.labels.tif") as temporary:
                tifffile.imwrite(temporary, labels, photometric="minisblack", compression="zlib")
        if self.overlays:
            from .._plots.overlay import save_overlay

            save_overlay(self.overlays / f"{stem}.{frame}.overlay.png", image, mask)
        if not self.wants_clusters:
            return []
        found = _clusters.clusters(mask, 1, **options)
        columns = (found.label, found.size, *found.box.T, *found.centroid.round(3).T)
        return [(frame, *row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def _judge(self, stack: Array, first: int, stem: str) -> Finding:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            detector = self.detector_for(stack)
            result = detector.detect(stack)
        notes = [str(warning.message) for warning in caught]
        if result.approximate:
            notes.append(_APPROXIMATE.format(math.ceil(10 / detector.alpha)))
        columns = (result.detected.tolist(), result.size.tolist(), result.p_value.tolist())
        clusters = []
        if self.wants_clusters or self.labels or self.overlays:
            for index in np.flatnonzero(result.detected).tolist():
                clusters += self._details(detector, stack[index], first + index, stem)
        return Finding(
            list(zip(range(first, first + len(stack)), *columns, strict=True)), clusters, notes
        )

    def findings(self, name: str, stem: str) -> Iterator[Finding]:
        done = 0
        try:
            for stack in _files.read_stacks(name):
                yield self._judge(stack, done, stem)
                done += len(stack)
        except _files.ImageFileError as error:
            yield Finding([], [], [], str(error).removeprefix(f"{name}: "))
        except (ValueError, MemoryError) as error:
            yield Finding([], [], [], str(error))

    def on_worker(self, name: str, stem: str) -> list[Finding]:
        with threads.thread_limit(1):
            return list(self.findings(name, stem))
