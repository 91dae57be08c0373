"""Regenerate the adaptive test's laws: how often white noise has a cluster of each mass.

Example:
    python scripts/mass_rates.py
"""

import argparse
import json
from pathlib import Path

import numpy as np

import gpu_percolation as gp
from gpu_percolation._adaptive import pyramid, scales, scores
from gpu_percolation._support.trials import run_trials

SIDE = 1024
RIM = 2  # pixels of a field, in which smoothing reaches beyond the edge
MIN_CLUSTERS = 20  # that are heavier than the last mass to which a law is fitted
MAX_RATE = 1e-3  # in a place. Commoner clusters are significant in no image.
POINTS = 30
# Each law is measured at the finest level that uses it, which has the most clusters.
MEASURED = {"noise": (0, 1, 2), "texture": (0,)}


def cluster_masses(field: np.ndarray, threshold: float) -> np.ndarray:
    """They are labelled with 8 neighbours, whose clusters hold those of 4 and of 6."""
    masses = []
    for excess in (field - threshold, -field - threshold):
        labels = gp.label(excess, 0, connectivity=8)
        inside = labels > 0
        masses.append(np.bincount(labels[inside], excess[inside])[1:].astype(np.float32))
    return np.concatenate(masses)


def fitted(masses: np.ndarray, places: float) -> scales.Law:
    counts = np.geomspace(MIN_CLUSTERS, MAX_RATE * places, POINTS).astype(int)
    heavy = np.sort(masses)[-counts].astype(float)
    weights = np.minimum(counts, 1000) ** 0.5  # Few clusters make an uncertain rate.
    terms = np.polyfit(np.sqrt(heavy), -np.log10(counts / places), 2, w=weights)[::-1]
    law = scales.Law(*terms.round(4).tolist())
    errors = 10 ** law.log_rate(heavy) * places / counts
    print(
        f"{law}: {errors.min():.2f} to {errors.max():.2f} of the rates, to {counts[0] / places:.0e}"
    )
    return law


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--images", type=int, default=1200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", default="cpu")
    default = Path(scales.__file__).with_name(scales.LAWS_FILE)
    parser.add_argument("--out", type=Path, default=default)
    options = parser.parse_args()
    found: dict[str, list[tuple[np.ndarray, float]]] = {}

    def work(_trial: int, rng: np.random.Generator) -> None:
        ideal = scores.tamed(rng.standard_normal((SIDE, SIDE), np.float32), scores.CLIP, (1, 1))
        for name, levels in MEASURED.items():
            recipe = scales.RECIPES[name]
            fields = pyramid.smoothed_fields.on(options.backend)(ideal, recipe.first, len(levels))
            for level in levels:
                scale, white = recipe.scales[level], pyramid.white_spread(recipe.first, level)
                field = fields[level][RIM:-RIM, RIM:-RIM] / np.float32(white.sigma * ideal.std())
                masses = cluster_masses(field, scale.threshold) * white.roughness
                found.setdefault(scale.name, []).append((masses, 2 * field.size * white.roughness))

    run_trials("simulating", options.images, options.seed, SIDE**2, work)
    laws = {}
    for name, parts in sorted(found.items()):
        masses, places = zip(*parts, strict=True)
        laws[name] = fitted(np.concatenate(masses), sum(places))
    options.out.write_text(
        json.dumps({"pixels": 2 * options.images * SIDE**2, "laws": laws}) + "\n"
    )


if __name__ == "__main__":
    main()
