"""Arithmetic that Python has no name for."""

from typing import Any, overload


@overload
def ceil_div(dividend: int, divisor: int) -> int: ...
@overload
def ceil_div(dividend: Any, divisor: Any) -> Any: ...
def ceil_div(dividend: Any, divisor: Any) -> Any:
    """Divide whole numbers, or arrays of them, and round up."""
    return -(-dividend // divisor)
