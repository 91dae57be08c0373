"""Images in which a test could find nothing, whatever they held. Its "no" would mislead."""

from collections.abc import Sequence

import numpy as np

from .._support.arrays import Array, on_device
from .._support.misfit import Misfit
from .channels import Channel, SizeChannel

ALL_MISSING = "every pixel is NaN, so there was nothing to judge; check how the image was made"


def beyond_the_type(channels: Sequence[Channel], images: Array) -> list[Misfit]:
    """Warn of a threshold that no whole number of the images' type reaches."""
    channel = channels[0]
    if images.dtype.kind not in "iu" or not isinstance(channel, SizeChannel) or channel.width:
        return []
    limits, threshold = np.iinfo(images.dtype), channel.threshold
    if threshold is None or (threshold >= limits.min if channel.dark else threshold <= limits.max):
        return []
    message = (
        f"no {images.dtype} value reaches the threshold {threshold:g}, so nothing can be detected; "
        "give levels and thresholds in the image's own units"
    )
    return [Misfit(None, message)]


def all_missing(images: Array, sizes: Array) -> list[Misfit]:
    """Warn of host images that are all NaN. Only one without any cluster can be."""
    if on_device(images) or on_device(sizes) or images.dtype.kind != "f" or sizes.all():
        return []
    suspects = np.flatnonzero(np.isnan(images[..., :1, :1])).tolist()
    return [
        Misfit(number, ALL_MISSING)
        for number in suspects
        if np.isnan(images[np.unravel_index(number, images.shape[:-2])]).all()
    ]
