"""What several commands do with their options."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .. import _files
from .._support import checks
from .._support.arrays import Array
from .._support.extras import need
from .output import Rows

_CHECKS: dict[str, Callable[[Any, str], object]] = {
    "sigma": checks.positive_number,
    "threshold": checks.finite_number,
    "background_level": checks.finite_number,
    "object_level": checks.finite_number,
    "alpha": checks.probability,
    "black_share": checks.probability,
    "rate": checks.probability,
    "min_size": checks.whole_number,
    "min_contrast": checks.positive_number,
    "trials": checks.whole_number,
}


def check_options(options: Namespace) -> None:
    """Refuse wrong values before any work, under their flags' names."""
    for name, check in _CHECKS.items():
        given = getattr(options, name, None)
        for value in given if isinstance(given, list) else [given]:
            if value is not None:
                check(value, f"--{name.replace('_', '-')}")
    for name in ("save", "plot"):
        if (path := getattr(options, name, None)) and not Path(path).parent.is_dir():
            raise ValueError(f"--{name} {path}: create the folder {Path(path).parent} first")
    if (plot := getattr(options, "plot", None)) and Path(plot).suffix.lower() not in (
        ".png",
        ".svg",
        ".pdf",
    ):
        raise ValueError(f"--plot {plot}: the name must end in .png, .svg or .pdf")


def cache_folder() -> str:
    import platformdirs

    return os.environ.get("GPU_PERCOLATION_CACHE") or platformdirs.user_cache_dir("gpu-percolation")


def mask_of(options: Namespace) -> Array | None:
    return _files.read_mask(options.exclude) if options.exclude else None


def detector_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments that `Detector` and `Detector.from_empty` share."""
    names = (
        "alpha threshold min_size adaptive multiscale flatten polarity black_share connectivity "
        "backend"
    )
    return {name: getattr(options, name) for name in names.split()} | {"exclude": mask_of(options)}


def levels_of(options: Namespace) -> dict[str, Any]:
    return {
        "background_level": options.background_level or 0.0,
        "object_level": options.object_level,
    }


@contextlib.contextmanager
def cluster_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = need("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10)
    except OSError:
        raise ConnectionError(
            f"no Dask scheduler answers at {address}; check the address"
        ) from None
    with client:
        yield client


@contextlib.contextmanager
def table_file(path: str, flag: str, columns: dict[str, int]) -> Iterator[Rows]:
    """Open a table that grows row by row, so that a fault loses nothing written so far."""
    style = {".csv": "csv", ".jsonl": "jsonl"}.get(Path(path).suffix.lower())
    if style is None:
        raise ValueError(f"{flag} {path}: the name must end in .csv or .jsonl")
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        rows = Rows(style, columns, file)
        rows.start()
        yield rows
