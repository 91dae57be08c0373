"""Random numbers that split ties. Each is a hash of its pixel's place, so no backend stores any."""

import math

import numpy as np

from .._support.arrays import Array, Integers

CHANCE_BITS = 24
FACTORS = (0x85EBCA6B, 0xC2B2AE35)  # of MurmurHash3's finaliser, whose shifts are used too


def scrambled(numbers: Integers) -> Integers:
    """Map an array of uint32 to others, in which each bit depends on all of theirs."""
    numbers = (numbers ^ (numbers >> 16)) * np.uint32(FACTORS[0])
    numbers = (numbers ^ (numbers >> 13)) * np.uint32(FACTORS[1])
    return numbers ^ (numbers >> 16)


def chances(shape: tuple[int, ...], salt: Array) -> Integers:
    """Return for each pixel a uniform whole number below 2 ** CHANCE_BITS."""
    places = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return scrambled(places + salt) >> (32 - CHANCE_BITS)
