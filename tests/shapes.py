"""Binary patterns that are hard for labelling algorithms."""

import numpy as np


def checkerboard(height, width):
    return np.indices((height, width)).sum(axis=0) % 2 == 0


def comb(height, width):
    """Teeth that meet only in the last row."""
    image = np.zeros((height, width), bool)
    image[:, ::2] = image[-1] = True
    return image


def serpent(height, width):
    image = np.zeros((height, width), bool)
    image[::2] = image[1::4, -1] = image[3::4, 0] = True
    return image


def spiral(height, width):
    """Rings, each cut once and joined to the next."""
    y, x = np.indices((height, width))
    image = np.minimum(np.minimum(y, height - 1 - y), np.minimum(x, width - 1 - x)) % 2 == 0
    for ring in range(0, min(height, width) // 2 - 2, 2):
        image[ring + 1, ring], image[ring + 2, ring + 1] = False, True
    return image


def falling_lines(height, width):
    return np.subtract(*np.indices((height, width))) % 4 == 0


PATTERNS = {
    "checkerboard": checkerboard,
    "comb": comb,
    "comb sideways": lambda height, width: comb(width, height).T,
    "serpent": serpent,
    "spiral": spiral,
    "falling lines": falling_lines,
    "rising lines": lambda height, width: np.indices((height, width)).sum(axis=0) % 4 == 3,
}
