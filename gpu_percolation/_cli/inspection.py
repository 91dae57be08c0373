"""The work of `detect` on one file, in a form that can be sent to a worker."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .. import _files
from .._adaptive.modes import ADAPTIVE
from .._detector import Detector
from .._support import archive, misfit, threads
from .choice import Detectors

_APPROXIMATE = "the false-alarm rate is approximate; --empty with at least {} images makes it exact"
Row = tuple[Any, ...]


class Finding(NamedTuple):
    """A chunk's rows and cluster rows with every column, or a message about the file."""

    rows: Sequence[Row] = ()
    clusters: Sequence[Row] = ()
    warnings: Sequence[str] = ()
    reason_for_adaptive: str | None = None
    error: str | None = None
    note: str | None = None


@dataclass
class Inspector:
    detectors: Detectors
    wants_clusters: bool
    labels: Path | None
    overlays: Path | None
    select: str | None

    def _details(self, detector: Detector, image: NDArray[Any], frame: int, stem: str) -> list[Row]:
        """Write a detected image's pictures, and return the rows of its clusters."""
        stack, engine, _ = detector._prepare(image, outlines=True)
        ((_, found),) = detector._found(stack, engine, check=False)  # once, for labels and table
        if self.labels:
            import tifffile

            with archive.replacing(self.labels / f"{stem}.{frame}.labels.tif") as temporary:
                tifffile.imwrite(
                    temporary, found.labels, photometric="minisblack", compression="zlib"
                )
        if self.overlays:
            from .._plots.overlay import save_overlay

            save_overlay(self.overlays / f"{stem}.{frame}.overlay.png", image, found.labels > 0)
        if not self.wants_clusters:
            return []
        table = found.table(0, with_pixels=False)
        assert table.p_value is not None
        columns = (
            *(table.label, table.size, *table.box.T, *table.centroid.round(3).T),
            *(table.peak, table.mass, table.p_value),
        )
        return [(frame, *row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def _judge(self, chunk: _files.Chunk, stem: str) -> Finding:
        stack, first = chunk.frames, chunk.first or 0
        with misfit.collected() as said:  # in making a detector
            verdicts, misfits, reason = self.detectors.judge(stack)
        misfits = said + misfits
        test = verdicts[0].detector
        if test.approximate and test.method != ADAPTIVE:
            misfits.append(_APPROXIMATE.format(math.ceil(10 / test.alpha)))
        rows, clusters = [], []
        for index, (detected, size, p_value, detector) in enumerate(verdicts):
            rows.append((first + index, detected, size, p_value, detector.method, chunk.array))
            if detected and (self.wants_clusters or self.labels or self.overlays):
                found = self._details(detector, stack[index], first + index, stem)
                clusters += [(*row, chunk.array) for row in found]
        return Finding(rows, clusters, misfits, reason)

    def findings(self, name: str, stem: str) -> Iterator[Finding]:
        try:
            for item in _files.read_chunks(name, self.select):
                yield Finding(note=item) if isinstance(item, str) else self._judge(item, stem)
        except _files.ImageFileError as error:
            yield Finding(error=str(error).removeprefix(f"{name}: "))
        except (ValueError, MemoryError, OSError) as error:
            yield Finding(error=str(error))

    def on_worker(self, name: str, stem: str) -> list[Finding]:
        with threads.thread_limit(1):
            return list(self.findings(name, stem))
