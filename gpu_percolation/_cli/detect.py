"""gpu-percolation detect"""

import collections
import contextlib
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .. import _backends, _files
from .._detection import Detector
from .._support import checks, progress
from . import common
from .inspection import Finding, Inspector
from .output import Rows, say

_CLUSTER_COLUMNS = "file frame label size top left bottom right centroid_row centroid_column"
_CONFLICTS = {
    "detector": "sigma threshold min_size background_level object_level black_share polarity "
    "multiscale flatten exclude empty trials",
    "empty": "sigma background_level object_level",
    "multiscale": "threshold black_share min_size",
    "black_share": "threshold sigma",
    "scheduler": "save",
}


def _check_combination(options: Namespace) -> None:
    def given(name: str) -> bool:
        return getattr(options, name) is not None and getattr(options, name) is not False

    for name, others in _CONFLICTS.items():
        for other in filter(given, others.split() if given(name) else []):
            raise ValueError(
                f"--{name} cannot be combined with --{other}; leave one out".replace("_", "-")
            )
    if options.sigma is None and (given("background_level") or given("object_level")):
        raise ValueError("--background-level and --object-level need --sigma; or use --polarity")
    if options.detector and (options.alpha, options.connectivity) != (0.05, 4):
        raise ValueError("a saved detector has its own --alpha and --connectivity; leave them out")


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
        fixed = Detector.load(options.detector, backend=options.backend, check=check)
    elif options.empty:
        fixed = Detector.from_empty(_files.read_frames([options.empty]), **shared)
    return Inspector(
        shared | {"check": check, "cache": common.cache_folder()},
        options.sigma,
        common.levels_of(options),
        options.background_level is not None or options.object_level is not None,
        fixed,
        bool(options.clusters),
        _folder(options.labels),
        _folder(options.overlays),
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
    futures = client.map(inspector.on_worker, paths, list(_stems(files)), pure=False)
    return (future.result() for future in futures)


def run(options: Namespace) -> int:
    common.check_options(options)
    _check_combination(options)
    if not options.scheduler:
        _backends.resolve(options.backend)
    inspector, files = _inspector(options), _files.expand(options.files)
    columns = {
        "file": min(60, max(map(len, files))),
        "frame": 0,
        "detected": 0,
        "size": 7,
        "p_value": 0,
    }
    rows, said, failed = Rows(options.format, columns), set(), False
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(common.cluster_client(options.scheduler))
        table = options.clusters and stack.enter_context(
            common.table_file(
                options.clusters, "--clusters", dict.fromkeys(_CLUSTER_COLUMNS.split(), 0)
            )
        )
        report = stack.enter_context(progress.bar("detecting", None, "images", beside_rows=True))
        for file, findings in zip(files, _all_findings(inspector, files, client), strict=True):
            for finding in findings:
                for note in finding.notes:
                    if (file, note[-40:]) not in said:  # Its figures differ from chunk to chunk.
                        said.add((file, note[-40:]))
                        say(f"warning: {file}: {note}")
                for row in finding.rows:
                    rows.write(file, *row)
                for row in finding.clusters:
                    table.write(file, *row)
                if finding.error:
                    say(f"error: {file}: {finding.error}")
                    failed = True
                report(len(finding.rows))
    if options.save:
        detectors = [inspector.fixed] if inspector.fixed else list(inspector.detectors.values())
        if len(detectors) != 1:
            raise ValueError("--save needs readable images that all have one shape and type")
        detectors[0].save(options.save)
    return int(failed)
