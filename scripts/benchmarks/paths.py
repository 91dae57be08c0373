"""The calls that users make, beside sep and OpenCV, on one thread and on two."""

import functools
import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
import sep

import gpu_percolation as gp

from .timing import Work, header, medians, require_agreement, row

LEVEL, SIGMA = 100, 3
THRESHOLD = 101  # It leaves 37% of the pixels black, or 43% once they are rounded.
SMALL, SMALL_CALLS = (64, 64), 200
_BUSY_SECONDS = 0.3
Call = Callable[[np.ndarray], Any]


def _noise(shape: tuple[int, ...], dtype: str) -> np.ndarray:
    noise = np.random.default_rng(0).normal(LEVEL, SIGMA, shape)
    return (noise.round() if dtype == "uint8" else noise).astype(dtype)


def _opencv(images: np.ndarray) -> list[np.ndarray]:
    """Return each image's cluster sizes."""
    masks = ((image >= THRESHOLD).view(np.uint8) for image in images)
    tables = (cv2.connectedComponentsWithStats(mask, connectivity=4)[2] for mask in masks)
    return [table[1:, cv2.CC_STAT_AREA] for table in tables]


def _sep(images: np.ndarray) -> None:
    for image in images:
        floats = image.astype(np.float32)
        background = sep.Background(floats)
        background.subfrom(floats)
        sep.extract(floats, 1.5, err=background.globalrms)


def _calls(shape: tuple[int, int], trials: int | None) -> dict[str, tuple[Call, str]]:
    """Return each of our calls, with its peer's name."""

    def detect(**options: Any) -> Call:
        return gp.Detector(shape, backend="cpu", trials=trials, **options).detect

    return {
        "Default `Detector`, with its check": (detect(), "OpenCV"),
        "`flatten`": (detect(flatten=True), "sep"),
        "`multiscale`": (detect(multiscale=True), "sep"),
        "`clusters`": (lambda images: gp.clusters(images, THRESHOLD, backend="cpu"), "OpenCV"),
    }


def _gain_of_a_second_thread(work: Work, calls: int, rounds: int) -> float:
    """Calls run back to back, as in a pipeline: an idle virtual core is slow to wake."""

    def repeat(threads: int) -> None:
        with gp.thread_limit(threads):
            for _ in range(calls):
                work()

    one, two = medians({"one": lambda: repeat(1), "two": lambda: repeat(2)}, rounds).values()
    return one / two


def _batches(options: Namespace) -> None:
    shape, count, rounds = (SMALL, 2, 1) if options.quick else ((720, 1280), 16, 7)
    calls = _calls(shape, trials=200 if options.quick else None)
    header(
        "Call", "dtype", "ns a pixel", "peer", "its ns a pixel", "ratio", "gain of a second thread"
    )
    for dtype in ("float32", "uint8"):
        images = _noise((count, *shape), dtype)
        sizes = gp.clusters(images[0], THRESHOLD, backend="cpu").size
        require_agreement({"ours": np.sort(sizes), "OpenCV": np.sort(_opencv(images[:1])[0])})
        for name, (call, peer) in calls.items():
            ours = functools.partial(call, images)
            contenders = {
                "ours": ours,
                peer: functools.partial(_sep if peer == "sep" else _opencv, images),
            }
            one, theirs = medians(contenders, rounds).values()
            repeats = 1 if options.quick else math.ceil(_BUSY_SECONDS / one)
            gain = _gain_of_a_second_thread(ours, repeats, rounds)
            scale = 1e9 / images.size
            row(name, dtype, one * scale, peer, theirs * scale, theirs / one, gain)


def _single_images(options: Namespace) -> None:
    images, detector = _noise((SMALL_CALLS, *SMALL), "float32"), gp.Detector(SMALL, backend="cpu")
    contenders = {
        "OpenCV": lambda: [sizes.max() for sizes in _opencv(images)],
        "`largest_cluster`": lambda: [gp.largest_cluster(image, THRESHOLD) for image in images],
        "Default `detect`": lambda: [detector._judge(image) for image in images],
    }
    times = medians(contenders, 1 if options.quick else 21)
    print()
    header("One 64×64 float32 image", "µs", "ratio to OpenCV")
    for name, time in times.items():
        row(name, time * 1e6 / SMALL_CALLS, times["OpenCV"] / time)


def _star_field(shape: tuple[int, ...], stars: int) -> np.ndarray:
    rng, image, (y, x) = (
        np.random.default_rng(0),
        _noise(shape, "float32"),
        np.mgrid[-12:13, -12:13],
    )
    for top, left in rng.integers(0, np.subtract(shape, len(y)), (stars, 2)):
        star = rng.uniform(5, 50) * SIGMA * np.exp(-(y**2 + x**2) / (2 * rng.uniform(1, 3) ** 2))
        image[top : top + len(y), left : left + len(y)] += star
    return image


def _through_jpeg(image: np.ndarray) -> np.ndarray:
    data = cv2.imencode(".jpg", cv2.GaussianBlur(image, (0, 0), 1), [cv2.IMWRITE_JPEG_QUALITY, 90])
    return cv2.imdecode(data[1], cv2.IMREAD_GRAYSCALE)


def adaptive(options: Namespace) -> None:
    shape, count, rounds = (SMALL, 2, 1) if options.quick else ((720, 1280), 16, 15)
    noise = _noise((count, *shape), "float32")
    sloping = (noise + np.linspace(0, 40, shape[1])).round().astype(np.uint8)
    works = {
        "Batches of 720p float32 noise": ("detect", noise),
        "The same as uint8 on a slope": ("detect", sloping),
        "The same, blurred and through JPEG": ("detect", np.array([*map(_through_jpeg, sloping)])),
        "One 256×256 image a call": ("detect", _noise((1, 256, 256), "float32")),
        "`clusters` of a 720p field of 200 stars": ("clusters", _star_field(shape, 200)[None]),
    }
    header("The adaptive test", "ms an image", "sep", "ratio", "gain of a second thread")
    for name, (method, images) in works.items():
        detector = gp.Detector(images.shape[1:], adaptive=True, backend="cpu")
        ours = functools.partial(getattr(detector, method), images)
        with warnings.catch_warnings(action="ignore", category=gp.ModelWarning):
            one, theirs = medians(
                {"ours": ours, "sep": functools.partial(_sep, images)}, rounds
            ).values()
            calls = 1 if options.quick else math.ceil(_BUSY_SECONDS / one)
            gain = _gain_of_a_second_thread(ours, calls, min(rounds, 7)) if len(images) > 1 else ""
        row(name, one * 1e3 / len(images), theirs * 1e3 / len(images), theirs / one, gain)


def paths(options: Namespace) -> None:
    _batches(options)
    _single_images(options)
