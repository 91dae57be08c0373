"""What each kind of detector asks of the device, counted on the emulator."""

import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import gpu_percolation as gp

from .cuda import emulator
from .timing import header, row


def _calls(noise: np.ndarray, trials: int) -> dict[str, Callable[[Any], Any]]:
    def detect(**options: Any) -> Callable[[Any], Any]:
        detector = gp.Detector(noise.shape[1:], trials=trials, **{"check": False} | options)
        detector._test.warm_up(on_host=False)
        return detector.detect

    with tempfile.TemporaryDirectory() as folder:  # The emulator would be slow to calibrate.
        gp.Detector.from_empty(noise, backend="cpu").save(Path(folder, "empty"))
        from_empty = gp.Detector.load(Path(folder, "empty"), check=False)
    return {
        "Default": detect(),
        "Default, with its check": detect(check=True),
        "`from_empty`": from_empty.detect,
        "`multiscale`": detect(multiscale=True),
        "`flatten`": detect(flatten=True),
        "`clusters`": lambda images: gp.clusters(images, 101),
    }


def _screening(machine: Any, noise: np.ndarray) -> None:
    import cupy

    screener = gp.Screener(empty=noise[:25], backend="cuda")
    names = "", "`Screener.push`, with the test at α"
    for name, frame in zip(names, map(cupy.asarray, noise[25:]), strict=False):
        cupy.cuda.Device().synchronize()
        with machine.scheduled(count_issues=True), machine.recording() as record:
            screener.push(frame)
        if name:
            _count(name, frame, record)


def _count(name: str, image: Any, record: Any) -> None:
    calls = (len(record.of_kind(kind)) for kind in ("launch", "synchronisation"))
    work = (record.total(counter) / image.size for counter in ("instructions", "warp_issues"))
    row(name, image.dtype, *calls, record.bytes_copied(), *work)


def detector_counts(options: Namespace) -> None:
    machine = emulator(required_by="detector-counts")
    import cupy

    shape = (70, 130) if options.quick else (450, 450)
    noise = np.random.default_rng(0).normal(100, 3, (40, *shape))
    print(f"Counted on the emulator, for one {shape[0]}×{shape[1]} image. These are not speeds.\n")
    header(
        "Call",
        "dtype",
        "launches",
        "waits",
        "bytes on the bus",
        "instructions a pixel",
        "warp issues a pixel",
    )
    for host in (noise.astype(np.float32), noise.round().astype(np.uint8))[
        : 1 if options.quick else 2
    ]:
        image = cupy.asarray(host[:1])
        for name, call in _calls(host[1:], trials=200).items():
            call(image)
            cupy.cuda.Device().synchronize()
            with machine.scheduled(count_issues=True), machine.recording() as record:
                call(image)
            cupy.cuda.Device().synchronize()
            _count(name, image, record)
            if options.kernels:
                for launch in record.of_kind("launch"):
                    counts = launch.counts.instructions, launch.counts.warp_issues
                    row(f"… {launch.name}", *[""] * 4, *(count / image.size for count in counts))
        _screening(machine, host)


def _real_frame(shape: tuple[int, int]) -> np.ndarray:
    """Return a photograph with a camera's noise, a border and a gap between two modules."""
    from skimage import data, transform

    scene = transform.resize(data.hubble_deep_field().mean(axis=2), shape)
    frame = (scene + np.random.default_rng(0).normal(20, 3, shape)).clip(1, 255).astype(np.uint8)
    frame[:, : shape[1] // 16] = frame[shape[0] // 2 :][:4] = 0
    return frame


def adaptive_counts(options: Namespace) -> None:
    machine = emulator(required_by="adaptive-counts")
    import cupy

    frame = cupy.asarray(_real_frame((70, 130) if options.quick else (1080, 1920)))
    detector = gp.Detector(frame.shape, adaptive=True)
    detector._judge(frame)
    with machine.scheduled(count_issues=True), machine.recording() as record:
        detector._judge(frame)
    print("Counted on the emulator, for one frame with its check. These are not speeds.\n")
    header("Call", "dtype", "launches", "waits", "bytes on the bus", "instructions", "warp issues")
    _count("`adaptive`, for each pixel", frame, record)
    print(
        f"\nScratch memory: {detector._test.rule.plan.image_bytes / frame.size:.1f} bytes a pixel\n"
    )
    header("Kernel", "blocks", "% of the warp issues")
    for launch in record.of_kind("launch"):
        row(
            launch.name,
            launch.blocks,
            100 * launch.counts.warp_issues / record.total("warp_issues"),
        )
