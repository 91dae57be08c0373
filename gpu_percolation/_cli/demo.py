"""gpu-percolation demo"""

from argparse import Namespace

import numpy as np

from .._detector import Detector
from .._plots.figures import save_stages
from .._support import checks
from .._support.arrays import Array
from . import common, outputs
from .output import Rows, say

_SIDE = 300


def irregular_object() -> Array:
    """Draw a body with five bent arms."""
    y, x = np.mgrid[:_SIDE, :_SIDE] - _SIDE / 2
    radius, angle = np.hypot(y, x), np.arctan2(y, x)
    bent = angle + radius / 110
    reach = 38 + (62 + 22 * np.sin(bent + 1)) * np.maximum(np.cos(5 * bent) + 0.45, 0) ** 0.6 / 1.25
    return (radius < reach).astype(np.float32)


def run(options: Namespace) -> int:
    common.check_options(options)
    outputs.check(options)
    clean = irregular_object()
    images = np.random.default_rng(checks.seed(options.seed)).normal(
        0, options.sigma, (2, *clean.shape)
    )
    images[0] += clean
    detector = Detector(
        clean.shape,
        noise=options.sigma,
        object_level=1,
        backend=options.backend,
        cache=common.cache_folder(),
    )
    result = detector.detect(images)
    rows = Rows(
        options.format,
        {"image": 6, "detected": 0, "size": 6, "critical_size": 0, "p_value": 0},
        goes_on=True,
    )
    for i, name in enumerate(("object", "empty")):
        rows.write(
            name,
            bool(result.detected[i]),
            int(result.size[i]),
            detector.critical_size,
            float(result.p_value[i]),
        )
    stages = {
        "clean": clean,
        f"noisy, σ = {options.sigma:g}": images[0],
        f"thresholded at {detector.threshold:.3g}": images[0] >= detector.threshold,
        f"found: clusters of {detector.critical_size}+ pixels": detector.label(images[0]) > 0,
    }
    save_stages(options.plot, stages)
    say(f"saved {options.plot}")
    return 0
