"""The adaptive test's false alarms and power, in the noises of tests/cameras.py."""

import functools
import multiprocessing
import os
import warnings
import zlib
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import gpu_percolation as gp
from tests import cameras

from .printing import row

SMALL, FULL_HD = (200, 200), (1080, 1920)
_NOISES = cameras.ORDINARY | cameras.HARD | cameras.OTHER


def _rates(
    name: str, shape: tuple[int, int], empty: int, objects: tuple[str, ...], each: int
) -> list[float]:
    """Return the false alarms at 0.05, at 0.01 and without a warning, then each object's power."""
    rng, noise = np.random.default_rng(zlib.crc32(name.encode())), _NOISES[name]
    detector = gp.Detector(shape, adaptive=True)
    unchecked = gp.Detector(shape, adaptive=True, check=False)
    p_values, silent = np.empty(empty), np.empty(empty, bool)
    for index in range(empty):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", gp.ModelWarning)
            result = detector.detect(noise(rng, np.zeros(shape)))
        p_values[index], silent[index] = result.p_value, result.detected and not caught
    found = [
        [
            unchecked.detect(noise(rng, cameras.OBJECTS[one](rng, shape))).detected
            for _ in range(each)
        ]
        for one in objects
    ]
    return [float(np.mean(hits)) for hits in (p_values <= 0.05, p_values <= 0.01, silent, *found)]


def _table(
    names: Iterable[str], shape: tuple[int, int], empty: int, objects: tuple[str, ...], each: int
) -> None:
    print(f"\n{shape[0]}×{shape[1]}: {empty} images for a rate, and {each} for a power\n")
    row("Noise", "α = 0.05", "α = 0.01", "unwarned", *objects)
    # Small images keep the interpreter busy, so each core gets a process of its own.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    work = functools.partial(_rates, shape=shape, empty=empty, objects=objects, each=each)
    table = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, rates in zip(names, pool.map(work, names), strict=True):
            row(name, *rates)
            table.append(rates)
    row("mean", *np.mean(table, axis=0).tolist())


def adaptive(trials: int) -> None:
    _table(cameras.ORDINARY, SMALL, trials, tuple(cameras.OBJECTS), max(1, trials * 3 // 10))


def hard(trials: int) -> None:
    _table(cameras.HARD, SMALL, trials, ("square", "spot"), max(1, trials // 10))


def other(trials: int) -> None:
    _table(cameras.OTHER, SMALL, max(1, trials // 5), ("square", "spot"), max(1, trials // 25))


def large(trials: int) -> None:
    _table(cameras.ORDINARY, FULL_HD, max(1, trials // 33), (), 0)
