"""Order statistics on the device, by the radix selection of rank.cu."""

from collections.abc import Iterator, Sequence

import cupy
import numpy as np

from ..._support.arithmetic import ceil_div
from ..._support.arrays import device_of
from ..protocol import Batch, Ranked
from ..rule import rule_for_all
from . import arguments, chunks
from .loader import launch

BIN_BITS = 11  # of a key in each pass, so that a block's histogram is 8 KiB of shared memory
MOST_CUTS = 8  # order statistics at once, as many as the rank scores need
_PROGRESS_BYTES = 24 * MOST_CUTS + 4 * (1 << BIN_BITS) + 8
_MOST_IMAGES = 4096  # in a chunk: 34 MB of scratch


def _digits(key_bits: int, cuts: int) -> Iterator[tuple[int, int]]:
    """Yield each digit's shift and width, from the top. After the first, cuts share the bins."""
    shift, bits = key_bits, BIN_BITS
    while shift:
        bits = min(bits, shift)
        shift -= bits
        yield shift, bits
        bits = BIN_BITS - (cuts - 1).bit_length()


def rank(batch: Batch, shares: Sequence[float], white_only: bool = False) -> Ranked:
    batch = chunks.upload(batch)
    count, dtype = len(batch.images), batch.images.dtype
    everything = rule_for_all(dtype)
    height, width, blocks = arguments.rows(batch)
    cuts = arguments.struct(np.float64, *shares, *[0] * (MOST_CUTS - len(shares)))
    shared = np.int32(height), np.int32(width), arguments.struct(np.int64, *everything), cuts

    def work(span: slice) -> None:
        part = batch.part(span)
        source, _rules = arguments.batch_struct(part, None if white_only else everything)
        progress = cupy.zeros((len(part.images), _PROGRESS_BYTES), np.uint8)
        results = arguments.addresses(*(column[span] for column in ranked))
        for digit in _digits(8 * dtype.itemsize, len(shares)):
            settings = (*digit, len(shares), batch.dark, white_only, blocks)
            own = arguments.struct(np.int32, *settings), progress, results
            total = len(part.images) * blocks
            launch(
                "labelling/rank.cu",
                "count_digits",
                total,
                source,
                *shared,
                *own,
                pixel=dtype.itemsize,
            )

    with device_of(batch.images):
        shape = (count, len(shares))
        ranked = Ranked(cupy.empty(shape, dtype), *cupy.empty((3, *shape), np.int64))
        chunks.in_chunks(count, min(_MOST_IMAGES, ceil_div(chunks.MOST_TILES, blocks)), work)
    return ranked
