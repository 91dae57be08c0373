"""largest_cluster and label on the CPU. Times are nanoseconds a pixel, thresholding included."""

import functools
import hashlib
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

import gpu_percolation as gp
from gpu_percolation._plots.figures import saved
from tests import shapes

from . import peers
from .timing import header, medians, on_threads, require_agreement, row, seconds

PAPER, FULL_HD, UHD = (450, 450), (1080, 1920), (2160, 3840)


class Race(NamedTuple):
    ours: float
    peer: float
    ratio: float
    reading: float
    peer_name: str


def noise(shape: tuple[int, int], pixels: float, grain: int = 1) -> np.ndarray:
    """Return uniform float32 images with about so many pixels in all."""
    coarse = (max(1, round(pixels / np.prod(shape))), *(-(-side // grain) for side in shape))
    values = np.random.default_rng(0).random(coarse, np.float32)
    return np.ascontiguousarray(values.repeat(grain, 1).repeat(grain, 2)[:, : shape[0], : shape[1]])


def _same_partition(labels: np.ndarray) -> list[int]:
    """Peers number clusters in other orders, so compare their sizes."""
    return sorted(np.bincount(labels.ravel())[1:].tolist())


def race(
    images: np.ndarray, threshold: float, rounds: int, connectivity: int = 4, labels: bool = False
) -> Race:
    """Try every peer on a few images, then time the two fastest beside us on all of them."""
    forms = (peers.labellers if labels else peers.measurers)(connectivity)
    function = gp.label if labels else gp.largest_cluster
    ours = functools.partial(
        function, threshold=threshold, connectivity=connectivity, backend="cpu"
    )
    few = images[: max(1, 400_000 // images[0].size)]

    def run(name: str, batch: np.ndarray) -> list[np.ndarray | int]:
        return [forms[name](image >= threshold) for image in batch]

    answers, trial = {"ours": ours(few)}, {}
    for name in forms:
        trial[name] = seconds(lambda name=name: answers.update({name: run(name, few)}))
        answers[name] = _same_partition(answers[name][0]) if labels else answers[name]
    require_agreement(answers | ({"ours": _same_partition(answers["ours"][0])} if labels else {}))
    fastest = {
        name: functools.partial(run, name, images) for name in sorted(trial, key=trial.get)[:2]
    }
    times = medians({"ours": lambda: ours(images), **fastest, "reading": images.max}, rounds)
    best, scale = min(fastest, key=times.get), 1e9 / images.size
    return Race(
        times["ours"] * scale,
        times[best] * scale,
        times[best] / times["ours"],
        times["reading"] * scale,
        best,
    )


def headline(options: Namespace) -> None:
    pixels, rounds = (1, 1) if options.quick else (13e6, 11)
    header("Work", "ours", "best peer", "ratio", "only reading", "which peer")
    small, large = noise(PAPER, pixels), noise(FULL_HD, pixels)
    for share in (0.39, 0.59, 0.05):
        row(f"450×450 float32, {share:.0%} black", *race(small, 1 - share, rounds))
    row("1080p float32, 39% black", *race(large, 0.61, rounds))
    row("1080p uint8, 39% black", *race((large * 256).astype(np.uint8), 156, rounds))
    row("`label`, 450×450 float32, 39% black", *race(small, 0.61, rounds, labels=True))


def sweep(options: Namespace) -> None:
    pixels, rounds = (1, 1) if options.quick else (2e6, 3)
    shares = [0, 0.5, 1] if options.quick else [0, 0.02, 0.05, *np.arange(1, 10) / 10, 0.98, 1]
    results: dict[str, dict[object, tuple[Race, Race]]] = {}

    def both(
        group: str, case: object, images: np.ndarray, threshold: float, neighbours: int = 4
    ) -> None:
        pair = tuple(
            race(images, threshold, rounds, neighbours, labels) for labels in (False, True)
        )
        results.setdefault(group, {})[case] = pair

    for connectivity in (4, 6, 8):
        for grain in (1,) if options.quick else (1, 2, 4, 8, 16):
            images = noise(PAPER, pixels, grain)
            for share in shares:
                both(
                    f"{connectivity} neighbours",
                    (grain, round(float(share), 2)),
                    images,
                    1 - float(share),
                    connectivity,
                )
        for name, draw in shapes.PATTERNS.items():
            both(
                "patterns",
                (name, connectivity),
                draw(*PAPER).astype(np.float32)[None].repeat(4, 0),
                0.5,
                connectivity,
            )
    for shape in [(32, 32), (128, 128)] + ([] if options.quick else [FULL_HD, UHD, (4320, 7680)]):
        for share in (0.05, 0.39, 0.9):
            both("32×32 to 8K", (shape, share), noise(shape, pixels), 1 - share)
    header("Sweep", "cases", "least ratio", "at", "`label`: least ratio", "at")
    for group, cases in results.items():
        worst = [min(cases, key=lambda case, i=i: cases[case][i].ratio) for i in (0, 1)]
        row(
            group,
            len(cases),
            cases[worst[0]][0].ratio,
            worst[0],
            cases[worst[1]][1].ratio,
            worst[1],
        )
    if options.plot:
        with saved(options.plot, 10, 3.4, 3) as panels:
            for axes, grain in zip(panels, (1, 4, 16), strict=True):
                cases = {
                    s: pair[0] for (g, s), pair in results["4 neighbours"].items() if g == grain
                }
                for field, name in (
                    ("peer", "best peer"),
                    ("ours", "gpu-percolation"),
                    ("reading", "only reading"),
                ):
                    axes.semilogy(
                        list(cases), [getattr(r, field) for r in cases.values()], ".-", label=name
                    )
                axes.set(title=f"grain {grain}", xlabel="black share", ylim=(0.05, 30))
            panels[0].set_ylabel("ns a pixel, one thread")
            panels[2].legend()


def _two_core_speed_up(rounds: int) -> float:
    """Shared and virtual machines do not always deliver their second core."""
    data = bytes(5_000_000)
    with ThreadPoolExecutor(2) as pool:
        runners = {"one": map, "two": pool.map}
        work = {
            n: lambda run=run: list(run(hashlib.sha512, [data] * 40)) for n, run in runners.items()
        }
        times = medians(work, rounds)
    return times["one"] / times["two"]


def scaling(options: Namespace) -> None:
    # Calls run back to back, as in a pipeline: an idle virtual core can take milliseconds to wake.
    rounds, calls, pixels = (1, 1, 4e5) if options.quick else (7, 25, 13e6)

    def per_pixel(*cases: tuple[np.ndarray, int]) -> list[float]:
        def run(images: np.ndarray, threads: int) -> None:
            with on_threads(threads):
                for _ in range(calls):
                    gp.largest_cluster(images, 0.61, backend="cpu")

        times = medians(
            {str(i): functools.partial(run, *case) for i, case in enumerate(cases)}, rounds
        )
        first, second = (
            t * 1e9 / calls / case[0].size for t, case in zip(times.values(), cases, strict=True)
        )
        return [first, second, first / second]

    batch, frame = noise(PAPER, pixels), noise(UHD, 1)
    header("First, second", "first", "second", "first ÷ second")
    row("a batch: one thread, two", *per_pixel((batch, 1), (batch, 2)))
    row("one 4K frame: one thread, two", *per_pixel((frame, 1), (frame, 2)))
    row(
        "the machine itself: independent work on one thread, two",
        "",
        "",
        _two_core_speed_up(rounds),
    )
    row("ten times the batch, the batch", *per_pixel((noise(PAPER, 10 * pixels), 1), (batch, 1)))
    row(
        "ten times the area, 450×450", *per_pixel((noise((1423, 1423), 10 * pixels), 1), (batch, 1))
    )
