"""Leave out missing data."""

from dataclasses import dataclass, replace

from .._inference.step import Prepared, each_image
from .._labelling.engine import Engine
from .._numerics.pixels import usable_pixels
from .._runtime.forms import SAME, forms
from .._support.arrays import Array
from .noise.gaps import find_gaps
from .noise.windows import widened

_RIM = 1  # Pixels beside a gap are often a blend of it and the picture.


@forms(cpu=SAME, cuda=".gaps_cuda")
def exclude_gaps(batch: Prepared, engine: Engine) -> Prepared:
    def with_rim(image: Array, usable: Array) -> tuple[Array]:
        gaps = find_gaps(image, usable, engine)
        return (widened(gaps, _RIM) if gaps.any() else gaps,)

    usable = usable_pixels(batch)
    (gaps,) = each_image(engine, with_rim, batch.images, usable)
    return replace(batch, exclude=gaps | ~usable, gaps=gaps)


@dataclass(frozen=True)
class FindGaps:
    """Excludes NaN, and the constant regions at the images' edge."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        return exclude_gaps.on(engine.backend_for(batch.images))(batch, engine)
