"""Leave out missing data."""

from dataclasses import dataclass, replace

from .._clusters.stack import Engine
from .._noise.gaps import find_gaps
from .._noise.pixels import usable_pixels
from .._noise.windows import widened
from .._support.arrays import Array
from .step import Prepared, each_image

_RIM = 1  # Pixels beside a gap are often a blend of it and the picture.


@dataclass(frozen=True)
class FindGaps:
    """Brings the images to the host, and excludes NaN and the constant regions at their edge."""

    def __call__(self, batch: Prepared, engine: Engine) -> Prepared:
        def with_rim(image: Array, usable: Array) -> tuple[Array]:
            gaps = find_gaps(image, usable, engine)
            return (widened(gaps, _RIM) if gaps.any() else gaps,)

        on_host = batch.on_host()
        usable = usable_pixels(on_host)
        (gaps,) = each_image(with_rim, on_host.images, usable)
        images = on_host.images
        return replace(batch, images=images, residual=images, exclude=gaps | ~usable, gaps=gaps)
