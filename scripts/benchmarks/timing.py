"""Interleaved timing, so that a busy moment slows every contender alike."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import cv2
import numpy as np

import gpu_percolation as gp

Work = Callable[[], Any]


@contextlib.contextmanager
def on_threads(count: int) -> Iterator[None]:
    before = cv2.getNumThreads()
    cv2.setNumThreads(count)
    with gp.thread_limit(count):
        yield
    cv2.setNumThreads(before)


def seconds(work: Work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(
    contenders: dict[str, Work], rounds: int, clock: Callable[[Work], float] = seconds
) -> dict[str, float]:
    """Return each contender's median seconds, after one round to warm up."""
    times = [[clock(work) for work in contenders.values()] for _ in range(rounds + 1)]
    return dict(zip(contenders, np.median(times[1:], axis=0).tolist(), strict=True))


def require_agreement(answers: dict[str, Any]) -> None:
    (first_name, first), *others = answers.items()
    for name, answer in others:
        if not np.array_equal(first, answer):
            raise SystemExit(f"{name} and {first_name} give different answers")


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:,.0f}" if cell >= 1000 else f"{cell:.3g}"


def row(*cells: object) -> None:
    print(
        "|",
        " | ".join(map(_text, cells)),
        "|",
        flush=True,
    )


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))
