"""CUDA beside CuPy's labelling: timed on a GPU, or counted on the emulator."""

import contextlib
import functools
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import gpu_percolation as gp
from gpu_percolation._labelling import backends

from .timing import Work, header, medians, require_agreement, row

Measure = Callable[[Any], Any]


def emulator(required_by: str = "") -> Any:
    """Return the emulator's machine, or None unless a section requires it."""
    module = sys.modules.get("tests.emulator")
    if required_by and not module:
        command = f"python scripts/emulate.py scripts/benchmark.py {required_by}"
        raise SystemExit(f"{required_by} needs the emulator: {command}")
    return module.machine if module else None


@contextlib.contextmanager
def _device() -> Iterator[Any]:
    """Yield CuPy. The emulator cannot run Thrust, so there CuPy's sort is done on the host."""
    backends.resolve("cuda")
    import cupy

    def sort_on_host(labels: Any) -> Any:
        return cupy.asarray(np.sort(labels.get()))

    with mock.patch.object(cupy, "sort", sort_on_host) if emulator() else contextlib.nullcontext():
        yield cupy


def _ours(images: Any) -> Any:
    return gp.largest_cluster(images, 0.5)


def _that_work(peers: dict[str, Measure], images: Any) -> dict[str, Measure]:
    """Leave out, and name, the optional peers that fail or disagree with us on these images."""
    working = {}
    for name, measure in peers.items():
        try:
            if not np.array_equal(measure(images).get(), _ours(images).get()):
                raise ValueError("its sizes differ from ours")
            working[name] = measure
        except Exception as error:  # Each library raises its own kinds.
            print(f"{name} is left out: {error!r}")
    return working


def _cases(options: Namespace, pixels: float) -> Iterator[tuple[str, np.ndarray]]:
    for shape in [(70, 130)] if options.quick else [(450, 450), (1080, 1920)]:
        count = 2 if options.quick else max(1, int(pixels // np.prod(shape)))
        noise = np.random.default_rng(0).normal(0, 1.8, (count, *shape)).astype(np.float32)
        yield f"{shape[0]}×{shape[1]} noise", noise
        yield (
            f"{shape[0]}×{shape[1]} large object",
            noise + 10 * gp.square(shape, shape[0] * 3 // 4),
        )


def cuda(options: Namespace) -> None:
    with _device() as cupy:
        from gpu_percolation._labelling.cuda import describe

        print(describe())
        if emulator():
            print("This is the emulator: these times only show that the benchmark runs.")

        def by_events(work: Work) -> float:
            start, end = cupy.cuda.Event(), cupy.cuda.Event()
            start.record()
            work()
            end.record()
            end.synchronize()
            return cupy.cuda.get_elapsed_time(start, end) / 1e3

        from . import cuda_peers

        sample = cupy.asarray(next(_cases(options, 1))[1])
        routes = {"ours": _ours, "CuPy": cuda_peers.by_cupy}
        routes |= _that_work(cuda_peers.optional(), sample)
        header("Gpixel/s", *routes, "only reading")
        for name, host in _cases(options, 1 if emulator() else 1e8):
            images = cupy.asarray(host)
            require_agreement({route: measure(images).get() for route, measure in routes.items()})
            contenders = {
                route: functools.partial(measure, images) for route, measure in routes.items()
            }
            times = medians(contenders | {"reading": images.max}, 1 if emulator() else 9, by_events)
            row(name, *(images.size / time / 1e9 for time in times.values()))


def counts(options: Namespace) -> None:
    machine = emulator(required_by="counts")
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
        from . import cuda_peers

        routes = {"ours": _ours, "CuPy": cuda_peers.by_cupy}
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
