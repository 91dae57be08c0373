"""Compile with Numba, and reach the machine instructions that it has no words for.

Compiled code uses int64 throughout, since Numba turns a mix of signed and unsigned into floats,
and raw pointers, which cost neither reference counts nor checks for negative indices.
"""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic

from ..._support.progress import is_watched
from .caching import Cache

Function = TypeVar("Function", bound=Callable[..., Any])
Pointer: TypeAlias = Any

_PACKAGE = __name__.partition(".")[0]
I1, I8, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    """Explain the pause, once, to someone who is watching."""

    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(_PACKAGE)
        if ours and not self.said and is_watched():
            self.said = True
            print("Compiling for this CPU. That takes up to a minute, once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Listeners must define this."""


event.register("numba:compile", _FirstCompilation())


def compiled(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    with contextlib.suppress(
        RuntimeError, AttributeError
    ):  # It has no source file, or Numba has changed.
        dispatcher._cache = Cache(function)
    return cast(Function, dispatcher)


def is_compiled(function: Any) -> bool:
    """Tell whether a `compiled` function has machine code already, in memory or on disk."""
    return bool(function.signatures) or (
        isinstance(function._cache, Cache) and function._cache.has_code()
    )


# Helpers make no arrays, so they need not count references to any, which is slow.
_HELPER = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "_nrt": False,
}


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return cast(Function, numba.njit(**_HELPER)(function))


def allocating(function: Function) -> Function:
    """Compile a helper that makes small arrays of its own. Its sums may be taken in any order."""
    options = _HELPER | {"_nrt": True, "fastmath": {"reassoc", "contract"}}
    return cast(Function, numba.njit(**options)(function))


def summing(function: Function) -> Function:
    """Compile a helper whose sums may be taken in any order, so that they are vectorised."""
    return cast(Function, numba.njit(fastmath={"reassoc", "contract"}, **_HELPER)(function))


def inlined(function: Function) -> Function:
    """Compile a helper that must vanish into its caller's loop, so that the loop is vectorised."""
    return cast(Function, numba.njit(forceinline=True, **_HELPER)(function))


def instruction(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make an intrinsic from a function that emits LLVM IR. Integers reach it as int64."""

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, packed: Sequence[Any]) -> Any:
            values = cgutils.unpack_tuple(builder, packed[0])
            for i, kind in enumerate(signature.args[0]):
                if isinstance(kind, types.Integer | types.Boolean):
                    values[i] = context.cast(builder, values[i], kind, types.int64)
            value = emit(builder, *values)
            return context.get_dummy_value() if value is None else value

        def typer(typing_context: Any, *arguments: Any) -> Any:
            return result(types.StarArgTuple.from_types(arguments)), generate

        typer.__name__ = emit.__name__
        return cast(Callable[..., Any], intrinsic(typer))

    return define


def _address_of(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


def _plain(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return values[0]

    return types.unliteral(value)(types.unliteral(value)), generate


def _advance(typing_context: Any, pointer: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), generate


def _items_at(typing_context: Any, like: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.inttoptr(values[1], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(like, types.int64), generate


items_at: Callable[[Any, int], Pointer] = intrinsic(_items_at)  # of the dtype of the array `like`
# Numba compiles a function again for each constant that it is given, unless this hides the value.
plain: Callable[[Any], Any] = intrinsic(_plain)
raw: Callable[[Any], Pointer] = intrinsic(_address_of)
advance: Callable[[Pointer, int], Pointer] = intrinsic(_advance)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def load(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    """Emit an unaligned load of any type from pointer[index]."""
    return builder.load(builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer()), align=1)


def store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    target = builder.bitcast(builder.gep(pointer, [index]), value.type.as_pointer())
    builder.store(value, target, align=1)


def splat(builder: Any, value: Any, vector: Any) -> Any:
    """Emit a vector with the value, cut to the lanes' width, in every lane."""
    if value.type != vector.element:
        value = builder.trunc(value, vector.element)
    first = builder.insert_element(vector(ir.Undefined), value, I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(I32, vector.count)(None))


@instruction(types.CPointer(types.uint8))
def bytes_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I8.as_pointer())


@instruction(types.int64)
def word_at(builder: Any, pointer: Any, index: Any) -> Any:
    return load(builder, pointer, index, I64)


@instruction(types.none)
def set_word(builder: Any, pointer: Any, index: Any, word: Any) -> None:
    store(builder, pointer, index, word)


@instruction(types.none)
def copy_bytes(builder: Any, target: Any, source: Any, count: Any) -> None:
    cgutils.raw_memcpy(builder, target, source, count, 1)


@instruction(types.none)
def clear_bytes(builder: Any, target: Any, count: Any) -> None:
    cgutils.memset(builder, target, count, 0)


@instruction(types.none)
def prefetch(builder: Any, address: Any) -> None:
    """Ask for a cache line, into the second level. No address can fault."""
    pointer = builder.inttoptr(address, I8.as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(2), I32(1))


@instruction(types.int64)
def popcount(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


@instruction(types.int64)
def trailing_zeros(builder: Any, word: Any) -> Any:
    return builder.cttz(word, I1(0))


@instruction(types.int64)
def shift_down(builder: Any, word: Any, count: Any) -> Any:
    """Shift right without copying the sign."""
    return builder.lshr(word, count)


@instruction(types.int64)
def wide_product(builder: Any, word: Any, factor: Any) -> Any:
    """Multiply the low 32 bits of a word by a 32-bit factor, into all 64 bits."""
    return builder.mul(builder.and_(word, I64(0xFFFFFFFF)), factor)


@instruction(types.int64)
def choose(builder: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Select without a branch, which on noise would be mispredicted."""
    chosen = builder.select(builder.icmp_signed("!=", condition, I64(0)), if_true, if_false)
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return chosen
