"""gpu-percolation detect"""

import collections
import contextlib
import functools
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .. import _files
from .._detector import Detector
from .._exact.thresholds import Contrast
from .._labelling import backends
from .._support import checks, progress
from .._support.misfit import kind_of
from . import cluster, common, empties, outputs, scheduler
from .choice import Detectors
from .inspection import Finding, Inspector
from .output import Rows, say
from .parser import as_flags

_CLUSTER_COLUMNS = "file frame label size top left bottom right centroid_row centroid_column"
_CLUSTER_DETAILS = "peak mass p_value array"
# Any of these chooses a test, which is then kept for images that fail the model check.
_CHOICES = "sigma threshold min_size black_share multiscale flatten adaptive no_check"
_CONFLICTS = {
    "detector": "sigma threshold min_size background_level object_level black_share polarity "
    "multiscale flatten adaptive exclude empty trials",
    "adaptive": "sigma threshold min_size black_share multiscale flatten trials",
    "empty": "sigma background_level object_level",
    "multiscale": "threshold black_share min_size",
    "black_share": "threshold sigma",
    "scheduler": "save",
}


def _is_given(options: Namespace, name: str) -> bool:
    return getattr(options, name) is not None and getattr(options, name) is not False


def _check_combination(options: Namespace) -> None:
    given = functools.partial(_is_given, options)
    for name, others in _CONFLICTS.items():
        for other in filter(given, others.split() if given(name) else []):
            raise ValueError(
                f"--{name} cannot be combined with --{other}; leave one out".replace("_", "-")
            )
    if options.sigma is None and (given("background_level") or given("object_level")):
        raise ValueError("--background-level and --object-level need --sigma; or use --polarity")
    if options.detector and (options.alpha, options.connectivity) != (0.05, 4):
        raise ValueError("a saved detector has its own --alpha and --connectivity; leave them out")


def _check_levels(options: Namespace) -> None:
    if options.sigma is not None:
        try:
            Contrast.checked(
                options.sigma, **common.levels_of(options), connectivity=options.connectivity
            )
        except ValueError as error:
            raise ValueError(as_flags(str(error))) from None


def _warn_of_unused(options: Namespace) -> None:
    if options.detector:
        common.warn_unused(options, "seed alpha connectivity", "the saved detector has its own")
    elif options.adaptive and not options.empty:
        common.warn_unused(options, "seed", "the adaptive test simulates nothing")
    if options.multiscale:
        instead = "--multiscale takes each image's own histogram"
        common.warn_unused(options, "sigma background_level", instead)
        common.warn_unused(options, "object_level", f"{instead}, and this gives only the polarity")
    if options.empty:
        empties.warn_of_siblings(options.empty, options.files)


def _folder(name: str | None) -> Path | None:
    if name is None:
        return None
    Path(name).mkdir(parents=True, exist_ok=True)
    return Path(name).absolute()


def _inspector(options: Namespace) -> Inspector:
    shared: dict[str, Any] = common.detector_options(options) | {
        "trials": options.trials,
        "seed": checks.seed(options.seed),
    }
    check, fixed = False if options.no_check else None, None
    if options.detector:
        fixed = Detector.load(
            options.detector, backend=options.backend, check=check, cache=common.cache_folder()
        )
    elif options.empty:
        fixed = Detector.from_empty(
            empties.read(options.empty, options.select), check=check, **shared
        )
    detectors = Detectors(
        options=shared | {"check": check, "cache": common.cache_folder()},
        sigma=options.sigma,
        levels=common.levels_of(options),
        levels_stated=options.background_level is not None or options.object_level is not None,
        fixed=fixed,
        falls_back=not any(_is_given(options, name) for name in _CHOICES.split()),
    )
    return Inspector(
        detectors,
        wants_clusters=bool(options.clusters),
        labels=_folder(options.labels),
        overlays=_folder(options.overlays),
        select=options.select,
    )


def _stems(files: list[str]) -> Iterator[str]:
    """Name each file's pictures after it, and number the files that share a name."""
    seen = collections.Counter[str]()
    for file in files:
        stem = Path(file).name.encode(errors="replace")[:200].decode(errors="ignore")
        seen[stem.casefold()] += 1
        yield stem if seen[stem.casefold()] == 1 else f"{stem}~{seen[stem.casefold()]}"


def _all_findings(
    inspector: Inspector, files: list[str], client: Any
) -> Iterator[Iterable[Finding]]:
    if client is None:
        return map(inspector.findings, files, _stems(files))
    paths = [str(Path(file).absolute()) for file in files]
    return cluster.all_findings(client, inspector, list(map(cluster.Job, paths, _stems(files))))


def _messages(file: str, finding: Finding) -> dict[str, str]:
    """Return what to say of a file, by kind. Figures and reasons differ from chunk to chunk."""
    messages = {kind_of(one): f"warning: {file}: {one}" for one in finding.warnings}
    if reason := finding.reason_for_adaptive:
        note = (
            f"note: {file}: {reason}, so the adaptive test judges each image that fails the model "
            "check; --no-check keeps the exact test"
        )
        messages = {"fallback": note} | messages
    if finding.note:
        messages["note"] = f"note: {file}: {finding.note}"
    if finding.error:
        messages["error"] = f"error: {file}: {finding.error}"
    return messages


def run(options: Namespace) -> int:
    common.check_options(options)
    _check_combination(options)
    if not options.scheduler:
        backends.resolve(options.backend)
    _check_levels(options)
    files = common.files_of(options.files)
    outputs.check(options, [*files, *_files.expand(options.empty or [])])
    _warn_of_unused(options)
    inspector = _inspector(options)
    name_width = min(60, max(map(len, files)))
    columns = {"file": name_width, "frame": 0, "detected": 0, "size": 7, "p_value": 10}
    cluster_columns = dict.fromkeys(_CLUSTER_COLUMNS.split(), 0)
    if options.details or options.format == "table":
        columns["method"] = 0
    if options.details or (options.format == "table" and options.select):
        columns["array"] = 0
    if options.details:
        cluster_columns |= dict.fromkeys(_CLUSTER_DETAILS.split(), 0)
    rows = Rows(options.format, columns, goes_on=outputs.writes_files(options))
    failed = False
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(scheduler.client_of(options.scheduler))
        table = options.clusters and stack.enter_context(
            contextlib.closing(outputs.Table(options.clusters, cluster_columns))
        )
        report = stack.enter_context(progress.bar("detecting", None, "images", beside_rows=True))
        for file, findings in zip(files, _all_findings(inspector, files, client), strict=True):
            said: set[str] = set()
            for finding in findings:
                for kind, message in _messages(file, finding).items():
                    if kind not in said:
                        said.add(kind)
                        say(message)
                for row in finding.rows:
                    rows.write(*(file, *row)[: len(columns)])
                if table and finding.rows:
                    table.start()
                for row in finding.clusters:
                    table.write(*(file, *row)[: len(cluster_columns)])
                failed |= bool(finding.error)
                report(len(finding.rows))
    if options.save:
        detector = inspector.detectors.to_save()
        detector.save(options.save)
        if len(inspector.detectors.uses) > 1:
            say(f"note: saved the {detector.method} test, which judged most of the images")
    return int(failed)
