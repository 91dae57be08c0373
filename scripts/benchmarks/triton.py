"""Requests a second through a real Triton server, with dynamic batching and without."""

import tempfile
import threading
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import gpu_percolation as gp
from gpu_percolation._triton import repository
from tests.triton.server import infer, serving

from .timing import header, row

_CLIENTS = 16
_SHAPES = ((64, 64), (450, 450))


def _latencies(server: Any, model: str, image: np.ndarray, seconds: float) -> list[float]:
    """Each client sends one image, waits for its answer, and sends the next."""
    latencies: list[float] = []
    end = time.perf_counter() + seconds

    def ask() -> None:
        with server.client("grpc") as client:
            while (start := time.perf_counter()) < end:
                infer(client, model, image)
                latencies.append(time.perf_counter() - start)

    clients = [threading.Thread(target=ask) for _ in range(_CLIENTS)]
    for client in clients:
        client.start()
    for client in clients:
        client.join()
    return latencies


def triton(options: Namespace) -> None:
    seconds, rounds = (0.3, 1) if options.quick else (2.0, 3)
    sizes = {"on": 64, "off": 1}  # A batch of one is no batching.
    with tempfile.TemporaryDirectory() as name:
        models = Path(name, "models")
        for shape in _SHAPES:
            for batching, size in sizes.items():
                served = repository.Serving(f"{batching}{shape[0]}", "float32", size, "cpu", 1)
                repository.export(gp.Detector(shape, noise=1.8), models, served)
        header("Image", "batching", "requests a second", "median ms", "99th percentile ms")
        with serving(models, Path(name)) as server:
            for shape in _SHAPES:
                image = np.random.default_rng(0).normal(0, 1.8, (1, *shape)).astype(np.float32)
                taken: dict[str, list[float]] = {batching: [] for batching in sizes}
                for batching in [*sizes] * rounds:
                    taken[batching] += _latencies(server, f"{batching}{shape[0]}", image, seconds)
                for batching, times in taken.items():
                    middle, tail = (1e3 * np.quantile(times, [0.5, 0.99])).tolist()
                    row(
                        f"{shape[0]}×{shape[1]}",
                        batching,
                        round(len(times) / seconds / rounds),
                        middle,
                        tail,
                    )
