"""Plots, drawn without pyplot so that no window or global state is involved."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._support import archive
from .overlay import stretched


@contextlib.contextmanager
def saved(path: archive.PathLike, width: float, height: float, panels: int = 1) -> Iterator[Any]:
    """Yield a row of axes, and save the figure when the block ends."""
    figure = Figure((width, height), dpi=110, layout="constrained")
    yield figure.subplots(1, panels)
    with archive.replacing(path) as temporary:
        figure.savefig(temporary)


def save_stages(path: archive.PathLike, stages: Mapping[str, NDArray[Any]]) -> None:
    with saved(path, 2.8 * len(stages), 3.05, len(stages)) as panels:
        for axes, (title, image) in zip(panels, stages.items(), strict=True):
            axes.imshow(stretched(image), cmap="gray", interpolation="nearest")
            axes.set_title(title, fontsize=11)
            axes.set_axis_off()


def save_power(
    path: archive.PathLike,
    curve: Mapping[float, Sequence[float]],
    x_label: str,
    title: str,
    target: float | None,
) -> None:
    x = sorted(curve)
    rate, low, high = np.array([curve[key][:3] for key in x]).T
    with saved(path, 6, 4) as axes:
        axes.errorbar(x, rate, [rate - low, high - rate], marker="o", capsize=3)
        axes.set(xlabel=x_label, ylabel="share detected, with 95% interval", ylim=(-0.02, 1.02))
        axes.set_title(title, fontsize=11)
        if target is not None:
            axes.axhline(target, color="grey", linestyle="--", label=f"target: {target:g}")
            axes.legend(loc="lower right")
        axes.grid(alpha=0.3)


def save_timeline(path: archive.PathLike, points: Sequence[tuple[float, int, bool]]) -> None:
    time, size, detected = np.array(points).T
    with saved(path, 10, 3) as axes:
        axes.plot(time, size, linewidth=0.8)
        band = {"transform": axes.get_xaxis_transform(), "color": "tab:red", "alpha": 0.2}
        axes.fill_between(time, 0, 1, where=detected > 0, label="detected", **band)
        axes.set(
            xlabel="seconds", ylabel="largest cluster, pixels", yscale="symlog", ylim=(0, None)
        )
        axes.legend(loc="lower right")
