"""Constant arrays that each device is sent only once."""

from typing import Any

from .arrays import Array, namespace, on_device
from .loans import borrow


class Resident:
    """A host array, or None, and its copies on the devices that have needed it."""

    def __init__(self, array: Array | None) -> None:
        self.host: Array = array
        self._copies: dict[int, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Resident, (self.host,)

    def to_device_of(self, other: Array) -> Array:
        """Return the array in the kind of memory that holds `other`."""
        if self.host is None or not on_device(other):
            return self.host
        if other.device.id not in self._copies:
            # A blocking copy is complete before any other stream can come to use it.
            with other.device:
                copy = namespace(other).array(self.host, blocking=True)
            self._copies.setdefault(other.device.id, copy)
        # The copy is the memory of the stream that first needed it, and may be dropped early.
        return borrow(self._copies[other.device.id])
