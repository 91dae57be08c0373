"""Regenerate the README's simulated photograph, and the picture of what is found in it.

Example:
    python scripts/example.py
"""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._plots.overlay import outlined, stretched

DOCS = Path(__file__).resolve().parent.parent / "docs"
SHAPE = (300, 400)


def photograph(rng: np.random.Generator) -> np.ndarray:
    """Three faint objects under uneven light, with blurred noise and banded rows."""
    y, x = np.indices(SHAPE)
    blob = np.hypot(y - 90, (x - 100) / 1.4) < 24 + 6 * np.sin(3 * np.arctan2(y - 90, x - 100))
    fibre = (np.abs(y - 215 - 30 * np.sin(x / 45)) < 2.5) & (np.abs(x - 230) < 120)
    spot = np.hypot(y - 70, x - 310) < 4
    sensor = rng.normal(size=SHAPE) + 0.15 * rng.normal(size=(SHAPE[0], 1))
    sensor += 0.6 * blob + 1.1 * fibre + 2 * spot
    light = 125 - 25 * (np.hypot(y - 130, x - 230) / 250) ** 2
    return np.rint(light + 18 * ndimage.gaussian_filter(sensor, 0.7)).astype(np.uint8)


def main() -> None:
    Image.fromarray(photograph(np.random.default_rng(0))).save(DOCS / "example.jpg", quality=85)
    image = np.asarray(Image.open(DOCS / "example.jpg"))
    found = gp.Detector(SHAPE, adaptive=True).label(image) > 0
    plain = np.repeat(stretched(image)[..., None], 3, axis=2)
    both = np.hstack([plain, np.full((SHAPE[0], 8, 3), 255, np.uint8), outlined(image, found)])
    Image.fromarray(both).save(DOCS / "example-found.jpg", quality=85, subsampling=0)


if __name__ == "__main__":
    main()
