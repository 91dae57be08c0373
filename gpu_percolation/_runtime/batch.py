"""What every form of a function on images is given."""

from dataclasses import dataclass, replace
from typing import Any

from .._support.arrays import Array, to_host

NO_STOP = 2**31 - 1  # as the size at which labelling may stop


@dataclass(frozen=True)
class Batch:
    """Checked, non-empty images and the rule that makes their pixels black."""

    images: Array  # (N, H, W), with any strides
    threshold: Any = 0  # a scalar, or (N,)
    exclude: Array | None = None  # (N, H, W), usually broadcast from one image
    dark: bool = False  # Black means at most the threshold, instead of at least.

    @property
    def per_image(self) -> bool:
        return getattr(self.threshold, "ndim", 0) > 0

    def part(self, span: slice) -> "Batch":
        if type(self) is Batch and span == slice(0, len(self.images)):
            return self
        threshold = self.threshold[span] if self.per_image else self.threshold
        exclude = None if self.exclude is None else self.exclude[span]
        return Batch(self.images[span], threshold, exclude, self.dark)

    def on_host(self) -> "Batch":
        moved = {name: to_host(getattr(self, name)) for name in ("images", "threshold", "exclude")}
        return replace(self, **moved)
