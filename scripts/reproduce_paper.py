"""Regenerate the results of Langovoy and Wittich's paper, as printed figures and as plots.

Example:
    python scripts/reproduce_paper.py neuron.png --out paper-figures
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy import stats
from study.exact import BoxScan

import gpu_percolation as gp
from gpu_percolation._files import read_frames
from gpu_percolation._plots.figures import save_stages, saved

SHAPE, SIGMA, THRESHOLD = (450, 450), 1.8, 0.5
BLACK = stats.norm.sf(THRESHOLD / SIGMA)
PAPER_SIZES = (191, 250)


def null_distribution(out: Path, trials: int) -> int:
    null = gp.calibrate(SHAPE, BLACK, trials=100 * trials)
    print(
        f"Empty images ({null.trials:,}): mean {null.sizes.mean():.2f}, deviation "
        f"{null.sizes.std():.2f}"
    )
    for alpha in (0.1, 0.05, 0.01, 0.001, 0.0001):
        print(f"  α = {alpha}: {null.estimate(alpha)}")
    sizes = np.arange(50, 280)
    with saved(out / "null.png", 6, 4) as axes:
        axes.semilogy(sizes, null.p_value(sizes))
        for size in (null.critical_size(0.05), *PAPER_SIZES):
            print(f"  false-alarm rate at size {size}: {null.p_value(size):.2g}")
            axes.axvline(size, color="grey", linestyle=":")
            axes.annotate(f" {size}", (size, 0.5))
        axes.set(xlabel="size s", ylabel="P(largest ≥ s) in an empty image")
    return null.critical_size(0.05)


def hidden_object(name: str, clean: np.ndarray, critical: int, out: Path, trials: int) -> None:
    rng = np.random.default_rng(0)
    sizes = np.array(
        [gp.largest_cluster(clean + rng.normal(0, SIGMA, SHAPE), THRESHOLD) for _ in range(trials)]
    )
    rates = ", ".join(
        f"{(sizes >= size).mean():.3f} at size {size}" for size in (critical, *PAPER_SIZES)
    )
    print(f"The {name} is detected: {rates}")
    noisy = clean + rng.normal(0, SIGMA, SHAPE)
    found = gp.Detector(SHAPE, noise=SIGMA, check=False).label(noisy) > 0
    save_stages(
        out / f"{name}.png",
        {"clean": clean, "noisy": noisy, "thresholded": noisy >= THRESHOLD, "found": found},
    )


def neuron_picture(path: str) -> np.ndarray:
    picture = read_frames([path])[0][: SHAPE[0], : SHAPE[1]].astype(float)
    spare = np.subtract(SHAPE, picture.shape)
    return np.pad(picture / picture.max(), [(n // 2, n - n // 2) for n in spare])


def linear_time(out: Path, sides: list[int]) -> None:
    times = []
    for side in sides:
        image = np.random.default_rng(0).random((side, side), np.float32)
        runs = []
        for _ in range(7):
            start = time.perf_counter()
            with gp.thread_limit(1):
                gp.largest_cluster(image, 1 - BLACK, backend="cpu")
            runs.append(time.perf_counter() - start)
        times.append(np.median(runs))
    pixels = np.square(sides)
    print(
        f"Time grows as pixels to the power {np.polyfit(np.log(pixels), np.log(times), 1)[0]:.2f}"
    )
    with saved(out / "time.png", 6, 4) as axes:
        axes.loglog(pixels, times, "o", label="measured")
        axes.loglog(pixels, pixels * times[-1] / pixels[-1], label="proportional")
        axes.set(xlabel="pixels", ylabel="seconds, one thread")
        axes.legend()


def error_rates(out: Path, trials: int) -> None:
    """Theorem 1. The object's own pixels give an upper bound on its miss rate."""
    sides = np.arange(10, 51, 5)
    sizes, null = 4 * sides, gp.calibrate((100, 100), BLACK, trials=100 * trials)
    filled = [gp.calibrate((side, side), 1 - BLACK, trials=100 * trials).sizes for side in sides]
    misses = np.array(
        [(largest < size).mean() for largest, size in zip(filled, sizes, strict=True)]
    )
    print("Squares in 100×100, with a critical size of 4 × side (side: false alarms, misses)")
    print(
        "  "
        + "; ".join(
            f"{n}: {null.p_value(s):.2g}, {m:.2g}"
            for n, s, m in zip(sides, sizes, misses, strict=True)
        )
    )
    with saved(out / "errors.png", 6, 4) as axes:
        axes.semilogy(sides, null.p_value(sizes), "o-", label="false alarms")
        axes.semilogy(sides[misses > 0], misses[misses > 0], "o-", label="misses")
        axes.set(
            xlabel="side of the square; the critical size is 4 times that", ylabel="error rate"
        )
        axes.legend()


def heavy_tails(out: Path, trials: int) -> None:
    noise, sides = stats.cauchy(), [8, 12, 15, 20, 30]
    detector, scan = gp.Detector(SHAPE, noise=noise, object_level=1), BoxScan(SHAPE, noise, trials)
    rates = {
        "percolation": [
            gp.power(gp.square(SHAPE, side), noise, detector=detector, trials=trials).rate
            for side in sides
        ],
        "box scan": [scan.rate(gp.square(SHAPE, side)) for side in sides],
    }
    with saved(out / "heavy_tails.png", 6, 4) as axes:
        for name, values in rates.items():
            print(f"Cauchy noise, {name}, squares of side {sides}: {np.round(values, 2).tolist()}")
            axes.plot(sides, values, "o-", label=name)
        axes.set(xlabel="side of the square", ylabel="share detected in Cauchy noise")
        axes.legend()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("neuron_file", nargs="?", metavar="PICTURE", help="a neuron on black")
    parser.add_argument("--out", type=Path, default=Path("paper-figures"))
    parser.add_argument("--trials", type=int, default=2000, help="noisy images for each rate")
    options = parser.parse_args()
    out, trials = options.out, options.trials
    out.mkdir(parents=True, exist_ok=True)
    critical = null_distribution(out, trials)
    hidden_object("square", gp.square(SHAPE, 40), critical, out, trials)
    if options.neuron_file:
        hidden_object("neuron", neuron_picture(options.neuron_file), critical, out, trials)
    linear_time(out, [512, 1024, 2048, 4096, 8192])
    error_rates(out, trials)
    heavy_tails(out, max(1, trials // 5))


if __name__ == "__main__":
    main()
