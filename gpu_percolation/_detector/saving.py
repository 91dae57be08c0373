"""A detector's file: what is said of either test, and then the test's own part.

Every key is written out by name, here and in each test's `saved`, so that no rename changes the
format. Version 2 adds the fields "adaptive" and "drift" to those of version 1. In version 3 the
adaptive test names its recipe and the version of its statistic, and has no tables of its own.
"""

from .._adaptive.adaptive_test import AdaptiveTest
from .._exact.size_test import SizeTest
from .._inference.protocol import DetectionTest, Header
from .._labelling.lattice import Lattice
from .._support import archive, checks


def write(path: archive.PathLike, test: DetectionTest) -> None:
    shared = {
        "shape": test.lattice.shape,
        "connectivity": test.lattice.connectivity,
        "alpha": test.rule.alpha,
        "min_size": test.rule.min_size,
        "method": test.method,
        "approximate": test.approximate,
    }
    fields, arrays = test.saved()
    archive.write(path, "detector", shared | fields, arrays | {"exclude": test.lattice.exclude})


def read(path: archive.PathLike, cache: archive.PathLike | None = None) -> DetectionTest:
    with archive.reading(path, "detector") as (fields, arrays):
        exclude, pattern = arrays.pop("exclude", None), arrays.pop("pattern", None)
        lattice = Lattice.checked(fields["shape"], fields["connectivity"], exclude)
        if not fields["channels"] or (pattern is not None and pattern.shape != lattice.shape):
            raise ValueError("its parts do not fit together")
        header = Header(
            lattice=lattice,
            alpha=checks.probability(fields["alpha"], "alpha"),
            min_size=checks.optional(checks.whole_number, fields["min_size"], "min_size"),
            method=str(fields["method"]),
            approximate=archive.flag(fields["approximate"], "approximate"),
            pattern=pattern,
        )
        if not fields.get("adaptive"):
            return SizeTest.loaded(header, fields, arrays, cache)
        if (statistic := fields.get("statistic", 1)) not in range(1, AdaptiveTest.STATISTIC + 1):
            raise archive.SavedFileError(
                f"{path} is calibrated for version {statistic} of the adaptive statistic, and this "
                f"release computes version {AdaptiveTest.STATISTIC}; upgrade gpu-percolation"
            )
        return AdaptiveTest.loaded(header, fields, arrays)
