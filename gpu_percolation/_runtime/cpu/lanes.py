"""Vectors as values in compiled code, for loops that LLVM does not vectorise well by itself.

Lanes keep their dtype, where Numba would widen every number to 64 bits. The usual operators work,
and a number beside a vector is converted to its dtype. A comparison gives -1 or 0 in integers of
the same width. LLVM maps the vectors to whatever the CPU has.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import I1, I32, I64, inlined, load, splat, store

Emit = Callable[[Any, Any, Any, Sequence[Any]], Any]  # context, builder, signature, values


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")

    @property
    def is_float(self) -> bool:
        return isinstance(self.dtype, types.Float)

    @property
    def mask(self) -> "Lanes":
        return Lanes(types.Integer.from_bitwidth(self.dtype.bitwidth), self.count)


@register_model(Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    number = context.cast(builder, value, kind, wanted.dtype)
    return splat(builder, number, context.get_value_type(wanted))


def _shared_type(*kinds: Any) -> Lanes | None:
    vectors = {kind for kind in kinds if isinstance(kind, Lanes)}
    return vectors.pop() if len(vectors) == 1 else None


def _define(function: Any, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    """Give a binary operator a meaning for vectors."""

    def typer(left: Any, right: Any) -> Lanes | None:
        kind = _shared_type(left, right)
        return kind.mask if kind and gives_mask else kind

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        kind = _shared_type(*signature.args)
        assert kind
        pairs = zip(values, signature.args, strict=True)
        result = emit(builder, kind, *(_as_lanes(context, builder, *pair, kind) for pair in pairs))
        return builder.sext(result, context.get_value_type(kind.mask)) if gives_mask else result

    type_callable(function)(lambda context: typer)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(generate)


def _arithmetic(for_floats: str, for_integers: str) -> Callable[..., Any]:
    def emit(builder: Any, kind: Lanes, left: Any, right: Any) -> Any:
        return getattr(builder, for_floats if kind.is_float else for_integers)(left, right)

    return emit


def _comparison(relation: str) -> Callable[..., Any]:
    def emit(builder: Any, kind: Lanes, left: Any, right: Any) -> Any:
        if kind.is_float:
            compare = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        else:
            compare = builder.icmp_signed if kind.dtype.signed else builder.icmp_unsigned
        return compare(relation, left, right)

    return emit


for _name, _instructions in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "and_": ("", "and_"),
    "or_": ("", "or_"),
    "xor": ("", "xor"),
    "rshift": ("", "lshr"),  # It never copies the sign.
}.items():
    for _spelling in (_name, f"i{_name.rstrip('_')}"):
        _define(getattr(operator, _spelling), _arithmetic(*_instructions))
for _name, _relation in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define(getattr(operator, _name), _comparison(_relation), gives_mask=True)


def _vector_function(typer: Callable[..., Any]) -> Callable[..., Any]:
    function: Callable[..., Any] = intrinsic(prefer_literal=True)(typer)
    return function


def _through_stack(
    builder: Any, vector: Any, room: Any, whole: Callable[[], None], part: Callable[[Any], None]
) -> None:
    """Emit `whole` if there is room for a vector, and otherwise `part` with a slot for one."""
    with builder.if_else(builder.icmp_signed(">=", room, I64(vector.count)), likely=True) as (
        yes,
        no,
    ):
        with yes:
            whole()
        with no:
            part(cgutils.alloca_once(builder, vector))


@_vector_function
def lanes_at(typing_context: Any, pointer: Any, index: Any, count: Any) -> Any:
    """Read `count` items from pointer[index] on. The count must be a constant."""
    kind = Lanes(pointer.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return load(builder, values[0], values[1], context.get_value_type(kind))

    return kind(pointer, types.int64, count), generate


@_vector_function
def lanes_before(typing_context: Any, pointer: Any, index: Any, count: Any, end: Any) -> Any:
    """As `lanes_at`, but read nothing from `end` on. Those lanes are NaN, or 0 for integers."""
    kind = Lanes(pointer.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        vector = context.get_value_type(kind)
        room = builder.sub(values[3], values[1])
        result = cgutils.alloca_once(builder, vector)

        def whole() -> None:
            builder.store(load(builder, values[0], values[1], vector), result)

        def part(slot: Any) -> None:
            builder.store(vector([float("nan") if kind.is_float else 0] * kind.count), slot)
            source = builder.gep(values[0], [values[1]])
            cgutils.raw_memcpy(builder, slot, source, room, kind.dtype.bitwidth // 8)
            builder.store(builder.load(slot), result)

        _through_stack(builder, vector, room, whole, part)
        return builder.load(result)

    return kind(pointer, types.int64, count, types.int64), generate


@_vector_function
def put_before(typing_context: Any, pointer: Any, index: Any, lanes: Any, end: Any) -> Any:
    """Write a vector from pointer[index] on, converted to that dtype, but nothing from `end` on."""
    kind = Lanes(pointer.dtype, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        value = _converted(context, builder, values[2], lanes, kind)
        room = builder.sub(values[3], values[1])

        def part(slot: Any) -> None:
            builder.store(value, slot)
            target = builder.gep(values[0], [values[1]])
            cgutils.raw_memcpy(builder, target, slot, room, kind.dtype.bitwidth // 8)

        _through_stack(
            builder, value.type, room, lambda: store(builder, values[0], values[1], value), part
        )
        return context.get_dummy_value()

    return types.none(pointer, types.int64, lanes, types.int64), generate


def _converted(context: Any, builder: Any, value: Any, old: Lanes, new: Lanes) -> Any:
    wider = new.dtype.bitwidth - old.dtype.bitwidth
    if old.is_float != new.is_float:
        name = "fptosi" if old.is_float else "sitofp" if old.dtype.signed else "uitofp"
    elif not wider:
        return value
    elif old.is_float:
        name = "fpext" if wider > 0 else "fptrunc"
    else:
        name = "trunc" if wider < 0 else "sext" if old.dtype.signed else "zext"
    return getattr(builder, name)(value, context.get_value_type(new))


def _conversion(lanes: Lanes, dtype: Any) -> Emit:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return _converted(context, builder, values[0], lanes, Lanes(dtype, lanes.count))

    return generate


@_vector_function
def converted(typing_context: Any, lanes: Any, dtype: Any) -> Any:
    """Convert as NumPy's `astype` does. Floats must fit the new type."""
    return Lanes(dtype.dtype, lanes.count)(lanes, dtype), _conversion(lanes, dtype.dtype)


@_vector_function
def as_floats(typing_context: Any, lanes: Any) -> Any:
    """Convert to the `float_type` of the vector's dtype."""
    single = lanes.dtype.bitwidth < 32 or lanes.dtype == types.float32
    real = types.float32 if single else types.float64
    return Lanes(real, lanes.count)(lanes), _conversion(lanes, real)


@_vector_function
def where(typing_context: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    kind = _shared_type(if_true, if_false)
    assert kind

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        choices = (_as_lanes(context, builder, *pair, kind) for pair in pairs)
        return builder.select(builder.icmp_signed("<", values[0], values[0].type(None)), *choices)

    return kind(mask, if_true, if_false), generate


@_vector_function
def magnitudes(typing_context: Any, floats: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        bits = context.get_value_type(floats.mask)
        all_but_sign = bits([2 ** (floats.dtype.bitwidth - 1) - 1] * floats.count)
        return builder.bitcast(
            builder.and_(builder.bitcast(values[0], bits), all_but_sign), values[0].type
        )

    return floats(floats), generate


@_vector_function
def bits_of(typing_context: Any, mask: Any) -> Any:
    """Return a bit for each of fewer than 64 lanes of a mask, the first lowest."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        signs = builder.icmp_signed("<", values[0], values[0].type(None))
        assert signs.type == ir.VectorType(I1, mask.count)
        return builder.zext(builder.bitcast(signs, ir.IntType(mask.count)), I64)

    return types.int64(mask), generate


@_vector_function
def zeros_like(typing_context: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return values[0].type(None)

    return lanes(lanes), generate


@_vector_function
def counting(typing_context: Any, count: Any) -> Any:
    """Return 0, 1, 2 … as uint32."""
    kind = Lanes(types.uint32, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return context.get_value_type(kind)(list(range(kind.count)))

    return kind(count), generate


@_vector_function
def lane(typing_context: Any, lanes: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.extract_element(*values)

    return lanes.dtype(lanes, types.int64), generate


@_vector_function
def sum_of(typing_context: Any, floats: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        vector = values[0]
        while half := vector.type.count // 2:
            orders = [ir.VectorType(I32, half)(list(range(n, n + half))) for n in (0, half)]
            vector = builder.fadd(*[builder.shuffle_vector(vector, vector, one) for one in orders])
        return builder.extract_element(vector, I32(0))

    return floats.dtype(floats), generate


@_vector_function
def multiply_add(typing_context: Any, one: Any, other: Any, added: Any) -> Any:
    """Return one × other + added, in one instruction where the CPU has that."""
    kind = _shared_type(one, other, added)
    assert kind

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        pairs = zip(values, signature.args, strict=True)
        a, b, c = (_as_lanes(context, builder, *pair, kind) for pair in pairs)
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    return kind(one, other, added), generate


def lesser(one: Any, other: Any) -> Any:
    """Return the least of each pair of lanes, and `other` where either is NaN."""
    return np.where(one < other, one, other)


def greater(one: Any, other: Any) -> Any:
    return np.where(one > other, one, other)


def _choice(relation: str) -> Callable[..., Any]:
    def emit(builder: Any, kind: Lanes, one: Any, other: Any) -> Any:
        return builder.select(_comparison(relation)(builder, kind, one, other), one, other)

    return emit


_define(lesser, _choice("<"))
_define(greater, _choice(">"))


@inlined
def clipped(lanes: Any, reach: Any) -> Any:
    return lesser(greater(lanes, -reach), reach)
