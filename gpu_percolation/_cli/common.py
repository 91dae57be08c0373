"""What several commands do with their options."""

import collections
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from .. import _files
from .._support import checks
from .._support.checks import Unstated
from .output import say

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
                check(value, flag(name))
    for name, count in collections.Counter(options.given).items():
        if count > 1:
            say(f"warning: {flag(name)} is given {count} times; only the last is used")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def warn_unused(options: Namespace, names: str, instead: str) -> None:
    """Warn of those of the options that were given, and say what holds in their place."""
    for name in names.split():
        if name in options.given:
            say(f"warning: {flag(name)} is not used: {instead}")


def cache_folder() -> str:
    import platformdirs

    return os.environ.get("GPU_PERCOLATION_CACHE") or platformdirs.user_cache_dir("gpu-percolation")


def files_of(names: list[str]) -> list[str]:
    """Return the images that files, folders and patterns stand for, and note what is skipped."""
    skipped: list[str] = []
    files = _files.expand(names, skipped=skipped)
    if skipped:
        say(
            f"note: skipped {len(skipped):,} of the files, which are no images or are this "
            f"program's own output; the first is {skipped[0]}"
        )
    given = set(map(os.path.normpath, names))
    if inside := [one for one in _files.subfolders(names) if os.path.normpath(one) not in given]:
        say(f"note: subfolders such as {inside[0]} are not searched; give 'folder/**/*.tif'")
    return files


def mask_of(options: Namespace) -> NDArray[Any] | None:
    return _files.read_mask(options.exclude) if options.exclude else None


def detector_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments that `Detector` and `Detector.from_empty` share."""
    names = (
        "alpha threshold min_size adaptive multiscale flatten polarity black_share connectivity "
        "backend"
    )
    given = {name: getattr(options, name) for name in names.split()}
    if options.min_size is not None:
        warn_unused(options, "alpha", "--min-size decides in its place")
        given["alpha"] = Unstated(options.alpha)
    return given | {"exclude": mask_of(options)}


def levels_of(options: Namespace) -> dict[str, Any]:
    return {
        "background_level": options.background_level or 0.0,
        "object_level": options.object_level,
    }
