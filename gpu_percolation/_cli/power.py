"""gpu-percolation power"""

from argparse import Namespace

import numpy as np

from .. import _files
from .._detector import Detector, Power, power, smallest_square, square
from .._support.arrays import Array
from . import common, outputs
from .output import Rows, say

_COLUMNS = {
    "object": 16,
    "side": 0,
    "sigma": 0,
    "rate": 6,
    "low": 6,
    "high": 6,
    "trials": 0,
    "smallest": 0,
}
_PAPER_SHAPE = (450, 450)
_USUAL_RATE = 0.8
_NOISE_FACTORS = (0.6, 0.8, 1.0, 1.25, 1.6)  # A picture's plot shows the power around its σ.


def _picture(options: Namespace) -> Array:
    frames = _files.read_frames([options.picture])
    if len(frames) > 1 or options.side or options.rate or options.shape:
        raise ValueError("give a picture of one frame, without --side, --rate or --shape")
    if (
        frames.dtype.kind == "f"
        or options.object_level is not None
        or options.background_level
        or not np.ptp(frames.astype(float))
    ):
        return frames[0]
    say(
        f"note: {frames.min()} to {frames.max()} in the picture is taken as 0 to 1, the units of "
        "--sigma"
    )
    return (frames[0].astype(np.float32) - frames.min()) / np.ptp(frames.astype(np.float32))


def run(options: Namespace) -> int:
    common.check_options(options)
    outputs.check(options, _files.expand([options.picture] if options.picture else []))
    shared = common.detector_options(options)
    levels = common.levels_of(options)
    if options.object_level is None:
        contrast = -1 if options.polarity == "dark" else 1
        levels["object_level"] = levels["background_level"] + contrast
    study = {"trials": options.trials or 400, "seed": options.seed}
    rows = Rows(options.format, _COLUMNS, goes_on=outputs.writes_files(options))

    def detector(shape: tuple[int, int], sigma: float) -> Detector:
        known = {} if options.black_share or options.adaptive else {"noise": sigma, **levels}
        return Detector(shape, cache=common.cache_folder(), **known, **shared)

    curve: dict[float, Power] = {}
    if options.picture:
        picture = _picture(options)
        shape, target = picture.shape, None
        for sigma in (
            options.sigma * factor for factor in (_NOISE_FACTORS if options.plot else [1])
        ):
            curve[sigma] = power(picture, sigma, detector=detector(picture.shape, sigma), **study)
        rows.write(options.picture, None, options.sigma, *curve[options.sigma], None)
    else:
        shape, smallest = options.shape or _PAPER_SHAPE, None
        target = options.rate or (None if options.side else _USUAL_RATE)
        test = detector(shape, options.sigma)
        if target:
            smallest, tried = smallest_square(
                shape, options.sigma, rate=target, detector=test, **levels, **study
            )
            curve.update(tried.items())
        for side in options.side:
            curve[side] = power(
                square(shape, side, **levels), options.sigma, detector=test, **study
            )
        for side, result in sorted(curve.items()):
            rows.write(
                "square",
                side,
                options.sigma,
                *result,
                None if smallest is None else side == smallest,
            )
    if options.plot:
        from .._plots.figures import save_power

        decides = (
            f"at least {options.min_size} pixels" if options.min_size else f"α = {options.alpha:g}"
        )
        title = f"{shape[0]}×{shape[1]} pixels, σ = {options.sigma:g}, {decides}"
        x_label = "noise σ" if options.picture else "side of the square, pixels"
        save_power(options.plot, curve, x_label, title, target)
    return 0
