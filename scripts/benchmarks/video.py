"""Screening: decoded frames beside MOG2 with labelling, and the whole job beside DVR-Scan."""

import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import cv2
import numpy as np

import gpu_percolation as gp
from tests.video import scenes

from . import dvr_scan, peers
from .timing import header, medians, on_threads, row, seconds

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


_DECODING = """import av, sys
with av.open(sys.argv[1]) as container:
    container.streams.video[0].thread_type = "AUTO"
    for _ in container.decode(video=0): pass"""


def _recording(path: Path, shape: tuple[int, int], count: int) -> None:
    """A camera's 4 Mbit/s, with a key frame every 2 s and a visit of 4 s in every 20."""
    empty = list(scenes.camera([scenes.view(0, shape)] * 23, noise=3))
    size = shape[0] // 4, shape[1] // 12
    frames = (
        scenes.with_object(empty[t % 23], shape[1] / 110 * (t % 500 - 300), size=size)
        if 300 <= t % 500 < 400
        else empty[t % 23]
        for t in range(count)
    )
    scenes.encode(path, frames, preset="veryfast", b=4_000_000, g=50)


def video_job(options: Namespace) -> None:
    """Each is a process of its own on all cores, with its start-up."""
    shape, count = ((90, 120), 30) if options.quick else ((1080, 1920), 1500)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording.mp4")
        _recording(path, shape, count)

        def run(*line: object) -> None:
            subprocess.run([sys.executable, *map(str, line)], check=True, capture_output=True)

        jobs = {
            "Decoding alone": lambda: run("-c", _DECODING, path),
            "`screen --events`": lambda: run(
                "-m", "gpu_percolation", "screen", path, "--events", "-"
            ),
        }
        if dvr_scan.program():
            jobs["DVR-Scan, scanning only"] = lambda: dvr_scan.events(path)
        else:
            print(dvr_scan.MISSING, end="\n\n")
        times = medians(jobs, rounds=1)
    header(f"{count} frames of {shape[0]}p H.264", "seconds", "frames a second", "ratio")
    for name, taken in times.items():
        row(name, taken, round(count / taken), list(times.values())[-1] / taken)
