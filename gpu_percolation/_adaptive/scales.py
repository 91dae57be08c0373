"""The scales at which clusters are weighed, and how often white noise has one of each mass."""

import functools
import json
import math
from importlib import resources
from typing import NamedTuple

from .._support.arrays import Array
from .pyramid import BINOMIAL, NARROW, Spread, Taps, white_spread

LAWS_FILE = "mass_rates.json"
MIN_FIELDS = (1, 144, 144, 1024, 1024)  # pixels, for each level of the pyramid to be used
MAX_LEVELS = len(MIN_FIELDS)


class Law(NamedTuple):
    """White noise has 10 ** -(a + b √mass + c mass) heavier clusters in each independent place.

    Heavy clusters are rare and far apart, so their number is Poisson. One law therefore serves
    every shape and mask. Edges only cut clusters, which errs on the safe side.
    """

    a: float
    b: float
    c: float

    def log_rate(self, mass: Array) -> Array:
        """Take a number or an array."""
        return -(self.a + self.b * mass**0.5 + self.c * mass)

    def mass_at(self, log_rate: float) -> float:
        rest = max(-log_rate - self.a, 0)
        return float((2 * rest / (self.b + math.sqrt(self.b**2 + 4 * self.c * rest))) ** 2)


class Scale(NamedTuple):
    name: str  # of its law
    threshold: float  # in σ of its field
    weight: float  # Alpha is shared in proportion to this.


FINE_LINES = Scale("fine lines", threshold=1.5, weight=0.25)
SPOTS = Scale("spots", threshold=2.5, weight=0.25)
RAGGED = Scale("ragged", threshold=1.5, weight=0.55)
WIDE = Scale("wide", threshold=2.0, weight=0.3)
WIDER = WIDE._replace(weight=0.15)


class Recipe(NamedTuple):
    """What a kind of detector does to an image. A saved one names its recipe."""

    first: Taps  # the finest smoothing
    scales: tuple[Scale, ...]  # one for each level of the pyramid
    is_texture: bool  # The user's own empty images will say what is rare.
    share: float = 1.0  # of alpha, for all scales together


RECIPES = {
    "noise": Recipe(BINOMIAL, (SPOTS, RAGGED, WIDE, WIDER, WIDER), is_texture=False),
    # Fine lines are told from noise that is not quite white only by the user's own empty images.
    "texture": Recipe(NARROW, (FINE_LINES, RAGGED, WIDE, WIDER, WIDER), is_texture=True),
    # The nearest to version 1 of the statistic, for the empty images that it has ranked. That
    # version erred on the safe side, and so does the smaller share.
    "texture, three scales": Recipe(NARROW, (FINE_LINES, RAGGED, WIDE), is_texture=True, share=0.8),
}


class Level(NamedTuple):
    """A scale, as it is used for one shape."""

    shape: tuple[int, int]  # of its field
    threshold: float
    share: float  # of alpha, for each polarity
    law: Law
    white: Spread


@functools.cache
def _laws() -> dict[str, Law]:
    content = json.loads(resources.files(__package__).joinpath(LAWS_FILE).read_text())
    return {name: Law(*numbers) for name, numbers in content["laws"].items()}


def levels_of(recipe: Recipe, shape: tuple[int, int], polarities: int) -> tuple[Level, ...]:
    shapes = [(-(-shape[0] >> level), -(-shape[1] >> level)) for level in range(MAX_LEVELS)]
    count = sum(math.prod(one) >= least for one, least in zip(shapes, MIN_FIELDS, strict=True))
    scales = recipe.scales[:count]
    unit = recipe.share / sum(scale.weight for scale in scales) / polarities
    return tuple(
        Level(
            shape=shapes[level],
            threshold=scale.threshold,
            share=scale.weight * unit,
            law=_laws()[scale.name],
            white=white_spread(recipe.first, level),
        )
        for level, scale in enumerate(scales)
    )
