"""Load PTX modules and hand their launches to the native scheduler."""

import ctypes
import functools
from ctypes import c_char, c_uint32, c_uint64, c_void_p
from dataclasses import dataclass

from . import build, ptx, translate

ORDERS = ("random", "round_robin", "newest_first")


@dataclass(frozen=True)
class Schedule:
    """Which runnable thread goes next, and how long a block may run."""

    order: str = "random"
    seed: int = 0
    block_budget: int = 2_000_000_000
    count_sectors: bool = False
    count_issues: bool = False
    strict: bool = False  # A data race, or a shuffle from an absent lane, is a fault.


class Counts(ctypes.Structure):
    _fields_ = tuple(
        (name, c_uint64)
        for name in (
            "instructions",
            "global_bytes",
            "sectors",
            "global_atomics",
            "shared_atomics",
            "warp_issues",
        )
    )


class _Launch(ctypes.Structure):
    _fields_ = (
        ("kernel", c_void_p),
        ("grid", c_uint32 * 3),
        ("block", c_uint32 * 3),
        ("dynamic_shared_bytes", c_uint32),
        ("order", c_uint32),
        ("seed", c_uint64),
        ("block_budget", c_uint64),
        ("parameters", c_void_p),
        ("allocations", c_void_p),
        ("allocation_count", c_uint32),
        ("count_sectors", c_uint32),
        ("count_issues", c_uint32),
        ("strict", c_uint32),
        ("counts", Counts),
        ("fault", c_char * 256),
    )


class KernelFaultError(Exception):
    """A kernel did something that a GPU forbids or would never finish."""


@functools.cache
def _scheduler() -> ctypes.CDLL:
    return ctypes.CDLL(build.shared_library((build.HERE / "scheduler.cpp").read_text(), "-O2"))


class Function:
    """One kernel of a module, translated when it is first looked up."""

    def __init__(self, entry: ptx.Entry):
        self.name, self.parameters = entry.name, entry.parameters
        self.static_shared_bytes = sum(v.size or 0 for v in entry.variables if v.space == "shared")
        self.dynamic_shared_limit = 48 * 1024 - self.static_shared_bytes
        # -Og compiles in half the time of -O1, and the scheduler takes most of a run anyway.
        library = ctypes.CDLL(build.shared_library(translate.translate([entry]), "-Og"))
        self._kernel = ctypes.addressof(c_char.in_dll(library, f"kernel_{entry.name}"))

    def copy_arguments(self, pointers: int) -> ctypes.Array:
        """Take the arguments by value, as the driver does before a launch call returns."""
        offsets, size = translate.pack(self.parameters)
        packed = ctypes.create_string_buffer(size)
        for index, parameter in enumerate(self.parameters):
            source = c_void_p.from_address(pointers + 8 * index)
            ctypes.memmove(ctypes.byref(packed, offsets[parameter.name]), source, parameter.size)
        return packed

    def run(self, grid, block, shared_bytes, arguments, ranges, schedule: Schedule) -> Counts:
        """Run a launch to its end. `ranges` are the (start, size) pairs that it may touch."""
        allocations = (c_uint64 * (2 * len(ranges)))(*(n for pair in sorted(ranges) for n in pair))
        launch = _Launch(
            self._kernel,
            grid,
            block,
            shared_bytes,
            ORDERS.index(schedule.order),
            schedule.seed,
            schedule.block_budget,
            ctypes.addressof(arguments),
            ctypes.addressof(allocations),
            len(ranges),
            schedule.count_sectors,
            schedule.count_issues,
            schedule.strict,
        )
        _scheduler().run_launch(ctypes.byref(launch))
        if launch.fault:
            raise KernelFaultError(f"{self.name}: {launch.fault.decode()}")
        return launch.counts
