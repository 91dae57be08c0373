"""Turn `images >= threshold` into a range test on each pixel's raw bits.

A pixel's key is its bits as an integer, with a negative float's magnitude flipped so that keys are
ordered as values are. Kernels then depend only on the pixel's width, and no flush-to-zero mode can
touch denormals. A rule is four int64s, (low, span, fold, any): a pixel is black when `any` is set
and, in the pixel's width and without sign,

    (bits ^ (bits' sign bit ? fold : 0)) - low <= span.
"""

import functools
from typing import Any

import numpy as np

from .._support.arrays import Array
from .batch import Batch

LOW, SPAN, FOLD, ANY = range(4)


@functools.cache
def key_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(f"{'i' if dtype.kind in 'if' else 'u'}{dtype.itemsize}")


@functools.cache
def fold_of(dtype: np.dtype[Any]) -> int:
    return int(2 ** (8 * dtype.itemsize - 1)) - 1 if dtype.kind == "f" else 0


@functools.cache
def key_range(dtype: np.dtype[Any]) -> tuple[int, int]:
    """Return the keys of the least and the greatest value. NaNs lie outside."""
    if dtype.kind == "f":
        infinity = int(np.array(np.inf, dtype).view(key_dtype(dtype)))
        return ~infinity, infinity
    limits = np.iinfo(key_dtype(dtype))
    return int(limits.min), int(limits.max)


def as_int64(number: int) -> int:
    """Return the int64 that has a number's lowest 64 bits."""
    return (number + 2**63) % 2**64 - 2**63


@functools.cache
def rule_for_all(dtype: np.dtype[Any]) -> tuple[int, int, int, int]:
    """Return the rule that accepts every value but NaN."""
    least, greatest = key_range(dtype)
    return least, as_int64(greatest - least), fold_of(dtype), 1


def rule_for_white(rule: Array, dtype: np.dtype[Any], dark: bool) -> tuple[int, int, int, int]:
    """Return the rule that accepts every value but NaN and those that another rule accepts."""
    least, greatest = key_range(dtype)
    black_keys = int(rule[SPAN]) % 2**64 + 1 if rule[ANY] else 0
    span = greatest - least - black_keys
    return as_int64(least + dark * black_keys), as_int64(span), fold_of(dtype), int(span >= 0)


def values_of(keys: Array, dtype: np.dtype[Any]) -> Array:
    keys = keys.astype(key_dtype(dtype))
    if dtype.kind == "b":
        return keys != 0
    if dtype.kind == "f":
        keys ^= (keys >> (8 * dtype.itemsize - 1)) & fold_of(dtype)
    return keys.view(dtype)


def black(values: Array, threshold: Any, dark: bool) -> Array:
    """Compare as NumPy does. This is the definition that every backend must match."""
    if isinstance(threshold, int) and values.dtype.kind in "bf" and abs(threshold) >= 2**63:
        threshold = float(max(-(2**1023), min(threshold, 2**1023)))  # NumPy would overflow.
    if isinstance(threshold, int) and values.dtype.kind in "iu":
        least, greatest = key_range(values.dtype)
        if not least <= threshold <= greatest:  # NumPy 2.0 can crash on this comparison.
            threshold = np.inf if threshold > 0 else -np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        return values <= threshold if dark else values >= threshold


def _search(dtype: np.dtype[Any], threshold: Any, dark: bool) -> Array:
    """Bisect for the last black key with NumPy's own comparison, so its promotion rules hold."""
    least, greatest = key_range(dtype)
    keys = np.full(np.size(threshold), least if dark else greatest, key_dtype(dtype))
    extreme = keys.astype(np.uint64)
    any_black = black(values_of(extreme, dtype), threshold, dark)
    span = np.zeros_like(extreme)
    for bit in reversed(range(8 * dtype.itemsize)):
        wider = span | np.uint64(1 << bit)
        edge = values_of(extreme + wider if dark else extreme - wider, dtype)
        span = np.where((wider <= greatest - least) & black(edge, threshold, dark), wider, span)
    low = extreme if dark else extreme - span
    return _assemble(dtype, low.view(np.int64), span.view(np.int64), any_black)


def _same_float_type(threshold: Array, dark: bool) -> Array:
    """Read the keys straight from thresholds that have the pixels' own type."""
    dtype = threshold.dtype
    least, greatest = key_range(dtype)
    bits = threshold.view(key_dtype(dtype)).astype(np.int64)
    keys = np.where(bits < 0, bits ^ fold_of(dtype), bits)
    keys[threshold == 0] = 0 if dark else -1  # The two zeros are equal.
    low, high = (np.full_like(keys, least), keys) if dark else (keys, greatest)
    return _assemble(dtype, low, high - low, threshold == threshold)


def _same_integer_type(threshold: Array, dark: bool) -> Array:
    least, greatest = key_range(threshold.dtype)
    keys = threshold.astype(np.int64)
    low, high = (np.full_like(keys, least), keys) if dark else (keys, greatest)
    return _assemble(threshold.dtype, low, high - low, True)


def _one_positive(threshold: Array, dark: bool) -> Array:
    """One threshold of the pixels' own type needs no arithmetic on arrays."""
    dtype = threshold.dtype
    least, greatest = key_range(dtype)
    key = threshold.view(key_dtype(dtype)).item()
    rule = (least, key - least, fold_of(dtype), 1) if dark else (key, greatest - key, 0, 1)
    return np.array([rule], np.int64)


def _assemble(dtype: np.dtype[Any], low: Array, span: Array, any_black: Array) -> Array:
    rules = np.empty((len(low), 4), np.int64)
    rules[:, LOW], rules[:, SPAN], rules[:, ANY] = low, span, any_black
    rules[:, FOLD] = (low < 0) * fold_of(dtype)  # Positive floats are ordered already.
    return rules


@functools.lru_cache(maxsize=1024, typed=True)
def rule_for(dtype: np.dtype[Any], threshold: Any, dark: bool) -> Array:
    return _search(dtype, threshold, dark)


def rules_for(batch: Batch) -> Array:
    """Return one rule per image, or a single one for all, as an (N or 1, 4) host array."""
    dtype = batch.images.dtype.newbyteorder("=")
    if not batch.per_image:
        return rule_for(dtype, batch.threshold, batch.dark)
    is_narrow = batch.threshold.dtype == dtype and dtype.itemsize < 8 and dtype.kind != "b"
    if is_narrow and len(batch.threshold) == 1 and batch.threshold.item() > 0:
        return _one_positive(batch.threshold, batch.dark)
    if dtype.kind == "f" and batch.threshold.dtype == dtype:
        return _same_float_type(batch.threshold, batch.dark)
    if is_narrow:
        return _same_integer_type(batch.threshold, batch.dark)
    return _search(dtype, batch.threshold, batch.dark)
