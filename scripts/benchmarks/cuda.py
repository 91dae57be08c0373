"""CUDA beside CuPy's labelling: timed on a GPU, or counted on the emulator."""

import contextlib
import functools
import importlib.util
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import gpu_percolation as gp
from gpu_percolation import _backends

from .timing import Work, header, medians, require_agreement, row

Measure = Callable[[Any], Any]


def _emulator() -> Any:
    module = sys.modules.get("tests.emulator")
    return module.machine if module else None


@contextlib.contextmanager
def _device() -> Iterator[Any]:
    """Yield CuPy. The emulator cannot run Thrust, so there CuPy's sort is done on the host."""
    _backends.resolve("cuda")
    import cupy

    def sort_on_host(labels: Any) -> Any:
        return cupy.asarray(np.sort(labels.get()))

    with mock.patch.object(cupy, "sort", sort_on_host) if _emulator() else contextlib.nullcontext():
        yield cupy


def _peers(cupy: Any) -> dict[str, Measure]:
    from cupyx.scipy import ndimage

    labellers = {"CuPy": lambda mask: ndimage.label(mask)[0]}
    if importlib.util.find_spec("cucim"):
        from cucim.skimage import measure

        labellers["cuCIM"] = functools.partial(measure.label, connectivity=1)
    if importlib.util.find_spec("cvcuda"):
        import cvcuda

        def with_cvcuda(mask: Any) -> Any:
            # It labels regions of any one value, so the white ones are removed afterwards.
            labels = cvcuda.label(cvcuda.as_tensor(mask.view(np.uint8), "HW"))[0]
            return (cupy.asarray(labels.cuda()).reshape(mask.shape).astype(np.int32) + 1) * mask

        labellers["CV-CUDA"] = with_cvcuda

    def largest(label: Measure, images: Any) -> Any:
        return cupy.stack(
            [cupy.bincount(label(image >= 0.5).ravel(), minlength=2)[1:].max() for image in images]
        )

    return {name: functools.partial(largest, label) for name, label in labellers.items()}


def _cases(options: Namespace, pixels: float) -> Iterator[tuple[str, np.ndarray]]:
    for shape in [(70, 130)] if options.quick else [(450, 450), (1080, 1920)]:
        count = max(1, int(pixels // np.prod(shape)))
        noise = np.random.default_rng(0).normal(0, 1.8, (count, *shape)).astype(np.float32)
        yield f"{shape[0]}×{shape[1]} noise", noise
        yield (
            f"{shape[0]}×{shape[1]} large object",
            noise + 10 * gp.square(shape, shape[0] * 3 // 4),
        )


def cuda(options: Namespace) -> None:
    with _device() as cupy:
        print(_backends.load("cuda").describe())
        if _emulator():
            print("This is the emulator: these times only show that the benchmark runs.")

        def by_events(work: Work) -> float:
            start, end = cupy.cuda.Event(), cupy.cuda.Event()
            start.record()
            work()
            end.record()
            end.synchronize()
            return cupy.cuda.get_elapsed_time(start, end) / 1e3

        routes = {"ours": lambda images: gp.largest_cluster(images, 0.5), **_peers(cupy)}
        header("Gpixel/s", *routes, "only reading")
        for name, host in _cases(options, 1 if _emulator() or options.quick else 1e8):
            images = cupy.asarray(host)
            require_agreement({route: measure(images).get() for route, measure in routes.items()})
            contenders = {
                route: functools.partial(measure, images) for route, measure in routes.items()
            }
            times = medians(
                contenders | {"reading": images.max}, 1 if _emulator() else 9, by_events
            )
            row(name, *(images.size / time / 1e9 for time in times.values()))


def counts(options: Namespace) -> None:
    machine = _emulator()
    if not machine:
        raise SystemExit(
            "counts needs the emulator: python scripts/emulate.py scripts/benchmark.py counts"
        )
    counters = ("instructions", "global_bytes", "sectors", "global_atomics", "shared_atomics")
    print("Counted on the emulator, for each pixel of one float32 image. These are not speeds.\n")
    header(
        "Image",
        "route",
        "launches",
        "synchronisations",
        "most blocks",
        *(c.replace("_", " ") for c in counters),
    )
    with _device() as cupy:
        routes = {
            "ours": lambda images: gp.largest_cluster(images, 0.5),
            "CuPy": _peers(cupy)["CuPy"],
        }
        for name, host in _cases(options, 1):
            images, answers = cupy.asarray(host), {}
            for route, measure in routes.items():
                cupy.cuda.Device().synchronize()
                with machine.scheduled(count_sectors=True), machine.recording() as record:
                    result = measure(images)
                answers[route], launches = result.get(), record.of_kind("launch")
                # The stand-in for CuPy's sort synchronises once.
                waits = len(record.of_kind("synchronisation")) - (route == "CuPy")
                work = (record.total(counter) / images.size for counter in counters)
                row(name, route, len(launches), waits, max(call.blocks for call in launches), *work)
            require_agreement(answers)
