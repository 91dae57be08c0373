"""The tables of docs/video.md."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from benchmarks import dvr_scan

import gpu_percolation as gp
from tests.video import footage, scenes

from .printing import row
from .real_files import sample


def _mog2(frames: np.ndarray) -> list[bool]:
    """OpenCV's defaults without shadows, a 3×3 opening, and our size floor."""
    if frames.dtype != np.uint8:  # It takes 8 bits, so it gets the clip's whole range.
        frames = ((frames - frames.min()) * (255 / np.ptp(frames))).astype(np.uint8)
    subtractor = cv2.createBackgroundSubtractorMOG2()
    floor = max(24, frames[0].size / 1000)
    detected = []
    for frame in frames:
        mask = (subtractor.apply(frame) == 255).astype(np.uint8)
        mask = cv2.morphologyEx(mask, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
        areas = cv2.connectedComponentsWithStats(mask, connectivity=4)[2][1:, cv2.CC_STAT_AREA]
        detected.append(bool(areas.max(initial=0) >= floor))
    return detected


def _dvr_scan(path: Path, times: np.ndarray) -> np.ndarray:
    """Its defaults, but without the seconds that it adds before and after each event."""
    detected = np.zeros(len(times), bool)
    for start, end in dvr_scan.events(path, "--time-before-event", "0", "--time-post-event", "1"):
        detected |= (start - 0.001 <= times) & (times < end - 0.001)
    return detected


def _clips(data: Path, folder: Path) -> Iterator[tuple[str, Path, dict[str, list[list[int]]]]]:
    for name, (path, labels) in footage.labelled_clips(data).items():
        yield f"`{name}`", path, labels
    empty = footage.decoded(data / "video/pedestrians.mp4")[:296]
    faint = scenes.encode(folder / "faint.mp4", scenes.with_faint_patch(empty, 100, 255), crf=23)
    yield "A faint patch", faint, {"object": [[100, 255]], "empty": [[0, 99], [260, 295]]}
    for name, kind in (("Generated leaves", scenes.foliage), ("Generated water", scenes.water)):
        images = kind(scenes.view(5, (240, 320)), 700, seed=5)
        visited = (
            scenes.with_object(image, 3 * (t - 500), y=95) if 500 <= t < 590 else image
            for t, image in enumerate(images)
        )
        path = scenes.encode(folder / "restless.mp4", scenes.camera(visited), crf=23)
        yield name, path, {"object": [[500, 589]], "empty": [[0, 499], [595, 699]]}


def clips(_: int) -> None:
    """Per cent of the object frames and of the empty ones that each tool flags."""
    if not dvr_scan.program():
        print(dvr_scan.MISSING)
    row("Clip", "Ours", "MOG2", *["DVR-Scan"] * bool(dvr_scan.program()))
    with tempfile.TemporaryDirectory() as folder:
        for name, path, labels in _clips(sample(""), Path(folder)):
            rows = list(gp.screen(path))
            answers = [[one.detected for one in rows], _mog2(footage.decoded(path))]
            if dvr_scan.program():
                answers.append(_dvr_scan(path, np.array([one.time for one in rows])))
            shares = [
                [footage.share(one, labels[kind]) for kind in ("object", "empty")]
                for one in answers
            ]
            row(
                name,
                *(
                    " / ".join("–" if s is None else f"{100 * s:.1f}" for s in pair)
                    for pair in shares
                ),
            )


def promise(trials: int) -> None:
    """How many empty frames are promised alpha = 0.05, and how many of those are detected."""
    rng = np.random.default_rng(0)
    scene = scenes.view(0, (120, 160))
    count = range(trials + 25)
    sources = {
        "Gaussian, 8 bits": scenes.camera(scene for _ in count),
        "Photon counts": (rng.poisson(scene.clip(5) / 4).astype(np.uint16) for _ in count),
        "Heavy tails": ((scene + rng.standard_t(3, scene.shape)).astype("f4") for _ in count),
        "Flicker": scenes.camera(scene + rng.normal(0, 0.3) for _ in count),
        "Drifting gain": scenes.camera(scene * (1 + t / 20_000) for t in count),
    }
    row("Noise", "promised", "false alarms")
    with tempfile.TemporaryDirectory() as folder:
        for crf in (8, 14, 20):
            noisy = scenes.camera((scene for _ in count), noise=5)
            sources[f"H.264, crf {crf}"] = scenes.encode(Path(folder, f"{crf}.mp4"), noisy, crf=crf)
        for name, source in sources.items():
            hits = [one.detected for one in gp.screen(source, alpha=0.05) if one.promise == "alpha"]
            row(name, len(hits) / trials, float(np.mean(hits)) if hits else "–")
