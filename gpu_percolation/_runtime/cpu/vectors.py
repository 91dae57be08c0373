"""Vector operations in portable LLVM IR, which becomes AVX2, AVX-512 or NEON on the user's CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .jit import I1, I8, I32, I64, call, instruction, load, splat, store

_LANES = ir.VectorType(I32, 8)
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")


def _table(rows: Any) -> Any:
    return np.ascontiguousarray(rows, np.uint8).view(np.int64).ravel()


# For each byte, eight one-byte lanes.
BITS_BEFORE = _table(np.cumsum(_BITS, axis=1) - _BITS)
BITS_AFTER_FIRST = _table(np.cumsum(_BITS, axis=1) - _BITS[:, :1])
SET_POSITIONS = _table(np.argsort(1 - _BITS, axis=1, kind="stable"))


def _in_range(builder: Any, keys: Any, low: Any, span: Any) -> Any:
    """Emit one bit per lane. Moving the range to the least value needs only a signed compare."""
    vector = keys.type
    sign = I64(1 << vector.element.width - 1)
    moved = builder.sub(keys, splat(builder, builder.xor(low, sign), vector))
    outside = builder.icmp_signed(">", moved, splat(builder, builder.xor(span, sign), vector))
    bits = builder.not_(builder.bitcast(outside, ir.IntType(vector.count)))
    return bits if vector.count == 64 else builder.zext(bits, I64)


def _keys(builder: Any, pixel: Any, row: Any, x: Any, lanes: int, fold: Any) -> Any:
    """Emit a load of keys. `pixel` is a tuple with an item per byte: its type gives the width."""
    size = pixel.type.count
    vector = ir.VectorType(ir.IntType(8 * size), lanes)
    keys = load(builder, row, builder.mul(x, I64(size)), vector)
    if fold is None:
        return keys
    negative = builder.ashr(keys, splat(builder, I64(8 * size - 1), vector))
    return builder.xor(keys, builder.and_(negative, splat(builder, fold, vector)))


def _range_test(lanes: int) -> Callable[..., Any]:
    """Make `test(pixel, row, x, low, span[, fold])`: a rule applied to pixels x to x + lanes."""

    def test(builder: Any, pixel: Any, row: Any, x: Any, low: Any, span: Any, *fold: Any) -> Any:
        keys = _keys(builder, pixel, row, x, lanes, fold[0] if fold else None)
        return _in_range(builder, keys, low, span)

    return instruction(types.int64)(test)


test_1, test_8, test_64 = _range_test(1), _range_test(8), _range_test(64)


@instruction(types.int64)
def key_above(builder: Any, pixel: Any, row: Any, x: Any, low: Any, fold: Any) -> Any:
    """Return one pixel's key minus `low`, in the pixel's width and without sign."""
    keys = _keys(builder, pixel, row, x, 1, fold)
    offset = builder.extract_element(builder.sub(keys, splat(builder, low, keys.type)), I32(0))
    return offset if offset.type == I64 else builder.zext(offset, I64)


def _comparison(relation: str) -> Callable[..., Any]:
    """Make `compare(values, at, limit)`: a bit for each of 64 float64s, never set for NaN."""

    def compare(builder: Any, values: Any, at: Any, limit: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), 64)
        loaded = load(builder, values, at, vector)
        limits = splat(builder, limit, vector)
        return builder.bitcast(builder.fcmp_ordered(relation, loaded, limits), I64)

    return instruction(types.int64)(compare)


at_least_64, above_64 = _comparison(">="), _comparison(">")


def _four(builder: Any, values: Any) -> Any:
    vector = ir.VectorType(ir.DoubleType(), 4)(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, I32(lane))
    return vector


@instruction(types.none)
def add_4(builder: Any, target: Any, *values: Any) -> None:
    """Add four float64s to those at the target."""
    new = _four(builder, values)
    store(builder, target, I64(0), builder.fadd(load(builder, target, I64(0), new.type), new))


@instruction(types.none)
def raise_4(builder: Any, target: Any, *values: Any) -> None:
    """Replace each of four float64s at the target by its new value, if that is greater. No NaN."""
    new = _four(builder, values)
    old = load(builder, target, I64(0), new.type)
    # A comparison would become a masked store, which is slow on AMD's processors.
    greater = call(builder, "llvm.maxnum.v4f64", new.type, old, new)
    greater.fastmath.add("nnan")
    store(builder, target, I64(0), greater)


def _widen(builder: Any, word: Any) -> Any:
    return builder.zext(builder.bitcast(word, ir.VectorType(I8, 8)), _LANES)


def _permute(builder: Any, values: Any, indices: Any) -> Any:
    """LLVM turns this pattern into one variable shuffle where the CPU has one."""
    result = _LANES(ir.Undefined)
    for lane in map(I32, range(8)):
        value = builder.extract_element(values, builder.extract_element(indices, lane))
        result = builder.insert_element(result, value, lane)
    return result


@instruction(types.none)
def store_picked(builder: Any, target: Any, at: Any, base: Any, lanes: Any, picks: Any) -> None:
    """Set target[at + i] = base + lanes[picks[i]] for i below 8."""
    picked = _permute(builder, _widen(builder, lanes), _widen(builder, picks))
    store(builder, target, at, builder.add(picked, splat(builder, base, _LANES)))


@instruction(types.none)
def paint(builder: Any, target: Any, at: Any, source: Any, picks: Any, bits: Any) -> None:
    """Set target[at + i] = source[picks[i]] where bit i is set, else 0, for i below 8."""
    picked = _permute(builder, load(builder, source, I64(0), _LANES), _widen(builder, picks))
    wanted = builder.bitcast(builder.trunc(bits, I8), ir.VectorType(I1, 8))
    store(builder, target, at, builder.select(wanted, picked, _LANES(None)))
