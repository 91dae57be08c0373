"""gpu-percolation calibrate"""

from argparse import Namespace
from typing import Any

from .._calibration import Calibration, calibrate, calibrate_sweep
from .._exact.thresholds import Contrast
from . import common, outputs, scheduler
from .output import Rows, say

_COLUMNS = {
    "p": 7,
    "black_count": 0,
    "alpha": 7,
    "critical_size": 0,
    "low": 6,
    "high": 6,
    "method": 11,
    "trials": 0,
}
_USUAL_SHARES = (0.05, 0.1, 0.2, 0.3, 0.39)


def _shares(options: Namespace) -> list[float]:
    if options.sigma is None:
        if options.threshold is not None:
            raise ValueError("--threshold needs --sigma; or give the black share with --p")
        return list(options.p or (() if options.black_count else _USUAL_SHARES))
    contrast = Contrast.checked(options.sigma, 0, None, options.connectivity)
    threshold = contrast.best_threshold() if options.threshold is None else options.threshold
    return [*options.p, float(contrast.black_shares(threshold)[0])]


def run(options: Namespace) -> int:
    common.check_options(options)
    outputs.check(options)
    exclude, shares = common.mask_of(options), _shares(options)
    if options.shape is None and exclude is None:
        raise ValueError("give --shape HEIGHTxWIDTH, or a mask with --exclude")
    if options.save and len(shares) + len(options.black_count) > 1:
        raise ValueError("--save takes one calibration; give one --p, --sigma or --black-count")
    shape = options.shape or exclude.shape  # type: ignore[union-attr]
    shared: dict[str, Any] = {
        name: getattr(options, name) for name in ("trials", "seed", "connectivity")
    }
    rows = Rows(options.format, _COLUMNS)

    def report(calibration: Calibration) -> None:
        if options.save:
            calibration.save(options.save)
        for alpha in options.alpha:
            rows.write(
                calibration.p,
                calibration.black_count,
                alpha,
                *calibration.estimate(alpha),
                calibration.trials,
            )

    if options.sweep or options.black_count:
        if options.scheduler:
            raise ValueError("the sweep runs on this machine only; leave out --scheduler")
        if options.backend not in ("auto", "cpu"):
            common.warn_unused(options, "backend", "the sweep runs on the CPU")
        for calibration in calibrate_sweep(
            shape, shares, black_counts=options.black_count, exclude=exclude, **shared
        ):
            report(calibration)
        return 0
    with scheduler.client_of(options.scheduler) as client:
        if client and not client.nthreads():
            say("warning: the Dask cluster has no workers; any simulation waits for one")
        where = {"backend": options.backend, "executor": client, "cache": common.cache_folder()}
        for p in shares:
            report(calibrate(shape, p, exclude=exclude, **shared, **where))
    return 0
