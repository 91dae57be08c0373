"""Regenerate the adaptive test's table: how often white noise has a cluster of each mass.

Example:
    python scripts/mass_rates.py
"""

import argparse
import json
from pathlib import Path

import numpy as np

from gpu_percolation._adaptive import mass_nulls
from gpu_percolation._adaptive.modes import CALIBRATED_SCALES, SCALES
from gpu_percolation._adaptive.normal_scores import MAX_SCORE
from gpu_percolation._inference.step import Prepared
from gpu_percolation._labelling.engine import Engine
from gpu_percolation._support.trials import run_trials

ALL_SCALES = sorted({*SCALES, *CALIBRATED_SCALES}, key=lambda scale: scale.width)
SHAPE = (1, 1024, 1024)
ROWS_A_DECADE, MIN_CLUSTERS = 4, 10


def cluster_masses(images: int, seed: int) -> list[np.ndarray]:
    """Return, for each scale, the masses of all clusters of both polarities in ideal scores.

    They are labelled with 8 neighbours, whose clusters hold those of 4 and of 6.
    """
    engine, nowhere = Engine("cpu", 8), np.zeros(SHAPE, bool)
    found: list[list[np.ndarray]] = [[] for _ in ALL_SCALES]

    def work(_trial: int, rng: np.random.Generator) -> None:
        scores = rng.standard_normal(SHAPE, np.float32).clip(-MAX_SCORE, MAX_SCORE)
        batch = Prepared(
            scores,
            exclude=nowhere,
            background=~nowhere,
            blatant=np.zeros(SHAPE, np.float32),
            has_blatant=np.zeros((1, 2), bool),
        )
        for masses, scale in zip(found, ALL_SCALES, strict=True):
            channels = [scale.channel(dark) for dark in (False, True)]
            fields = channels[0].smoothing(batch, engine)
            for channel in channels:
                measured = channel.each_cluster(channel.black_pixels(fields, engine), engine)[1]
                masses.append(measured.measure[1:].astype(np.float32))

    run_trials("simulating", images, seed, nowhere.size, work)
    return [np.sort(np.concatenate(masses))[::-1] for masses in found]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--images", type=int, default=1200)
    parser.add_argument("--seed", type=int, default=0)
    default = Path(mass_nulls.__file__).with_name(mass_nulls.TABLE_FILE)
    parser.add_argument("--out", type=Path, default=default)
    options = parser.parse_args()
    pixels, lines = 2 * options.images * int(np.prod(SHAPE)), []
    found = cluster_masses(options.images, options.seed)
    for scale, masses in zip(ALL_SCALES, found, strict=True):
        rows = round(ROWS_A_DECADE * np.log10(len(masses) / MIN_CLUSTERS))
        counts = np.geomspace(len(masses), MIN_CLUSTERS, rows).astype(int)
        row = {
            "width": scale.width,
            "threshold": scale.threshold,
            "masses": [float(f"{mass:.4g}") for mass in masses[counts - 1]],
            "log_rates": np.log10(counts / pixels).round(3).tolist(),
        }
        lines.append(json.dumps(row))
    options.out.write_text(f'{{"pixels": {pixels}, "channels": [\n' + ",\n".join(lines) + "\n]}\n")


if __name__ == "__main__":
    main()
