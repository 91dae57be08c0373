"""Screening beside OpenCV's MOG2 and labelling, on frames that are already decoded."""

from argparse import Namespace

import cv2
import numpy as np

import gpu_percolation as gp
from tests.video import scenes

from . import peers
from .timing import header, on_threads, row, seconds

_WARM_UP = 40


def _footage(shape: tuple[int, int], count: int, stationary: bool) -> list[np.ndarray]:
    """An object crosses the view in the last third. Real cameras' noise is correlated."""
    view, size = scenes.view(0, shape), (shape[0] // 4, shape[1] // 12)
    visible = range(count - (count - _WARM_UP) // 3, count)
    images = (
        scenes.with_object(view, 8 * (t - visible[0]), size=size) if t in visible else view
        for t in range(count)
    )
    frames = scenes.camera(images, noise=3)
    return [frame if stationary else cv2.blur(frame, (3, 3)) for frame in frames]


def _latencies(frames: list[np.ndarray]) -> np.ndarray:
    """Return (ours, MOG2's) seconds for each frame after the warm-up."""
    rows = gp.screen(iter(frames), backend="cpu")
    subtractor = cv2.createBackgroundSubtractorMOG2(detectShadows=False)
    forms = [form for name, form in peers.measurers(4).items() if name.startswith("OpenCV")]
    for frame in frames[:_WARM_UP]:
        next(rows)
        mask = subtractor.apply(frame) > 0
    measure = min(forms, key=lambda form: min(seconds(lambda: form(mask)) for _ in range(3)))
    return np.array(
        [
            (
                seconds(lambda: next(rows)),
                seconds(lambda frame=frame: measure(subtractor.apply(frame) > 0)),
            )
            for frame in frames[_WARM_UP:]
        ]
    )


def video(options: Namespace) -> None:
    shape, count = ((90, 120), 46) if options.quick else ((1080, 1920), 340)
    header(
        "1080p footage",
        "threads",
        "frames a second",
        "median ms",
        "99th percentile ms",
        "MOG2, frames a second",
        "ratio",
    )
    for stationary in (False, True):
        frames = _footage(shape, count, stationary)
        for threads in (1, 2):
            with on_threads(threads):
                ours, theirs = _latencies(frames).T
            name = (
                "stationary noise, faint test on" if stationary else "correlated noise, size floor"
            )
            latency = (np.quantile(ours, [0.5, 0.99]) * 1e3).tolist()
            row(
                name,
                threads,
                round(1 / ours.mean()),
                *latency,
                round(1 / theirs.mean()),
                float(theirs.sum() / ours.sum()),
            )
